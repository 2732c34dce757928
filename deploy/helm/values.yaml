# An image built from the project's Dockerfile. None is published, so there is no default.
image: ""
imagePullSecrets: []

# Every pod votes, so keep the number odd. Read docs/kubernetes.md before you lower it.
replicas: 3

# A secret with tls.crt, tls.key and ca.crt. The certificate serves clients and peers alike.
tlsSecret: ""
# A secret with users.toml, and with operator.secret: the secret of a user with the right to administer.
usersSecret: ""
# Allows running without those two. Whoever can reach a pod can then read and write everything.
insecure: false

# Further flags of `ratchet serve`, without the dashes in front, such as `cache-size: 1GiB`.
flags: {}

storage:
  size: 10Gi
  # Empty for the default class.
  className: ""

# A node needs 1 GiB more than its cache-size.
resources:
  requests:
    cpu: "1"
    memory: 1280Mi

# For how long a stopping pod still serves, while the service learns that it is going.
shutdownDelaySeconds: 5

# No two pods share a value of this label of Kubernetes nodes: with `required` never, and with
# `preferred` only if there is no other place.
antiAffinity:
  mode: required
  topologyKey: kubernetes.io/hostname
nodeSelector: {}
tolerations: []
podAnnotations: {}

clusterDomain: cluster.local
