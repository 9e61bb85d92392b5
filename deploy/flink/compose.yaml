# Flink on one Docker host. docs/cluster.md has the command that submits a job.
name: peelcount

x-flink: &flink
  image: flink:1.20-java17
  environment:
    FLINK_PROPERTIES: |
      jobmanager.rpc.address: jobmanager
      parallelism.default: 4
      taskmanager.numberOfTaskSlots: 4
      taskmanager.memory.process.size: 8g
      restart-strategy.type: fixed-delay
      restart-strategy.fixed-delay.attempts: 2
      restart-strategy.fixed-delay.delay: 10 s
      execution.checkpointing.dir: file:///var/tmp/checkpoints
  # Flink's user can write to a new volume there.
  volumes: ["checkpoints:/var/tmp"]

x-peelcount: &peelcount
  image: peelcount
  volumes: ["${DATA:?set DATA to the folder of input and output}:/data"]

services:
  jobmanager:
    <<: *flink
    command: jobmanager
    ports: ["127.0.0.1:8081:8081"]
    healthcheck:
      test: [CMD, bash, -c, "</dev/tcp/jobmanager/8081"]
      interval: 2s
      retries: 60

  taskmanager:
    <<: *flink
    command: taskmanager
    depends_on: [jobmanager]

  # Flink and its Python workers call each other on localhost.
  workers:
    <<: *peelcount
    # Here alone: two builds of one tag race each other.
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    command: --worker_pool
    network_mode: service:taskmanager

  submit:
    <<: *peelcount
    pull_policy: never
    profiles: [submit]
    entrypoint: peelcount
    working_dir: /data
    depends_on:
      jobmanager: {condition: service_healthy}
      workers: {condition: service_started}

volumes:
  checkpoints:
