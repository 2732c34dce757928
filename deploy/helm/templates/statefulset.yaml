{{- $variables := include "ratchet.variables" . | fromYaml }}
{{- range $flag, $value := .Values.flags }}
{{- /* Helm reads a number as a float, and would print a million as 1e+06. */}}
{{- $text := kindIs "string" $value | ternary $value (toString (int64 $value)) }}
{{- $_ := set $variables (printf "RATCHET_%s" ($flag | upper | replace "-" "_")) $text }}
{{- end }}
{{- $scheme := empty .Values.tlsSecret | ternary "HTTP" "HTTPS" -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "ratchet.name" . }}
  labels: {{- include "ratchet.labels" . | nindent 4 }}
spec:
  serviceName: {{ include "ratchet.name" . }}-peers
  replicas: {{ .Values.replicas }}
  # No pod is ready before a majority runs, so none may wait for another to be ready.
  podManagementPolicy: Parallel
  # A node that forwards its reads is ready too. This gives it time to catch up before the next one stops.
  minReadySeconds: 10
  selector:
    matchLabels: {{- include "ratchet.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "ratchet.selector" . | nindent 8 }}
      annotations: {{- toYaml .Values.podAnnotations | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      # For a service named ratchet, Kubernetes would otherwise set RATCHET_PORT, which `ratchet dev` reads.
      enableServiceLinks: false
      # A node takes up to 8 s after the delay to make its writes durable and hand over.
      terminationGracePeriodSeconds: {{ add .Values.shutdownDelaySeconds 15 }}
      imagePullSecrets: {{- toYaml .Values.imagePullSecrets | nindent 8 }}
      nodeSelector: {{- toYaml .Values.nodeSelector | nindent 8 }}
      tolerations: {{- toYaml .Values.tolerations | nindent 8 }}
      affinity:
        podAntiAffinity:
          {{- $term := dict "topologyKey" .Values.antiAffinity.topologyKey "labelSelector" (dict "matchLabels" (include "ratchet.selector" . | fromYaml)) }}
          {{- if eq .Values.antiAffinity.mode "required" }}
          requiredDuringSchedulingIgnoredDuringExecution:
            - {{ toJson $term }}
          {{- else }}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm: {{ toJson $term }}
          {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: ratchet
          image: {{ required "set image to one that was built from the project's Dockerfile" .Values.image | quote }}
          command:
            - sh
            - -c
            # Kubernetes turns $$ into $, and would otherwise try to expand each $(…).
            - {{ .Files.Get "files/start.sh" | replace "$" "$$" | toYaml | indent 12 | trim }}
          env:
            - name: POD_NAME
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            {{- range $name, $value := $variables }}
            - name: {{ $name }}
              value: {{ $value | quote }}
            {{- end }}
          ports:
            - { name: http, containerPort: 7401 }
            - { name: redis, containerPort: 6379 }
            - { name: peer, containerPort: 7501 }
          # A start may have to migrate the data, or wait for a cluster to join.
          startupProbe:
            httpGet: { path: /healthz, port: http, scheme: {{ $scheme }} }
            periodSeconds: 2
            failureThreshold: 900
          # Not /readyz: without a majority every node fails that, and restarts do not help.
          livenessProbe:
            httpGet: { path: /healthz, port: http, scheme: {{ $scheme }} }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http, scheme: {{ $scheme }} }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/ratchet }
            {{- if .Values.tlsSecret }}
            - { name: tls, mountPath: /etc/ratchet/tls, readOnly: true }
            {{- end }}
            {{- if .Values.usersSecret }}
            - { name: users, mountPath: /etc/ratchet/users, readOnly: true }
            {{- end }}
      {{- if or .Values.tlsSecret .Values.usersSecret }}
      volumes:
        {{- with .Values.tlsSecret }}
        - name: tls
          secret: { secretName: {{ quote . }}, defaultMode: 0440 }
        {{- end }}
        {{- with .Values.usersSecret }}
        - name: users
          secret: { secretName: {{ quote . }}, defaultMode: 0440 }
        {{- end }}
      {{- end }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.storage.size | quote }}
