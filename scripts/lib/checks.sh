# shellcheck shell=bash
# What the scripts that test an installed Ratchet share. Source it after setup.sh.

# eventually WHAT COMMAND...: tries for $patience seconds, or 30.
eventually() {
    local what=$1 deadline=$((SECONDS + ${patience:-30}))
    shift
    until "$@"; do
        ((SECONDS < deadline)) || die "FAILED: waited ${patience:-30} s for $what"
        sleep 0.2
    done
}

# expect WHAT WANTED ACTUAL
expect() {
    [[ $3 == "$2" ]] || die "FAILED: $1: wanted '$2', got '$3'"
}

# Prints the first of 128 ports that no socket has. They lie below the harness's ports, and below
# those that the kernel may lend to a connection while their node is down.
free_ports() {
    local attempt first taken
    for attempt in {0..15}; do
        first=$((10240 + ($$ + attempt) % 16 * 128))
        taken=$(seq "$first" $((first + 127)) | xargs printf ':%04X \n')
        if ! grep -qF "$taken" /proc/net/tcp*; then
            echo "$first"
            return
        fi
    done
    die "found no free ports from 10240 to 12287"
}

# Builds the programs in target/debug. Naming a test picks the features that `cargo test` does,
# so that what it has compiled is used again.
build_debug() {
    cargo build --locked --workspace --bin ratchet --bin witness --test cluster --target-dir target
}
