# DATA=/path/to/scenes docker compose -f deploy/compose.yaml run --rm tiledmap \
#   tiledmap clean in.tif out.tif --scheduler tcp://scheduler:8786
#
# No port is published and the network is internal, so only these containers reach the scheduler.
name: tiledmap

x-node: &node
  image: tiledmap
  pull_policy: never
  user: "${RUN_AS:-1000:1000}"
  networks: [cluster]
  volumes: ["${DATA:?set DATA to the folder of the rasters}:/data"]

services:
  scheduler:
    <<: *node
    # Only this service builds the image, as builds of one tag would race. The others depend on it.
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:8787"]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8786))"]
      interval: 2s
      retries: 30
  worker:
    <<: *node
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 3GB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    depends_on:
      scheduler:
        condition: service_healthy
    deploy:
      replicas: 2
  tiledmap:
    <<: *node
    profiles: [client]
    depends_on: [worker]

networks:
  cluster:
    internal: true
