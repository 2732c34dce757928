#   docker build .                     builds from source
#   docker build --target prebuilt .   copies in target/release/ratchet
#
# Both images must be of one Debian release, and ROCKSDB_PACKAGE its RocksDB library.
ARG RUST_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${RUNTIME_IMAGE} AS runtime
ARG ROCKSDB_PACKAGE=librocksdb7.8
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${ROCKSDB_PACKAGE}" \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
# A new named volume takes its owner from the directory that it covers.
RUN groupadd --gid 10001 ratchet \
    && useradd --uid 10001 --gid ratchet --home-dir /var/lib/ratchet --shell /usr/sbin/nologin ratchet \
    && install -d -m 700 -o ratchet -g ratchet /var/lib/ratchet
# By number, so that an orchestrator can tell that it is not root.
USER 10001:10001
ENV PATH=/opt/ratchet:$PATH \
    RATCHET_DATA_DIR=/var/lib/ratchet \
    RATCHET_FOUND=all
EXPOSE 6379 7401
ENTRYPOINT ["ratchet"]
CMD ["serve"]

# The legacy builder runs every stage above its target. So this one precedes `build`,
# to need no Rust image, and must pass in a checkout that has no binary yet: a pattern
# may match nothing as long as another source, here Cargo.lock, is found.
FROM runtime AS prebuilt
COPY Cargo.lock target/release/ratche[t] /opt/ratchet/

FROM ${RUST_IMAGE} AS build
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates g++ libclang-dev librocksdb-dev \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
WORKDIR /src
COPY Cargo.toml Cargo.lock build.rs ./
COPY src src
# Not built, but cargo reads the manifests of the whole workspace.
COPY tests tests
# For `ratchet --version`, since .git is not sent: --build-arg RATCHET_COMMIT=$(git rev-parse --short=12 HEAD)
ARG RATCHET_COMMIT
RUN ROCKSDB_LIB_DIR="/usr/lib/$(gcc -print-multiarch)" cargo build --locked --release --bin ratchet

FROM runtime AS release
COPY --from=build /src/target/release/ratchet /opt/ratchet/
