#!/bin/sh
# Starts a pod's node. Needs POD_NAME, PEER_DOMAIN and RATCHET_DATA_DIR.
#
# A node's id belongs to its volume, not to its pod: a voter that came back under its old id with an
# empty volume could lose writes that were read. So a volume's first start decides, once, whether the
# node founds the cluster or joins it under a new id, and keeps the decision in a dot file.
set -eu

# The most replicas that values.schema.json allows. The actual number would restart every pod in a scale-up.
readonly most_pods=13
readonly ordinal="${POD_NAME##*-}" identity="$RATCHET_DATA_DIR/.identity"

host_of() {
    echo "${POD_NAME%-*}-$1.$PEER_DOMAIN"
}

# ask HOST: prints "member HOST" if that pod belongs to a cluster, with or without a leader, "unattached HOST"
# if it belongs to none yet, and "refusal ANSWER" if it will not say. Prints nothing for a pod that is absent.
ask() {
    code=0
    answer=$(timeout 5 ratchet status --json --endpoints "$1:7401" 2>/dev/null) || code=$?
    case $code:$answer in
        *'"cluster_id":"'*) echo "member $1" ;;
        *'"cluster_id":null'*) echo "unattached $1" ;;
        2:* | *'"error":'*certificate*) echo "refusal ${answer:-of $1, or a secret cannot be read}" ;;
    esac
}

# All at once, since most of these pods do not exist.
ask_all() {
    for other in $(seq 0 $((most_pods - 1))); do
        ask "$(host_of "$other")" &
    done | sort -V
}

# is_founder ANSWERS: the first three pods are the founders, and the other two wait for the first to begin.
# If the first pod has a cluster after all, as after a restore, they then join it however early they start.
is_founder() {
    case $ordinal:$1 in
        *:refusal*) return 1 ;;
        0:* | [12]:*"unattached $(host_of 0)"*) return 0 ;;
        *) return 1 ;;
    esac
}

decide_identity() {
    while answers=$(ask_all) && [ "${answers%% *}" != member ]; do
        if is_founder "$answers"; then
            # If another founder has data and is merely out of reach, `--found all` founds no second cluster.
            echo "export RATCHET_ID=$((ordinal + 1))"
            echo "export RATCHET_PEERS=1=$(host_of 0):7501,2=$(host_of 1):7501,3=$(host_of 2):7501"
            return
        fi
        echo "waiting for a cluster to join: ${answers:-no pod belongs to one}" | head -n 1 >&2
        sleep 2
    done
    member=$(echo "$answers" | sed -n '1s/^member //p')
    # The time makes the id new, and the ordinal tells apart pods that start in the same second.
    echo "export RATCHET_ID=$(($(date +%s) * 100 + ordinal))"
    echo "export RATCHET_JOIN=$member:7501"
}

# Gets this node a vote: that of the pod's earlier node if there was one, and else a new one.
take_vote() {
    members=$(ratchet members) || return
    earlier=$(echo "$members" | awk -v id="$RATCHET_ID" -v address="$RATCHET_ADVERTISE" \
        '$1 != id && $2 == address { print $1 }')
    for old in $earlier; do
        ratchet members replace "$old" "$RATCHET_ID" || return
    done
    ratchet members promote "$RATCHET_ID"
}

if [ ! -e "$identity" ]; then
    decide_identity >"$identity.draft"
    sync "$identity.draft"
    mv "$identity.draft" "$identity"
    sync "$RATCHET_DATA_DIR"
fi
# shellcheck source=/dev/null
. "$identity"
RATCHET_ADVERTISE="$(host_of "$ordinal"):7501"
export RATCHET_ADVERTISE

# Only once, so that a restart does not undo an administrator's `members demote`.
if [ -n "${RATCHET_JOIN:-}" ] && [ ! -e "$RATCHET_DATA_DIR/.voter" ]; then
    (
        while sleep 2 && ! why=$(take_vote 2>&1 >/dev/null); do
            echo "node $RATCHET_ID has no vote yet: $why" >&2
        done
        touch "$RATCHET_DATA_DIR/.voter"
    ) &
fi
exec ratchet serve
