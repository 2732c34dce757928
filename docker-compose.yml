# Five nodes, with HTTP on 127.0.0.1:7401 to 7405, and the Redis protocol on 6401 to 6405, which
# leaves 6379 to any Redis that is there:
#
#   docker compose up --build
#
# docker-compose.secure.yml adds TLS and users. Variables, from the environment or a .env file:
#   RATCHET_PORT_1 to RATCHET_PORT_5            the published HTTP ports; 0 picks a free one
#   RATCHET_REDIS_PORT_1 to _5                  the same for the Redis protocol
#   RATCHET_BUILD_TARGET=prebuilt               use target/release/ratchet as it is
#   RUST_IMAGE, RUNTIME_IMAGE, ROCKSDB_PACKAGE  the Dockerfile's arguments

# No shared `image:` name: Compose would try to pull it, or race to tag it five times.
x-node: &node
  build:
    context: .
    target: ${RATCHET_BUILD_TARGET:-release}
    # The Dockerfile's defaults again: docker-compose 1.29 turns an unset argument into "".
    args:
      RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-bookworm}
      RUNTIME_IMAGE: ${RUNTIME_IMAGE:-debian:bookworm-slim}
      ROCKSDB_PACKAGE: ${ROCKSDB_PACKAGE:-librocksdb7.8}
  # Healthy while the node has a leader. Without a majority none has, and restarts do not help.
  healthcheck:
    test: ["CMD", "ratchet", "status", "--endpoints", "127.0.0.1:7401"]
    interval: 3s
    timeout: 3s
    retries: 3
    start_period: 10s
  # A node takes up to 8 s to make its writes durable and hand over.
  stop_grace_period: 15s
  # Docker would otherwise look up a stopped node's name outside, where it may be another machine's.
  dns: 127.0.0.1

x-environment: &environment
  RATCHET_DATA_DIR: /var/lib/ratchet
  RATCHET_LISTEN: 0.0.0.0:7401
  RATCHET_REDIS_LISTEN: 0.0.0.0:6379
  RATCHET_PEER_LISTEN: 0.0.0.0:7501
  RATCHET_PEERS: 1=node1:7501,2=node2:7501,3=node3:7501,4=node4:7501,5=node5:7501
  RATCHET_FOUND: all
  # Nothing is authenticated, which is why the ports are published on loopback only.
  RATCHET_INSECURE: "true"
  # Other containers use these names. Any other could be that of a web page, pointed at 127.0.0.1.
  RATCHET_ALLOWED_HOSTS: node1,node2,node3,node4,node5

services:
  node1:
    <<: *node
    environment:
      <<: *environment
      RATCHET_ID: "1"
    ports:
      - "127.0.0.1:${RATCHET_PORT_1:-7401}:7401"
      - "127.0.0.1:${RATCHET_REDIS_PORT_1:-6401}:6379"
    volumes: ["data1:/var/lib/ratchet"]

  node2:
    <<: *node
    environment:
      <<: *environment
      RATCHET_ID: "2"
    ports:
      - "127.0.0.1:${RATCHET_PORT_2:-7402}:7401"
      - "127.0.0.1:${RATCHET_REDIS_PORT_2:-6402}:6379"
    volumes: ["data2:/var/lib/ratchet"]

  node3:
    <<: *node
    environment:
      <<: *environment
      RATCHET_ID: "3"
    ports:
      - "127.0.0.1:${RATCHET_PORT_3:-7403}:7401"
      - "127.0.0.1:${RATCHET_REDIS_PORT_3:-6403}:6379"
    volumes: ["data3:/var/lib/ratchet"]

  node4:
    <<: *node
    environment:
      <<: *environment
      RATCHET_ID: "4"
    ports:
      - "127.0.0.1:${RATCHET_PORT_4:-7404}:7401"
      - "127.0.0.1:${RATCHET_REDIS_PORT_4:-6404}:6379"
    volumes: ["data4:/var/lib/ratchet"]

  node5:
    <<: *node
    environment:
      <<: *environment
      RATCHET_ID: "5"
    ports:
      - "127.0.0.1:${RATCHET_PORT_5:-7405}:7401"
      - "127.0.0.1:${RATCHET_REDIS_PORT_5:-6405}:6379"
    volumes: ["data5:/var/lib/ratchet"]

volumes:
  data1:
  data2:
  data3:
  data4:
  data5:
