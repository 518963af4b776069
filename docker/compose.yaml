# In this folder: docker compose up --build. docs/deploy.md lists the variables.

# Folders are mounted in the long form, because the short one takes a bare name for a volume.
x-in: &in
  type: bind
  source: ${PREMA_IN:-./in}
  target: /in
  read_only: true

x-prema: &prema
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args:
      BASE_IMAGE: ${PREMA_BASE_IMAGE:-python:3.11-slim}
  working_dir: /in
  read_only: true
  tmpfs: ["/tmp:mode=1777"]
  cap_drop: [ALL]
  security_opt: [no-new-privileges]

services:
  server:
    <<: *prema
    user: ${PREMA_USER:-1000:1000}
    command: [serve]
    environment:
      PREMA_POLICY: ${PREMA_POLICY:-prema}
      PREMA_MECHANISM: ${PREMA_MECHANISM:-dynamic}
      PREMA_NPUS: ${PREMA_NPUS:-1}
      PREMA_SPEED: ${PREMA_SPEED:-1}
      PREMA_HARDWARE: ${PREMA_HARDWARE:-paper}
      PREMA_MODEL_REPOSITORY: ${PREMA_MODEL_REPOSITORY:-}
      PREMA_DEFAULT_LATENCY_MS: ${PREMA_DEFAULT_LATENCY_MS:-}
    ports:
      - 127.0.0.1:${PREMA_HTTP_PORT:-8000}:8000
      - 127.0.0.1:${PREMA_GRPC_PORT:-8001}:8001
      - 127.0.0.1:${PREMA_METRICS_PORT:-8002}:8002
    volumes:
      - *in
    # Longer than the 30 s that the server gives accepted requests.
    stop_grace_period: 35s

  loadgen:
    <<: *prema
    # Compose cannot tell who runs it. So this starts as root, and as-host-user.sh changes to that user.
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, SETGID, SETUID]
    entrypoint: [prema-as-host-user, /out, /compose.yaml, /etc/hostname, prema-compose-replay]
    environment:
      PREMA_USER: ${PREMA_USER:-}
      PREMA_URL: http://server:8000
      PREMA_TRACE: ${PREMA_TRACE:-}
      PREMA_REQUESTS: ${PREMA_REQUESTS:-500}
      PREMA_LOAD: ${PREMA_LOAD:-}
      PREMA_MODEL_REPOSITORY: ${PREMA_MODEL_REPOSITORY:-}
    healthcheck: {disable: true}
    volumes:
      - *in
      - type: bind
        source: ${PREMA_OUT:-./out}
        target: /out
      - ./compose.yaml:/compose.yaml:ro
    depends_on:
      server: {condition: service_healthy}

  prometheus:
    image: prom/prometheus:v2.53.0
    profiles: [monitoring]
    ports:
      - 127.0.0.1:${PROMETHEUS_PORT:-9090}:9090
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro

  grafana:
    image: grafana/grafana:11.2.0
    profiles: [monitoring]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/prema.json
    ports:
      - 127.0.0.1:${GRAFANA_PORT:-3000}:3000
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    depends_on: [prometheus]
