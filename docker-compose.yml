name: ibr

x-service: &service
  build: .
  restart: unless-stopped
  init: true
  stop_grace_period: 20s
  depends_on:
    postgres: { condition: service_healthy }
    redis: { condition: service_healthy }

x-password: &password ${POSTGRES_PASSWORD:?Put a password of your own in .env, as docs/deployment.md shows}

x-environment: &environment
  IBR_DATABASE_URL: postgresql://ibr@postgres:5432/ibr
  # Beside the URL, in which a password with @ or / would need escaping.
  PGPASSWORD: *password
  IBR_BROKER_URL: redis://redis:6379/0

services:
  api:
    <<: *service
    command: [ibr, serve, --host, 0.0.0.0, --port, "8000", --no-worker]
    # It does not start without a key: docker compose run --rm api ibr keys create admin --role write
    environment: *environment
    networks: [default, published]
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
      POSTGRES_PASSWORD: *password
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

networks:
  # Before Docker Engine 28, other hosts can reach even a port that is not published.
  default: { internal: true }
  published:

volumes:
  database:
