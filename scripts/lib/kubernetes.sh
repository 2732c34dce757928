# shellcheck shell=bash
# A Kubernetes for tests: the real API server and controllers on loopback, and `reconcile` in place of a
# kubelet, which runs each pod's command in a Docker container. Source it after checks.sh and containers.sh.

: "${repo_root:?}" "${project:?}"
readonly namespace=shop
control_plane=()

need_kubernetes() {
    local prefix=$repo_root/target/kubernetes
    PATH=$PATH:$prefix/bin
    have helm && have kubectl && have kube-apiserver && have kube-controller-manager && return
    have micromamba || die "this needs micromamba, or else helm, kubectl, kube-apiserver and kube-controller-manager"
    say "installing Helm and Kubernetes in $prefix"
    micromamba create --quiet -y -p "$prefix" -c conda-forge kubernetes-helm kubernetes-client kubernetes-server >&2
}

# in_background NAME COMMAND...
in_background() {
    "${@:2}" >"${scratch:?}/$1.log" 2>&1 &
    control_plane+=($!)
}

api_is_ready() {
    kubectl get --raw /readyz >/dev/null 2>&1
}

# start_kubernetes PORT: takes that port and the next two. Pods get the ports from PORT + 10 on.
start_kubernetes() {
    local etcd=http://127.0.0.1:$(($1 + 1)) token
    first_pod_port=$(($1 + 10))
    token=$(openssl rand -hex 16)
    echo "$token,admin,admin,system:masters" >"$scratch/tokens.csv"
    quietly openssl genrsa -out "$scratch/accounts.key" 2048
    in_background etcd etcd --data-dir "$scratch/etcd" --listen-client-urls "$etcd" --advertise-client-urls "$etcd" \
        --listen-peer-urls "http://127.0.0.1:$(($1 + 2))"
    in_background apiserver kube-apiserver --etcd-servers "$etcd" --cert-dir "$scratch/apiserver" \
        --bind-address 127.0.0.1 --advertise-address 127.0.0.1 --secure-port "$1" --endpoint-reconciler-type none \
        --token-auth-file "$scratch/tokens.csv" --service-cluster-ip-range 192.0.2.0/24 \
        --service-account-issuer test --service-account-key-file "$scratch/accounts.key" \
        --service-account-signing-key-file "$scratch/accounts.key"

    export KUBECONFIG=$scratch/kubeconfig KUBECACHEDIR=$scratch/cache no_proxy=127.0.0.1 NO_PROXY=127.0.0.1
    quietly kubectl config set-cluster test --server "https://127.0.0.1:$1" --insecure-skip-tls-verify
    quietly kubectl config set-credentials admin --token "$token"
    quietly kubectl config set-context test --cluster test --user admin --namespace "$namespace"
    quietly kubectl config use-context test
    patience=90 eventually "the API server" api_is_ready
    in_background controllers kube-controller-manager --kubeconfig "$KUBECONFIG" --secure-port 0 \
        --leader-elect=false --controllers statefulset,disruption,serviceaccount,garbagecollector,pvc-protection

    quietly kubectl create namespace "$namespace"
    quietly kubectl label namespace "$namespace" pod-security.kubernetes.io/enforce=restricted
    quietly docker network create --label "ratchet-test=$project" "$project"
}

stop_kubernetes() {
    local status=0 kind
    ((${#control_plane[@]} == 0)) || { kill -KILL "${control_plane[@]}" && wait "${control_plane[@]}"; } 2>/dev/null
    docker ps --all --quiet --filter "label=ratchet-test=$project" | xargs -r docker rm --force >/dev/null || status=1
    for kind in volume network; do
        docker "$kind" ls --quiet --filter "label=ratchet-test=$project" | xargs -r docker "$kind" rm >/dev/null || status=1
    done
    return "$status"
}

# pod_port POD NAME: where the pod's port of that name is published, on loopback.
pod_port() {
    local -A offsets=([http]=0 [redis]=20)
    echo $((first_pod_port + offsets[$2] + ${1##*-}))
}

# Prints the arguments of `docker run` for the pod on the input, each ended by a NUL.
docker_arguments() {
    jq --join-output --arg scratch "$scratch" '
        .metadata.name as $pod | .spec as $spec | $spec.containers[0] as $container
        | def expand: gsub("\\$(?<what>\\$|\\(POD_NAME\\))"; if .what == "$" then "$" else $pod end);
        "--user=\($spec.securityContext | "\(.runAsUser):\(.runAsGroup)")",
        "--stop-timeout=\($spec.terminationGracePeriodSeconds)",
        "--network-alias=\($spec.hostname).\($spec.subdomain).\(.metadata.namespace).svc.cluster.local",
        ($container.securityContext | (select(.readOnlyRootFilesystem) | "--read-only"), "--cap-drop=\(.capabilities.drop[])"),
        ($container.env[] | "--env=\(.name)=\(.value // $pod | expand)"),
        ($container.volumeMounts[] as $mount | $spec.volumes[] | select(.name == $mount.name and .secret)
            | "--volume=\($scratch)/secrets/\(.secret.secretName):\($mount.mountPath):ro"),
        "--entrypoint=\($container.command[0])", $container.image, ($container.command[1:][] | expand)
        | "\(.)\u0000"'
}

# volume_of POD: prints the name of the Docker volume for the pod's claim, and fails if there is no claim.
# A claim that is made again has another uid, and so gets an empty volume.
volume_of() {
    local uid
    uid=$(kubectl get pvc "data-$1" -o 'jsonpath={.metadata.uid}' 2>/dev/null) || return
    docker volume create --label "ratchet-test=$project" "$project-$uid"
}

start_pod() {
    local pod=$1 spec=$2 secret key value volume arguments
    for secret in $(jq -r '.spec.volumes[].secret.secretName // empty' <<<"$spec"); do
        install -d -m 755 "$scratch/secrets/$secret"
        while read -r key value; do
            [[ -e $scratch/secrets/$secret/$key ]] || base64 -d <<<"$value" >"$scratch/secrets/$secret/$key"
        done < <(kubectl get secret "$secret" -o json | jq -r '.data | to_entries[] | "\(.key) \(.value)"')
    done
    volume=$(volume_of "$pod") || return 0
    mapfile -d '' arguments < <(docker_arguments <<<"$spec")
    # Without --dns, Docker would look up a stopped pod's name outside.
    quietly docker run --detach --name "$project-$pod" --network "$project" --dns 127.0.0.1 \
        --label "ratchet-test=$project" --label "pod=$(jq -r .metadata.uid <<<"$spec")" \
        --volume "$volume:$(jq -r '.spec.containers[0].volumeMounts[] | select(.name == "data").mountPath' <<<"$spec")" \
        --publish "127.0.0.1:$(pod_port "$pod" http):7401" --publish "127.0.0.1:$(pod_port "$pod" redis):6379" \
        "${arguments[@]}"
}

# Stops a container as a kubelet would, and expects its node to end cleanly within the grace period.
stop_pod() {
    quietly docker stop "$1"
    expect "exit code of $1" 0 "$(docker inspect --format '{{.State.ExitCode}}' "$1")"
    quietly docker rm "$1"
}

# passes POD SPEC PROBE: like a kubelet, it checks no certificate.
passes() {
    local scheme path port
    read -r scheme path port < <(jq -r ".spec.containers[0].$3.httpGet | \"\(.scheme) \(.path) \(.port)\"" <<<"$2")
    curl --silent --fail --insecure --max-time 2 "$scheme://127.0.0.1:$(pod_port "$1" "$port")$path" >/dev/null
}

report_readiness() {
    local pod=$1 spec=$2 ready=False
    if passes "$pod" "$spec" startupProbe && passes "$pod" "$spec" livenessProbe && passes "$pod" "$spec" readinessProbe; then
        ready=True
    fi
    [[ $(jq -r '.status.conditions[]? | select(.type == "Ready").status' <<<"$spec") != "$ready" ]] || return 0
    # The uid keeps this from a successor of the same name. If the pod is gone, the next round sees that.
    kubectl patch pod "$pod" --subresource status --type merge --patch "$(jq --arg ready "$ready" '{
        metadata: {uid: .metadata.uid},
        status: {phase: "Running", conditions: [{type: "Ready", status: $ready, lastTransitionTime: (now | todate)}]}
    }' <<<"$spec")" >/dev/null 2>&1 || true
}

# One round of a kubelet's work: makes the containers match the pods, and reports which are ready.
# The pod that $unscheduled names, if any, is not started.
reconcile() {
    local pods container uid state spec pod
    pods=$(kubectl get pods -o json | jq -c '.items[]')
    while read -r container uid state; do
        [[ $state == running ]] || die "FAILED: $container has exited"
        [[ $pods == *"$uid"* ]] || stop_pod "$container"
    done < <(docker ps --all --filter "label=ratchet-test=$project" --format '{{.Names}} {{.Label "pod"}} {{.State}}')
    while read -r spec; do
        [[ -n $spec ]] || continue
        pod=$(jq -r .metadata.name <<<"$spec")
        [[ $pod != "${unscheduled:-}" ]] || continue
        docker container inspect "$project-$pod" >/dev/null 2>&1 || start_pod "$pod" "$spec"
        report_readiness "$pod" "$spec"
    done <<<"$pods"
}
