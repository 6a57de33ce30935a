# Written by `cellcache compose`. Start it with `docker compose up --build`; the dashboard is at
# http://127.0.0.1:8000/. Secrets are made on the first start, and the dashboard asks for the token:
#   docker compose exec coordinator cat /operator/token
# docs/how-to/deploy.md describes the TESTBED_* variables.
services:
  secrets:
    image: cellcache-agent:${TESTBED_TAG:-testbed}
    pull_policy: build
    read_only: true
    cap_drop: &id001 [ALL]
    security_opt: &id002 ['no-new-privileges:true']
    tmpfs: &id003 [/tmp]
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args: &id004 {BASE: '${TESTBED_BASE:-python:3.11-slim}', BUILDER: '${TESTBED_BUILDER:-}'}
      target: agent
    command: [secrets, /cluster, --agent-folder=/agent-keys, --token-file=/operator/token, '--redis-url=redis://redis:6379/0']
    volumes: ['cluster:/cluster', 'agent-keys:/agent-keys', 'operator:/operator']
  redis:
    image: ${TESTBED_REDIS:-redis:7-alpine}
    user: redis
    read_only: true
    cap_drop: *id001
    security_opt: *id002
    command: [redis-server, /cluster/redis.conf, --bind, 0.0.0.0, --dir, /data]
    volumes: ['redis:/data', 'cluster:/cluster:ro']
    restart: unless-stopped
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q NOAUTH]
      interval: 2s
      retries: 30
    depends_on:
      secrets: {condition: service_completed_successfully}
  coordinator:
    image: cellcache:${TESTBED_TAG:-testbed}
    pull_policy: build
    read_only: true
    cap_drop: *id001
    security_opt: *id002
    tmpfs: *id003
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args: *id004
      target: full
    restart: unless-stopped
    healthcheck: &id005
      test: [CMD, python, -ISc, 'import _socket as s; c = s.socket(); c.connect((''127.0.0.1'', 8000)); c.send(b''HEAD
          /readyz HTTP/1.0\r\n\r\n''); assert b'' 20'' in c.recv(13)']
      interval: 5s
      start_period: 180s
    command: [coordinator, --token, '@/operator/token']
    environment: {CELLCACHE_HOST: 0.0.0.0, CELLCACHE_PORT: '8000', CELLCACHE_SECRET: '@/cluster/secret', CELLCACHE_READ_TOKEN: '@/cluster/read-token',
      CELLCACHE_REDIS_URL: '@/cluster/redis-url', NUMBA_CACHE_DIR: /state/compiled}
    volumes: ['coordinator:/state', 'cluster:/cluster:ro', 'operator:/operator:ro']
    ports: ['${TESTBED_ADDRESS:-127.0.0.1}:8000:8000']
    depends_on: &id006
      redis: {condition: service_healthy}
  origin:
    image: cellcache-agent:${TESTBED_TAG:-testbed}
    pull_policy: never
    read_only: true
    cap_drop: *id001
    security_opt: *id002
    tmpfs: *id003
    restart: unless-stopped
    healthcheck: *id005
    command: [origin, --host=0.0.0.0, --port=8000, --size=20000, --folder=/files]
    volumes: ['${TESTBED_FILES:-files}:/files:ro']
    depends_on:
      secrets: {condition: service_completed_successfully}
  agent-1:
    image: cellcache-agent:${TESTBED_TAG:-testbed}
    pull_policy: never
    read_only: true
    cap_drop: *id001
    security_opt: *id002
    tmpfs: *id003
    restart: unless-stopped
    healthcheck: &id007
      test: [CMD, python, -ISc, 'import _socket as s; c = s.socket(); c.connect((''127.0.0.1'', 8000)); c.send(b''HEAD
          /readyz/process HTTP/1.0\r\n\r\n''); assert b'' 20'' in c.recv(13)']
      interval: 5s
      start_period: 180s
    stop_grace_period: 35s
    command: [agent, --stations=s1, --shard=0/6, '--advertise-url=http://agent-1:8000', '--public-url=http://${TESTBED_ADDRESS:-127.0.0.1}:8101',
      --door=s1=8080, '--door-url=s1=http://${TESTBED_ADDRESS:-127.0.0.1}:8201']
    environment: &id008 {CELLCACHE_HOST: 0.0.0.0, CELLCACHE_PORT: '8000', CELLCACHE_SECRET: '@/cluster/secret',
      CELLCACHE_READ_TOKEN: '@/cluster/read-token', CELLCACHE_REDIS_URL: '@/cluster/redis-url', CELLCACHE_COORDINATOR_URL: 'http://coordinator:8000',
      CELLCACHE_ORIGIN: 'http://origin:8000', no_proxy: origin, CELLCACHE_STATE: /state}
    volumes: ['agent-1:/state', 'agent-keys:/cluster:ro']
    ports: ['${TESTBED_ADDRESS:-127.0.0.1}:8101:8000', '${TESTBED_ADDRESS:-127.0.0.1}:8201:8080']
    depends_on: *id006
  agent-2:
    image: cellcache-agent:${TESTBED_TAG:-testbed}
    pull_policy: never
    read_only: true
    cap_drop: *id001
    security_opt: *id002
    tmpfs: *id003
    restart: unless-stopped
    healthcheck: *id007
    stop_grace_period: 35s
    command: [agent, --stations=s4, --shard=1/6, '--advertise-url=http://agent-2:8000', '--public-url=http://${TESTBED_ADDRESS:-127.0.0.1}:8102',
      --door=s4=8080, '--door-url=s4=http://${TESTBED_ADDRESS:-127.0.0.1}:8202']
    environment: *id008
    volumes: ['agent-2:/state', 'agent-keys:/cluster:ro']
    ports: ['${TESTBED_ADDRESS:-127.0.0.1}:8102:8000', '${TESTBED_ADDRESS:-127.0.0.1}:8202:8080']
    depends_on: *id006
  agent-3:
    image: cellcache-agent:${TESTBED_TAG:-testbed}
    pull_policy: never
    read_only: true
    cap_drop: *id001
    security_opt: *id002
    tmpfs: *id003
    restart: unless-stopped
    healthcheck: *id007
    stop_grace_period: 35s
    command: [agent, --stations=s6, --shard=2/6, '--advertise-url=http://agent-3:8000', '--public-url=http://${TESTBED_ADDRESS:-127.0.0.1}:8103',
      --door=s6=8080, '--door-url=s6=http://${TESTBED_ADDRESS:-127.0.0.1}:8203']
    environment: *id008
    volumes: ['agent-3:/state', 'agent-keys:/cluster:ro']
    ports: ['${TESTBED_ADDRESS:-127.0.0.1}:8103:8000', '${TESTBED_ADDRESS:-127.0.0.1}:8203:8080']
    depends_on: *id006
  agent-4:
    image: cellcache-agent:${TESTBED_TAG:-testbed}
    pull_policy: never
    read_only: true
    cap_drop: *id001
    security_opt: *id002
    tmpfs: *id003
    restart: unless-stopped
    healthcheck: *id007
    stop_grace_period: 35s
    command: [agent, --stations=s2, --shard=3/6, '--advertise-url=http://agent-4:8000', '--public-url=http://${TESTBED_ADDRESS:-127.0.0.1}:8104',
      --door=s2=8080, '--door-url=s2=http://${TESTBED_ADDRESS:-127.0.0.1}:8204']
    environment: *id008
    volumes: ['agent-4:/state', 'agent-keys:/cluster:ro']
    ports: ['${TESTBED_ADDRESS:-127.0.0.1}:8104:8000', '${TESTBED_ADDRESS:-127.0.0.1}:8204:8080']
    depends_on: *id006
  agent-5:
    image: cellcache-agent:${TESTBED_TAG:-testbed}
    pull_policy: never
    read_only: true
    cap_drop: *id001
    security_opt: *id002
    tmpfs: *id003
    restart: unless-stopped
    healthcheck: *id007
    stop_grace_period: 35s
    command: [agent, --stations=s5, --shard=4/6, '--advertise-url=http://agent-5:8000', '--public-url=http://${TESTBED_ADDRESS:-127.0.0.1}:8105',
      --door=s5=8080, '--door-url=s5=http://${TESTBED_ADDRESS:-127.0.0.1}:8205']
    environment: *id008
    volumes: ['agent-5:/state', 'agent-keys:/cluster:ro']
    ports: ['${TESTBED_ADDRESS:-127.0.0.1}:8105:8000', '${TESTBED_ADDRESS:-127.0.0.1}:8205:8080']
    depends_on: *id006
  agent-6:
    image: cellcache-agent:${TESTBED_TAG:-testbed}
    pull_policy: never
    read_only: true
    cap_drop: *id001
    security_opt: *id002
    tmpfs: *id003
    restart: unless-stopped
    healthcheck: *id007
    stop_grace_period: 35s
    command: [agent, --stations=s3, --shard=5/6, '--advertise-url=http://agent-6:8000', '--public-url=http://${TESTBED_ADDRESS:-127.0.0.1}:8106',
      --door=s3=8080, '--door-url=s3=http://${TESTBED_ADDRESS:-127.0.0.1}:8206']
    environment: *id008
    volumes: ['agent-6:/state', 'agent-keys:/cluster:ro']
    ports: ['${TESTBED_ADDRESS:-127.0.0.1}:8106:8000', '${TESTBED_ADDRESS:-127.0.0.1}:8206:8080']
    depends_on: *id006
  load:
    image: cellcache:${TESTBED_TAG:-testbed}
    pull_policy: never
    read_only: true
    cap_drop: *id001
    security_opt: *id002
    tmpfs: *id003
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
    image: cellcache:${TESTBED_TAG:-testbed}
    pull_policy: never
    read_only: true
    cap_drop: *id001
    security_opt: *id002
    tmpfs: *id003
    command: [ctl, replay, --rate=50, --inside, '--url=http://coordinator:8000', --token, '@/cluster/read-token']
    volumes: ['agent-keys:/cluster:ro']
    restart: unless-stopped
    depends_on:
      load: {condition: service_completed_successfully}
volumes:
  cluster: {}
  agent-keys: {}
  operator: {}
  redis: {}
  coordinator: {}
  files: {}
  agent-1: {}
  agent-2: {}
  agent-3: {}
  agent-4: {}
  agent-5: {}
  agent-6: {}
