# Two replicas that share saved systems, and a Dask cluster for sweeps and simulations.
#   POSTGRES_PASSWORD=... APPORTION_API_KEY=... docker compose up --build
# The replicas listen on 127.0.0.1, ports 8000 and 8001. Put your own balancer in front of them.
name: apportion

x-apportion: &apportion
  build: .
  restart: unless-stopped

# Dask runs whatever code it is sent, so its network has no way in from outside.
x-dask: &dask
  <<: *apportion
  networks: [backend]
  healthcheck:
    disable: true

services:
  # Each replica is a service with a port of its own: Compose may give two replicas the same port of a range.
  api: &api
    <<: *apportion
    ports: ["127.0.0.1:8000:8000"]
    networks: [default, backend]
    environment:
      APPORTION_API_KEY: ${APPORTION_API_KEY:?choose an API key}
      APPORTION_DATABASE_URL: postgresql://apportion@database/apportion
      APPORTION_DASK_SCHEDULER: tcp://scheduler:8786
      APPORTION_WORKERS: "2"
      APPORTION_BLAS_THREADS: "1"
      PGPASSWORD: ${POSTGRES_PASSWORD:?choose a database password}
    # Longer than APPORTION_DRAIN.
    stop_grace_period: 40s
    depends_on:
      database:
        condition: service_healthy
      scheduler:
        condition: service_started

  api-2:
    <<: *api
    ports: ["127.0.0.1:8001:8000"]

  database:
    image: postgres:15-bookworm
    restart: unless-stopped
    networks: [backend]
    environment:
      POSTGRES_USER: apportion
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a database password}
    volumes: ["systems:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, apportion]
      interval: 5s

  scheduler:
    <<: *dask
    command: [dask, scheduler, --port, "8786", --no-dashboard]

  worker:
    <<: *dask
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --nworkers, "2", --no-dashboard]
    deploy:
      replicas: 2
    depends_on: [scheduler]

networks:
  backend:
    internal: true

volumes:
  systems:
