name: ibr

x-service: &service
  build: .
  restart: unless-stopped
  init: true
  stop_grace_period: 20s
  depends_on:
    postgres: { condition: service_healthy }
    redis: { condition: service_healthy }

x-environment: &environment
  IBR_DATABASE_URL: postgresql://ibr@postgres:5432/ibr
  # Beside the URL, in which a password with @ or / would need escaping.
  PGPASSWORD: ${POSTGRES_PASSWORD:-ibr}
  IBR_BROKER_URL: redis://redis:6379/0

services:
  api:
    <<: *service
    command: [ibr, serve, --host, 0.0.0.0, --port, "8000", --no-worker]
    environment:
      <<: *environment
      # Safe only because the port below is published on loopback alone.
      IBR_ALLOW_NO_KEYS: "true"
      IBR_ALLOWED_HOSTS: api
    ports: ["127.0.0.1:8000:8000"]

  worker:
    <<: *service
    command: [ibr, worker]
    environment:
      <<: *environment
      IBR_WORKER_PORT: "9000"
    healthcheck:
      test:
        - CMD
        - python3
        - -c
        - import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:9000/health')
      interval: 10s
      timeout: 5s
      start_period: 30s

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: ibr
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-ibr}
    volumes: [database:/var/lib/postgresql/data]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, ibr]
      interval: 3s
      retries: 20

  redis:
    image: redis:7
    restart: unless-stopped
    # A lost message is sent again from the database, so nothing here is worth saving.
    command: [redis-server, --save, ""]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 3s
      retries: 20

volumes:
  database:
