# Four replicas on one machine, to try Alea out. They share one volume, and so each other's keys.
#   docker compose up --build --detach
#   echo hello | docker compose run --rm -T client submit --config client.toml
name: alea

x-alea: &alea
  image: alea:local
  pull_policy: never
  volumes: ["cluster:/var/lib/alea"]
  read_only: true
  cap_drop: [ALL]
  # Docker's default profile forbids io_uring.
  security_opt: ["no-new-privileges:true", "seccomp=seccomp.json"]
  ulimits:
    memlock: 67108864
    nofile: 65536

x-replica: &replica
  <<: *alea
  restart: on-failure
  depends_on:
    init:
      condition: service_completed_successfully

services:
  init:
    <<: *alea
    build:
      context: ../..
      dockerfile: tools/deploy/Dockerfile
    entrypoint: [sh, -c]
    command: ["test -f cluster.toml || alea init --dir . --hosts replica-0,replica-1,replica-2,replica-3"]
  replica-0:
    <<: *replica
    command: run --config replica-0/replica.toml
  replica-1:
    <<: *replica
    command: run --config replica-1/replica.toml
  replica-2:
    <<: *replica
    command: run --config replica-2/replica.toml
  replica-3:
    <<: *replica
    command: run --config replica-3/replica.toml
  client:
    <<: *alea
    profiles: [client]

volumes:
  cluster:
