# Scrape /metrics of every coordinator and agent, with the read token, in jobs whose names start with "cellcache".
groups:
  - name: cellcache
    rules:
      - alert: CellcacheTargetDown
        expr: up{job=~"cellcache.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer"}
      - alert: CellcacheRedisAway
        expr: cellcache_stale == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The coordinator cannot reach Redis; agents carry on by themselves"}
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
