# A Ray head, workers and the API. See docs/deployment.md.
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
      INVGFT_STORAGE_ROOTS: /datasets
    healthcheck: {}
    networks: [ray, default]
    ports: ["${API_ADDRESS:-127.0.0.1:8000}:8000"]
    volumes: ["data:/var/lib/invgft", "kernels:/var/cache/invgft", "${DATASETS:-datasets}:/datasets"]
    depends_on: [head]
    stop_grace_period: 45s # longer than INVGFT_DRAIN_SECONDS

networks:
  ray:
    internal: true

volumes:
  data:
  datasets:
  kernels:
