# A Ray head, workers, and two front ends with their database and balancer. See docs/deployment.md.
name: invgft

x-node: &node
  image: invgft # built once, for the head
  pull_policy: never
  init: true
  restart: unless-stopped
  shm_size: 3gb # Ray's object store takes up to 2 GiB
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [ray]
  healthcheck:
    disable: true # a node exits when one of its processes dies; the image's check is the API's

x-database-password: &database-password ${DATABASE_PASSWORD:?Set it to a long random secret}

x-ray-token: &ray-token
  RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?Set it to a long random secret, which the nodes share}

services:
  head:
    <<: *node
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command: [node, --node-address, head, --cores, "0"]
    environment: *ray-token

  worker:
    <<: *node
    command: [node, --ray-address, "head:6379", --cores, "${WORKER_CORES:-1}"]
    environment: *ray-token
    volumes: ["kernels:/var/cache/invgft", "${DATASETS:-datasets}:/datasets"]
    depends_on: [head]
    scale: 2

  api:
    <<: *node
    command: [serve, --ray-address, "head:6379"]
    environment:
      <<: *ray-token
      INVGFT_TOKEN: ${INVGFT_TOKEN:?Set it to a long random secret, which clients will send}
      INVGFT_DATABASE_URL: postgresql://invgft@database/invgft
      PGPASSWORD: *database-password
      INVGFT_JOB_STORAGE: /var/lib/invgft/jobs # which the front ends share
      INVGFT_STORAGE_ROOTS: /datasets
    healthcheck: {}
    networks: [ray, database, default]
    volumes: ["data:/var/lib/invgft", "kernels:/var/cache/invgft", "${DATASETS:-datasets}:/datasets"]
    depends_on:
      head: { condition: service_started }
      database: { condition: service_healthy }
    stop_grace_period: 45s # longer than INVGFT_UNREADY_SECONDS and INVGFT_DRAIN_SECONDS together
    scale: 2

  database:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: invgft
      POSTGRES_PASSWORD: *database-password
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=invgft]
      interval: 2s
      start_period: 1m
    networks: [database]
    volumes: ["database:/var/lib/postgresql/data"]

  balancer:
    image: haproxy:lts
    restart: unless-stopped
    cap_drop: [ALL]
    ports: ["${API_ADDRESS:-127.0.0.1:8000}:8000"]
    volumes: ["./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    depends_on: [api]

networks:
  ray:
    internal: true
  database:
    internal: true

volumes:
  data:
  database:
  datasets:
  kernels:
