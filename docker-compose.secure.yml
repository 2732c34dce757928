# Adds TLS and users to the cluster of docker-compose.yml:
#
#   export COMPOSE_FILE=docker-compose.yml:docker-compose.secure.yml
#   docker compose up --build --detach
#   docker compose run --rm -T setup cat ca.crt >ca.crt
#   docker compose run --rm -T setup cat admin.secret >admin.secret
#
# The service `setup` makes the files at the first start, and then runs any command beside them:
#
#   docker compose run --rm -T setup ratchet users add shop --write 0

x-node: &node
  depends_on:
    setup: { condition: service_completed_successfully }
  volumes: ["config:/etc/ratchet:ro"]
  environment:
    RATCHET_INSECURE: "false"
    RATCHET_USERS_FILE: /etc/ratchet/users.toml
    RATCHET_TLS_CERT: /etc/ratchet/node1.crt
    RATCHET_TLS_KEY: /etc/ratchet/node1.key
    RATCHET_PEER_CA: /etc/ratchet/ca.crt
    # For the health check, whose user has no rights.
    RATCHET_CA_FILE: /etc/ratchet/ca.crt
    RATCHET_TOKEN_FILE: /etc/ratchet/health.secret

services:
  setup:
    build:
      context: .
      target: ${RATCHET_BUILD_TARGET:-release}
      args:
        RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-bookworm}
        RUNTIME_IMAGE: ${RUNTIME_IMAGE:-debian:bookworm-slim}
        ROCKSDB_PACKAGE: ${ROCKSDB_PACKAGE:-librocksdb7.8}
    user: root
    network_mode: none
    # The nodes get only `config`, and so neither the authority's key nor the administrator's secret.
    volumes: ["config:/etc/ratchet", "secrets:/secrets"]
    working_dir: /secrets
    environment:
      RATCHET_USERS_FILE: /etc/ratchet/users.toml
    entrypoint:
      - sh
      - -euc
      - |
        umask 077
        if [ ! -e "$$RATCHET_USERS_FILE" ]; then
            rm -f draft.toml
            ratchet users add admin --admin --backup --write '*' --channels '*' --users-file draft.toml >admin.secret
            ratchet users add health --users-file draft.toml >health.secret
            install -m 640 -g ratchet health.secret /etc/ratchet
            # Last, so that a first start that was cut short is made again.
            install -m 640 -g ratchet draft.toml "$$RATCHET_USERS_FILE"
        fi
        # One certificate names all five nodes, and loopback. Each start renews it.
        ratchet certs . node1,node2,node3,node4,node5 >/dev/null
        install -m 640 -g ratchet ca.crt node1.crt node1.key /etc/ratchet
        exec "$$@"
      - setup
    command: ["true"]

  node1: *node
  node2: *node
  node3: *node
  node4: *node
  node5: *node

volumes:
  config:
  secrets:
