# Two bidders on one Redis ledger. `--profile monitoring` adds Prometheus and Grafana.
# No secret has a default: set the four that are named below, in the environment or in a .env file.

x-bidder: &bidder
  build: .
  environment:
    EVENBID_SECRET: "${EVENBID_SECRET:?set EVENBID_SECRET, as with openssl rand -hex 32}"
    EVENBID_ADMIN_TOKEN: "${EVENBID_ADMIN_TOKEN:?set EVENBID_ADMIN_TOKEN, as with openssl rand -hex 32}"
    EVENBID_VIEWER_TOKEN: "${EVENBID_VIEWER_TOKEN:-}"
    EVENBID_BID_KEY: "${EVENBID_BID_KEY:?set EVENBID_BID_KEY, as with openssl rand -hex 32}"
    EVENBID_LEDGER: "redis://:${REDIS_PASSWORD:?set REDIS_PASSWORD, as with openssl rand -hex 32}@redis:6379"
  depends_on:
    redis:
      condition: service_healthy
  restart: unless-stopped
  # Longer than the service's own limit on draining, so that it returns its grants.
  stop_grace_period: 30s

# In the short form, a path that does not begin with . or / would be taken for a named volume.
x-config: &config
  type: bind
  source: "${EVENBID_CONFIG:-./examples/first-bid.toml}"
  target: /etc/evenbid/evenbid.toml
  read_only: true

services:
  bidder-1:
    <<: *bidder
    hostname: bidder-1
    ports: ["127.0.0.1:8001:8000"]
    volumes: [*config, "bidder-1:/var/lib/evenbid"]

  bidder-2:
    <<: *bidder
    hostname: bidder-2
    ports: ["127.0.0.1:8002:8000"]
    volumes: [*config, "bidder-2:/var/lib/evenbid"]

  redis:
    image: redis:7.4-alpine
    command:
      ["redis-server", "--appendonly", "yes", "--appendfsync", "always", "--maxmemory-policy", "noeviction",
       "--requirepass", "${REDIS_PASSWORD:?}"]
    environment:
      REDISCLI_AUTH: "${REDIS_PASSWORD:?}"
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 2s
      retries: 60
    volumes: ["redis:/data"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    profiles: [monitoring]
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    profiles: [monitoring]
    # Read-only, with no accounts: it shows nothing that /metrics does not.
    environment:
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/evenbid.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  bidder-1:
  bidder-2:
  redis:
  prometheus:
