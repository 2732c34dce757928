{{/* The name of the StatefulSet and of the clients' service. Kubernetes allows the former 52 characters. */}}
{{- define "ratchet.name" -}}
{{- $name := contains "ratchet" .Release.Name | ternary .Release.Name (printf "%s-ratchet" .Release.Name) -}}
{{- if gt (len $name) 52 }}{{ fail "the release's name is too long" }}{{ end -}}
{{- $name -}}
{{- end }}

{{- define "ratchet.serviceHost" -}}
{{ include "ratchet.name" . }}.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end }}

{{/* Each pod's name lies directly under this one. */}}
{{- define "ratchet.peerDomain" -}}
{{ include "ratchet.name" . }}-peers.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end }}

{{- define "ratchet.selector" -}}
app.kubernetes.io/name: ratchet
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "ratchet.labels" -}}
{{ include "ratchet.selector" . }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version }}
{{- end }}

{{/* The node's flags, and those of the command line in its pod, as a map of variables. */}}
{{- define "ratchet.variables" -}}
{{- if not (or .Values.insecure (and .Values.tlsSecret .Values.usersSecret)) }}
{{- fail "set tlsSecret and usersSecret, or insecure=true to let in whoever can reach a pod" }}
{{- end -}}
PEER_DOMAIN: {{ include "ratchet.peerDomain" . }}
RATCHET_ENDPOINTS: $(POD_NAME).{{ include "ratchet.peerDomain" . }}:7401
RATCHET_DATA_DIR: /var/lib/ratchet
RATCHET_FOUND: all
RATCHET_LISTEN: 0.0.0.0:7401
RATCHET_REDIS_LISTEN: 0.0.0.0:6379
RATCHET_PEER_LISTEN: 0.0.0.0:7501
RATCHET_SHUTDOWN_DELAY: {{ .Values.shutdownDelaySeconds }}s
RATCHET_INSECURE: {{ .Values.insecure | quote }}
{{- if .Values.tlsSecret }}
RATCHET_TLS_CERT: /etc/ratchet/tls/tls.crt
RATCHET_TLS_KEY: /etc/ratchet/tls/tls.key
RATCHET_PEER_CA: /etc/ratchet/tls/ca.crt
RATCHET_CA_FILE: /etc/ratchet/tls/ca.crt
{{- end }}
{{- if .Values.usersSecret }}
RATCHET_USERS_FILE: /etc/ratchet/users/users.toml
RATCHET_TOKEN_FILE: /etc/ratchet/users/operator.secret
{{- else }}
{{- $name := include "ratchet.name" . }}
{{- $inNamespace := printf "%s.%s" $name .Release.Namespace }}
RATCHET_ALLOWED_HOSTS: {{ $name }},{{ $inNamespace }},{{ $inNamespace }}.svc,{{ include "ratchet.serviceHost" . }},$(POD_NAME).{{ include "ratchet.peerDomain" . }}
{{- end }}
{{- end }}
