# shellcheck shell=bash
# Set-up that the scripts share. Source it; it leaves the working directory alone.

repo_root=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/../.." && pwd)

say() {
    printf '%s: %s\n' "${0##*/}" "$*" >&2
}

die() {
    say "$@"
    exit 1
}

have() {
    command -v "$1" >/dev/null
}

# as_root COMMAND...
as_root() {
    if ((EUID == 0)); then
        "$@"
    elif have sudo; then
        sudo "$@"
    else
        die "there is no sudo; run this as root, then try again: $*"
    fi
}

# version_at_least VERSION MINIMUM: compares major and minor numbers.
version_at_least() {
    local major minor min_major min_minor
    IFS=. read -r major minor _ <<<"$1"
    IFS=. read -r min_major min_minor _ <<<"$2"
    ((major > min_major || (major == min_major && minor >= min_minor)))
}

# need_packages PACKAGE...: installs those of the Debian packages that are missing.
need_packages() {
    if ! have apt-get || ! have dpkg-query; then
        # Names differ between systems, so let the step that needs a package be the judge.
        say "if a step fails, install your system's equivalents of these Debian packages: $*"
        return
    fi

    local package states missing=()
    for package in "$@"; do
        states=$(dpkg-query --show --showformat='<${db:Status-Status}>' "$package" 2>/dev/null) || states=
        [[ $states == *'<installed>'* ]] || missing+=("$package")
    done
    ((${#missing[@]} > 0)) || return 0

    say "installing missing packages: ${missing[*]}"
    ((EUID == 0)) || have sudo ||
        die "there is no sudo; run this as root, then try again: apt-get install ${missing[*]}"
    # One broken third-party source fails the update, though the others were refreshed.
    as_root apt-get update -qq >&2 || say "apt-get update failed; trying the package lists at hand"
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        -o DPkg::Lock::Timeout=120 "${missing[@]}" </dev/null >&2 ||
        die "could not install ${missing[*]}; see apt-get's message above"
}

need_etcd() {
    have etcd && return
    need_packages etcd-server
    say "the package may have started an etcd service, which nothing here uses;" \
        "'systemctl disable --now etcd' turns it off"
}

need_promtool() {
    have promtool && return
    need_packages prometheus
    say "the package may have started a Prometheus service, which nothing here uses;" \
        "'systemctl disable --now prometheus' turns it off"
}

need_proxies() {
    # Debian puts both in /usr/sbin, which only root has on its path.
    local PATH=$PATH:/usr/sbin
    have nginx && have haproxy && [[ -f /usr/lib/nginx/modules/ngx_stream_module.so ]] && return
    need_packages haproxy nginx libnginx-mod-stream
    say "the packages may have started nginx and HAProxy services, which nothing here uses;" \
        "'systemctl disable --now nginx haproxy' turns them off"
}

need_redis() {
    have redis-server && have redis-benchmark && return
    need_packages redis-server redis-tools
    say "the package may have started a Redis service, which nothing here uses;" \
        "'systemctl disable --now redis-server' turns it off"
}

# Sets valkey_server to $VALKEY_SERVER, or else to conda-forge's Valkey, or else to Debian's Redis.
need_valkey() {
    local prefix=$repo_root/target/valkey
    valkey_server=${VALKEY_SERVER:-$prefix/bin/valkey-server}
    have "$valkey_server" && return
    [[ -z ${VALKEY_SERVER:-} ]] || die "VALKEY_SERVER is not a program: $VALKEY_SERVER"
    if have micromamba; then
        say "installing Valkey in $prefix"
        micromamba create --quiet -y -p "$prefix" -c conda-forge valkey-server >&2 && return
    fi
    say "using Redis in place of Valkey; to use Valkey, install micromamba or set VALKEY_SERVER"
    need_redis
    valkey_server=redis-server
}

# need_python_tools NAME REQUIREMENT...: sets tools to a virtual environment that has them.
need_python_tools() {
    tools=$repo_root/target/$1
    [[ ! -f $tools/installed || $(<"$tools/installed") != "$*" ]] || return 0
    need_packages python3-venv
    say "installing ${*:2} in $tools"
    python3 -m venv --clear "$tools"
    "$tools/bin/pip" install --quiet "${@:2}"
    echo "$*" >"$tools/installed"
}

# Sets tools to a virtual environment with the libraries that tests/programs runs, and Python's linters.
need_python_programs() {
    local requirements
    mapfile -t requirements < <(grep '^[^#]' "$repo_root/tests/programs/requirements.txt")
    need_python_tools programs "${requirements[@]}"
}

need_cargo() {
    local wanted found cargo_bin=${CARGO_HOME:-${HOME:-}/.cargo}/bin
    wanted=$(sed -n 's/^rust-version *= *"\(.*\)".*/\1/p' "$repo_root/Cargo.toml")

    # The shell that has just installed rustup does not have it on its path yet.
    if ! have cargo && [[ -x $cargo_bin/cargo ]]; then
        PATH=$cargo_bin:$PATH
    fi
    found=$(cd "$repo_root" && cargo --version 2>/dev/null) ||
        die "no working cargo; install Rust $wanted or later with rustup (https://rustup.rs)"
    read -r _ found _ <<<"$found"
    version_at_least "$found" "$wanted" ||
        die "cargo $found is older than $wanted; run 'rustup update stable', or get rustup from https://rustup.rs"
}

# Exports ROCKSDB_LIB_DIR if the linker finds a RocksDB that suits the rocksdb crate.
use_system_rocksdb() {
    local link file version
    link=$("${CC:-cc}" -print-file-name=librocksdb.so 2>/dev/null) || return 1
    [[ $link == /* ]] || return 1
    file=$(readlink -f "$link")
    version=${file##*.so.}

    # The crate declares the C interface of 8.1, and a function whose signature has changed
    # would still link. So allow only the span whose ends were compared with it: 7.8 lacks
    # some functions, and 9.10 changes or drops four, none of which Ratchet calls.
    if [[ $version != [0-9]*.* ]] || ! version_at_least "$version" 7.8 || version_at_least "$version" 9.11; then
        say "$file is not known to work; to try it anyway, set ROCKSDB_LIB_DIR=${file%/*}"
        return 1
    fi
    ROCKSDB_LIB_DIR=$(cd -P "${link%/*}" && pwd)
    export ROCKSDB_LIB_DIR
}

use_bundled_rocksdb() {
    # That source relies on an include that GCC 15's headers no longer make for it.
    [[ ${CXXFLAGS:-} == *cstdint* ]] || export CXXFLAGS="${CXXFLAGS:+$CXXFLAGS }-include cstdint"
    say "using RocksDB's bundled source, with CXXFLAGS='$CXXFLAGS' for GCC 15"
    say "the first build of each profile takes about 20 minutes on two cores"
}

# Readies this shell for cargo. ROCKSDB_LIB_DIR=DIR picks a RocksDB library, and
# ROCKSDB_COMPILE=1 the bundled source; otherwise the system's is used if it suits.
prepare_build() {
    # cargo downloads over TLS, some crates hold C, and bindgen loads libclang.
    local packages=(ca-certificates g++ libclang-dev)
    need_cargo

    # The crate would take an empty value for a directory.
    [[ -n ${ROCKSDB_LIB_DIR:-} ]] || unset ROCKSDB_LIB_DIR
    if [[ ${ROCKSDB_COMPILE:-} == 1 || ${ROCKSDB_COMPILE:-} == true ]]; then
        need_packages "${packages[@]}"
        use_bundled_rocksdb
    elif [[ -n ${ROCKSDB_LIB_DIR:-} ]]; then
        need_packages "${packages[@]}"
    else
        need_packages "${packages[@]}" librocksdb-dev
        use_system_rocksdb || use_bundled_rocksdb
    fi
}

# Builds target/release/ratchet, wherever cargo's own settings would have put it.
build_release() {
    (cd "$repo_root" && cargo build --locked --release --bin ratchet --target-dir target)
}

# Builds the release binary and sets RATCHET_BINARY to it, unless that variable names a binary already.
need_release_binary() {
    [[ -z ${RATCHET_BINARY:-} ]] || return 0
    prepare_build
    build_release
    RATCHET_BINARY=$repo_root/target/release/ratchet
}

# run_on_release_build CARGO_RUN_ARGUMENT...: runs one of the harness's programs, on
# $RATCHET_BINARY if that is set.
run_on_release_build() {
    local scratch status=0 isolated=()
    prepare_build
    need_release_binary
    cd "$repo_root" || exit
    # Ctrl-C skips the harness's own cleaning up, so its mounts and files are kept together.
    scratch=$(mktemp -d)
    if unshare --mount true 2>/dev/null; then
        isolated=(unshare --mount)
    fi
    trap : INT
    TMPDIR=$scratch CARGO_BIN_EXE_ratchet=$RATCHET_BINARY \
        "${isolated[@]}" cargo run --locked --profile simulation --quiet --package ratchet-harness "$@" || status=$?
    rm -rf --one-file-system "$scratch"
    return "$status"
}

# start_lone_node BINARY: sets node_url, and scratch to a new directory that has the node's log. Both go
# when the script ends.
start_lone_node() {
    scratch=$(mktemp -d)
    touch "$scratch/log"
    "$1" serve --data-dir "$scratch/data" --listen 127.0.0.1:0 2>"$scratch/log" &
    node_pid=$!
    trap 'kill "$node_pid" || true; wait; rm -rf "$scratch"' EXIT
    until node_url=$(grep -Eo 'http://[0-9.:]+' "$scratch/log"); do
        kill -0 "$node_pid" || die "$(<"$scratch/log")"
        sleep 0.1
    done
    export node_url
}
