# docker compose -f cluster/compose.yaml run --rm nightly
# No port is published: whoever reaches a Dask scheduler can run code on its workers.
x-node: &node
  image: lshdask
  pull_policy: never
  volumes: ["data:/data"]

services:
  scheduler:
    <<: *node
    build: {context: .., dockerfile: cluster/Dockerfile}  # the other services use this image
    pull_policy: build
    command: [dask, scheduler, --no-dashboard]
  worker:
    <<: *node
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 4GiB]
    depends_on: [scheduler]
    restart: on-failure
    deploy: {replicas: 2}
  nightly:
    <<: *node
    command: [lshdask, nightly, /etc/lshdask/nightly.toml]
    configs: [{source: nightly, target: /etc/lshdask/nightly.toml}]
    depends_on: [scheduler, worker]
    profiles: [job]

configs:
  nightly:
    content: |
      source = "hf://openai-community/gpt2"
      folder = "/data/nightly"
      [score]
      angle = 60
      [cluster]
      scheduler = "tcp://scheduler:8786"

volumes:
  data:
