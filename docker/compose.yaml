# A simulated detector, the daemon and a subscriber:   docker compose -f docker/compose.yaml up --build
# A second daemon too, whose lanes run elsewhere:      docker compose -f docker/compose.yaml --profile cluster up
# No port is published to the host, and the containers talk to each other with CURVE keys.
x-tool: &tool
  image: rpstream
  pull_policy: never
  init: true
  volumes: ["data:/data"]
  healthcheck: {disable: true}
  depends_on: {setup: {condition: service_completed_successfully}}

x-daemon: &daemon
  <<: *tool
  healthcheck: {disable: false}
  restart: unless-stopped
  stop_grace_period: 60s

x-lane: &lane
  <<: *tool
  profiles: [cluster]
  restart: unless-stopped

services:
  setup:
    <<: *tool
    build: {context: .., dockerfile: docker/Dockerfile}
    pull_policy: build
    depends_on: {}
    entrypoint: [sh, -ec]
    command:
      - |
        test -d keys/client || rpstream keys keys
        test -f bank.hdf || rpstream bank --mass1 20 45 --mass2 20 45 --f-low 25 -o bank.hdf
        test -f factors.h5 || rpstream factorize bank.hdf --psd aLIGOZeroDetHighPower -o factors.h5

  player:
    <<: *tool
    command: [play, --frames, frames, --now, --simulate, "86400", --inject, "50,36,29,18", --inject, "80,25,22,12"]

  daemon:
    <<: *daemon
    command: [run, /etc/rpstream/pipeline.toml]

  subscriber:
    <<: *tool
    command: [subscribe, "tcp://daemon:5555", --keys, keys/client, --follow]

  head:
    <<: *daemon
    profiles: [cluster]
    command: [run, /etc/rpstream/cluster.toml]

  lane1:
    <<: *lane
    command: [lane, "tcp://head:6000", --number, "1", --keys, keys/client]

  lane2:
    <<: *lane
    command: [lane, "tcp://head:6000", --number, "2", --keys, keys/client]

volumes:
  data:
