# One container for each station of deploy/sites.csv. The dashboard is at http://127.0.0.1:8000/.
# Set CELLCACHE_TOKEN and CELLCACHE_SECRET, in the environment or in .env, before `docker compose up`.
x-service: &service
  build: {context: ., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8000/readyz')"]
    interval: 5s
    start_period: 60s

x-settings: &settings
  CELLCACHE_HOST: 0.0.0.0
  CELLCACHE_PORT: "8000"
  CELLCACHE_REDIS_URL: redis://redis:6379/0
  CELLCACHE_SECRET: ${CELLCACHE_SECRET:?set it to a long random text}

services:
  redis:
    image: redis:7-alpine
    command: [redis-server, --appendonly, "yes", --appendfsync, always]
    restart: unless-stopped
    volumes: [redis:/data]

  coordinator:
    <<: *service
    command: [coordinator]
    environment:
      <<: *settings
      CELLCACHE_TOKEN: ${CELLCACHE_TOKEN:?set it to another long random text}
    ports: ["127.0.0.1:8000:8000"]

  load:
    build: {context: ., dockerfile: deploy/Dockerfile}
    command: [ctl, load, /etc/cellcache/sites.csv, --zipf, "0.8", --items, "1000", --if-empty]
    environment:
      CELLCACHE_URL: http://coordinator:8000
      CELLCACHE_TOKEN: ${CELLCACHE_TOKEN}
    depends_on:
      coordinator: {condition: service_healthy}

  s1:
    <<: *service
    command: [agent, --stations, s1, --state, /state, --advertise-url, "http://s1:8000", --coordinator-url, "http://coordinator:8000"]
    environment: *settings
    volumes: [s1:/state]

  s2:
    <<: *service
    command: [agent, --stations, s2, --state, /state, --advertise-url, "http://s2:8000", --coordinator-url, "http://coordinator:8000"]
    environment: *settings
    volumes: [s2:/state]

  s3:
    <<: *service
    command: [agent, --stations, s3, --state, /state, --advertise-url, "http://s3:8000", --coordinator-url, "http://coordinator:8000"]
    environment: *settings
    volumes: [s3:/state]

  s4:
    <<: *service
    command: [agent, --stations, s4, --state, /state, --advertise-url, "http://s4:8000", --coordinator-url, "http://coordinator:8000"]
    environment: *settings
    volumes: [s4:/state]

  s5:
    <<: *service
    command: [agent, --stations, s5, --state, /state, --advertise-url, "http://s5:8000", --coordinator-url, "http://coordinator:8000"]
    environment: *settings
    volumes: [s5:/state]

  s6:
    <<: *service
    command: [agent, --stations, s6, --state, /state, --advertise-url, "http://s6:8000", --coordinator-url, "http://coordinator:8000"]
    environment: *settings
    volumes: [s6:/state]

volumes:
  redis:
  s1:
  s2:
  s3:
  s4:
  s5:
  s6:
