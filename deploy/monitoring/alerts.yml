# Scrape /metrics of every coordinator and agent, with the read token, in jobs whose names start with "cellcache".
groups:
  - name: cellcache
    rules:
      - alert: CellcacheTargetDown
        expr: up{job=~"cellcache.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer"}
      # A target that discovery no longer lists has no `up` at all. Jobs are counted, since a pod's address changes.
      - record: job:cellcache:targets
        expr: count by (job) (up{job=~"cellcache.*"})
      # A count that lasted under 15 minutes, as in a rollout, sets no standard.
      - alert: CellcacheTargetGone
        expr: |
          max_over_time(min_over_time(job:cellcache:targets[15m])[1d:1m]) > on (job) job:cellcache:targets
          or max_over_time(job:cellcache:targets[1d]) unless on (job) job:cellcache:targets
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.job }} has fewer targets than the {{ $value }} that it had within a day"}
      - alert: CellcacheNoCoordinator
        expr: absent(cellcache_stale)
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "No coordinator is scraped, so the alerts on the network cannot fire"}
      - alert: CellcacheMalformedEntries
        expr: max(cellcache_problem{kind="malformed"}) == 1
        labels: {severity: warning}
        annotations: {summary: "An agent writes malformed entries to Redis; cellcache ctl log says which"}
      - alert: CellcacheRedisAway
        expr: cellcache_stale == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Redis is away or full; agents carry on by themselves"}
      - alert: CellcacheStationsDown
        expr: max(cellcache_stations - cellcache_stations_live) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} stations are down"}
      - alert: CellcacheNotConverging
        expr: max(cellcache_converged) == 0 and max(cellcache_stations_live) > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The network has not converged for 30 minutes"}
      - alert: CellcacheAgentDegraded
        expr: cellcache_agent_degraded == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is cut off from Redis, the coordinator, its disk or the origin"}
      - alert: CellcacheOriginFailing
        expr: max(cellcache_problem{kind="origin"}) == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The origin is failing; cellcache ctl status says where and how"}
      - alert: CellcacheSitesDisagree
        expr: max by (kind) (cellcache_problem{kind=~"origins-differ|slices-differ|flags-overruled|hosts-outdated|capacity"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "An agent's flags, hosts or disk do not fit the network; cellcache ctl status says which"}
      - alert: CellcacheDiskFailing
        expr: max(cellcache_problem{kind="disk"}) == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "A station's disk is full or failing; cellcache ctl status says which"}
      - alert: CellcacheItemsDoNotFit
        expr: max by (kind) (cellcache_problem{kind=~"pins|room"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Pinned or planned items cannot be held; cellcache ctl status says why"}
      - alert: CellcacheFillBehind
        expr: max(cellcache_held_miss_probability - cellcache_miss_probability) > 0.02
        for: 24h
        labels: {severity: warning}
        annotations: {summary: "What stations hold has lagged what they want for a day"}
      - alert: CellcacheFillsFailing
        expr: sum(rate(cellcache_agent_fills_total{outcome="failed"}[10m])) / sum(rate(cellcache_agent_fills_total[10m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Most fetches from the origin fail"}
      - alert: CellcacheDemandOutdated
        expr: max(1 - cellcache_held_miss_probability - cellcache_measured_hit_ratio) > 0.1
        for: 1h
        labels: {severity: info}
        annotations: {summary: "Users hit far less often than predicted; upload a new demand, or turn learning on"}
