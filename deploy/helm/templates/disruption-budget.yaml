apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "ratchet.name" . }}
  labels: {{- include "ratchet.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "ratchet.selector" . | nindent 6 }}
