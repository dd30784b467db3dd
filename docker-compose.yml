# The secrets come from .env: see .env.example.

x-driftcharge: &driftcharge
  build:
    context: .
    dockerfile: docker/Dockerfile
  environment:
    DRIFTCHARGE_DATABASE_URL: postgresql://driftcharge@postgres/driftcharge
    PGPASSWORD: "${POSTGRES_PASSWORD:?set it in .env}"
    DRIFTCHARGE_REDIS_URL: "redis://:${REDIS_PASSWORD:?set it in .env}@redis"
    DRIFTCHARGE_ADMIN_KEY: "${DRIFTCHARGE_ADMIN_KEY:?set it in .env}"
    DRIFTCHARGE_METRICS_KEY: "${DRIFTCHARGE_METRICS_KEY:?set it in .env}"
  depends_on:
    postgres: {condition: service_healthy}
    redis: {condition: service_healthy}
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - from urllib.request import urlopen; urlopen("http://127.0.0.1:8000/readyz", timeout=4)
    interval: 10s
    timeout: 5s
    start_period: 30s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  restart: unless-stopped

services:
  api:
    <<: *driftcharge
    command: [serve, --role, api, --host, 0.0.0.0]
    ports: ["127.0.0.1:8000:8000"]

  ticker:
    <<: *driftcharge
    command: [serve, --role, ticker, --host, 0.0.0.0]

  postgres:
    image: postgres:18
    environment:
      POSTGRES_USER: driftcharge
      POSTGRES_PASSWORD: "${POSTGRES_PASSWORD:?set it in .env}"
    volumes: ["postgres:/var/lib/postgresql"]
    shm_size: 256mb
    healthcheck:
      # Over TCP, since the server that runs during first setup answers on the socket.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, driftcharge]
      interval: 5s
      start_period: 30s
    restart: unless-stopped

  redis:
    image: redis:8
    # Nothing is saved: the live state is rebuilt from Postgres.
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: "${REDIS_PASSWORD:?set it in .env}"
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    # Prometheus reads a key from a file, not from its environment.
    entrypoint: [/bin/sh, -ec]
    command:
      - |
        printf %s "$$DRIFTCHARGE_METRICS_KEY" > /tmp/metrics-key
        exec prometheus --config.file=/etc/prometheus/prometheus.yml --storage.tsdb.path=/prometheus
    environment:
      DRIFTCHARGE_METRICS_KEY: "${DRIFTCHARGE_METRICS_KEY:?set it in .env}"
    volumes:
      - ./docker/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    tmpfs: ["/tmp:mode=1777"]
    ports: ["127.0.0.1:9090:9090"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 10s
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: "${GRAFANA_PASSWORD:?set it in .env}"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ./docker/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./docker/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 10s
      start_period: 30s
    restart: unless-stopped

volumes:
  postgres:
  prometheus:
  grafana:
