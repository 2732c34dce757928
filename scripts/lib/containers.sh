# shellcheck shell=bash
# What the scripts that test in containers share. Source it after setup.sh.
# Nothing is ever pulled from a registry, and all that a run makes is named or labelled with $project.

: "${repo_root:?}"
project=ratchet-test-$$
readonly suite=bookworm

make_scratch() {
    # Not /tmp, which is often mounted nodev, and debootstrap makes device files.
    scratch=$(mktemp -d /var/tmp/ratchet-test.XXXXXX)
}

# quietly COMMAND...: shows its output only if it fails. Docker reports its progress on stderr.
quietly() {
    "$@" >"$scratch/output" 2>&1 || die "FAILED: $*: $(<"$scratch/output")"
}

# need_base_image true|false: exports RUNTIME_IMAGE, a bare Debian. It is made with debootstrap if Docker
# lacks it, or with `true`. The files of that image stay in target/, for the next run.
need_base_image() {
    local mirror=${DEBIAN_MIRROR:-} archive=$repo_root/target/debian-$suite.tar
    export RUNTIME_IMAGE=${RUNTIME_IMAGE:-$(sed -n 's/^ARG RUNTIME_IMAGE=//p' "$repo_root/Dockerfile")}
    if [[ $1 != true ]] && docker image inspect "$RUNTIME_IMAGE" >/dev/null 2>&1; then
        return
    fi
    if [[ ! -f $archive ]]; then
        need_packages debootstrap
        if [[ -z $mirror ]] && have apt-get; then
            # shellcheck disable=SC2016 # apt expands it
            mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' "Codename: $suite" | sed -n 1p)
        fi
        say "making a Debian $suite base image with debootstrap"
        # A mount namespace, so that an interrupted run leaves no /proc mounted in the tree.
        quietly as_root unshare --mount debootstrap --variant=minbase "$suite" "$scratch/root" ${mirror:+"$mirror"}
        as_root tar -C "$scratch/root" --exclude='./var/cache/apt/archives/*.deb' -c . >"$archive.draft"
        mv "$archive.draft" "$archive"
    fi
    RUNTIME_IMAGE=$project-base
    quietly docker import --change "LABEL ratchet-test=$project" "$archive" "$RUNTIME_IMAGE"
}

# make_context debug|release: makes $scratch/context, from which Docker builds the image of that build.
# It is a copy, so that either build can stand in for the release binary, and a .env file has no say.
make_context() {
    mkdir -p "$scratch/context/target/release"
    cp "$repo_root"/{Cargo.lock,Dockerfile,.dockerignore,docker-compose{,.secure}.yml} "$scratch/context"
    strip --strip-debug -o "$scratch/context/target/release/ratchet" "$repo_root/target/$1/ratchet"
}

remove_images_and_scratch() {
    local status=0
    # The label is inherited, so this also finds the layers of a build that failed.
    docker image prune --all --force --filter "label=ratchet-test=$project" >/dev/null || status=1
    [[ ! -d $scratch/root ]] || as_root rm -rf --one-file-system "$scratch/root" || status=1
    rm -rf --one-file-system "$scratch" || status=1
    return "$status"
}
