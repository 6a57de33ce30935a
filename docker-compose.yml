# Written by `cellcache compose`. Start it with `docker compose up --build`; the dashboard is at
# http://127.0.0.1:8000/. Secrets are made on the first start, and the dashboard asks for the token:
#   docker compose exec coordinator cat /operator/token
services:
  secrets:
    build: &id001 {context: ., dockerfile: deploy/Dockerfile}
    cap_drop: &id002 [ALL]
    command: [secrets, /cluster, --token-file, /operator/token, '--redis-url=redis://redis:6379/0']
    volumes: ['cluster:/cluster', 'operator:/operator']
  redis:
    image: redis:7-alpine
    user: redis
    command: [redis-server, /cluster/redis.conf, --bind, 0.0.0.0, --dir, /data]
    volumes: ['redis:/data', 'cluster:/cluster:ro']
    restart: unless-stopped
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q NOAUTH]
      interval: 2s
    depends_on:
      secrets: {condition: service_completed_successfully}
  coordinator:
    build: *id001
    cap_drop: *id002
    restart: unless-stopped
    healthcheck: &id003
      test: [CMD, python, -c, 'import urllib.request as u; u.urlopen(''http://127.0.0.1:8000/readyz'')']
      interval: 5s
      start_period: 90s
    command: [coordinator, --token, '@/operator/token']
    environment: {CELLCACHE_HOST: 0.0.0.0, CELLCACHE_PORT: '8000', CELLCACHE_SECRET: '@/cluster/secret', CELLCACHE_READ_TOKEN: '@/cluster/read-token',
      CELLCACHE_REDIS_URL: '@/cluster/redis-url'}
    volumes: ['cluster:/cluster:ro', 'operator:/operator:ro']
    ports: ['127.0.0.1:8000:8000']
    depends_on:
      redis: {condition: service_healthy}
  origin:
    build: *id001
    cap_drop: *id002
    restart: unless-stopped
    healthcheck: *id003
    command: [origin, --host=0.0.0.0, --port, '8000', --size=20000]
  agent-1:
    build: *id001
    cap_drop: *id002
    restart: unless-stopped
    healthcheck: *id003
    command: [agent, --stations=s1, --shard=0/6, '--advertise-url=http://agent-1:8000']
    environment: &id004 {CELLCACHE_HOST: 0.0.0.0, CELLCACHE_PORT: '8000', CELLCACHE_SECRET: '@/cluster/secret',
      CELLCACHE_READ_TOKEN: '@/cluster/read-token', CELLCACHE_REDIS_URL: '@/cluster/redis-url', CELLCACHE_COORDINATOR_URL: 'http://coordinator:8000',
      CELLCACHE_ORIGIN: 'http://origin:8000', CELLCACHE_STATE: /state}
    volumes: ['agent-1:/state', 'cluster:/cluster:ro']
    depends_on:
      redis: {condition: service_healthy}
  agent-2:
    build: *id001
    cap_drop: *id002
    restart: unless-stopped
    healthcheck: *id003
    command: [agent, --stations=s4, --shard=1/6, '--advertise-url=http://agent-2:8000']
    environment: *id004
    volumes: ['agent-2:/state', 'cluster:/cluster:ro']
    depends_on:
      redis: {condition: service_healthy}
  agent-3:
    build: *id001
    cap_drop: *id002
    restart: unless-stopped
    healthcheck: *id003
    command: [agent, --stations=s6, --shard=2/6, '--advertise-url=http://agent-3:8000']
    environment: *id004
    volumes: ['agent-3:/state', 'cluster:/cluster:ro']
    depends_on:
      redis: {condition: service_healthy}
  agent-4:
    build: *id001
    cap_drop: *id002
    restart: unless-stopped
    healthcheck: *id003
    command: [agent, --stations=s2, --shard=3/6, '--advertise-url=http://agent-4:8000']
    environment: *id004
    volumes: ['agent-4:/state', 'cluster:/cluster:ro']
    depends_on:
      redis: {condition: service_healthy}
  agent-5:
    build: *id001
    cap_drop: *id002
    restart: unless-stopped
    healthcheck: *id003
    command: [agent, --stations=s5, --shard=4/6, '--advertise-url=http://agent-5:8000']
    environment: *id004
    volumes: ['agent-5:/state', 'cluster:/cluster:ro']
    depends_on:
      redis: {condition: service_healthy}
  agent-6:
    build: *id001
    cap_drop: *id002
    restart: unless-stopped
    healthcheck: *id003
    command: [agent, --stations=s3, --shard=5/6, '--advertise-url=http://agent-6:8000']
    environment: *id004
    volumes: ['agent-6:/state', 'cluster:/cluster:ro']
    depends_on:
      redis: {condition: service_healthy}
  load:
    build: *id001
    cap_drop: *id002
    command: [ctl, load, /scenario/network.json, --demand, /scenario/demand.json, --if-empty, '--url=http://coordinator:8000',
      --token, '@/operator/token']
    volumes: ['./deploy/scenario:/scenario:ro', 'operator:/operator:ro']
    depends_on:
      coordinator: {condition: service_healthy}
      origin: {condition: service_healthy}
      agent-1: {condition: service_healthy}
      agent-2: {condition: service_healthy}
      agent-3: {condition: service_healthy}
      agent-4: {condition: service_healthy}
      agent-5: {condition: service_healthy}
      agent-6: {condition: service_healthy}
  traffic:
    build: *id001
    cap_drop: *id002
    command: [ctl, replay, --rate=50, '--url=http://coordinator:8000', --token, '@/cluster/read-token']
    volumes: ['cluster:/cluster:ro']
    restart: unless-stopped
    depends_on:
      load: {condition: service_completed_successfully}
volumes:
  cluster: {}
  operator: {}
  redis: {}
  agent-1: {}
  agent-2: {}
  agent-3: {}
  agent-4: {}
  agent-5: {}
  agent-6: {}
