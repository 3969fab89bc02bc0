# A server on PostgreSQL. It starts only once there is a key:
#
#   export POSTGRES_PASSWORD=...
#   docker compose run --rm allocator keys create admin --role admin
#   docker compose up --detach
services:
  allocator:
    build: .
    environment:
      ALLOCATOR_DATABASE: postgresql://allocator@postgres/allocator
      # Apart from the URL, where some characters would need escaping.
      PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
    # There is no TLS here, so the ports are open to this machine alone.
    ports:
      - 127.0.0.1:50051:50051
      - 127.0.0.1:8080:8080
    depends_on:
      postgres:
        condition: service_healthy
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 30s
    restart: unless-stopped

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: allocator
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, since the image first runs a temporary server on its Unix socket.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=allocator]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  postgres:
