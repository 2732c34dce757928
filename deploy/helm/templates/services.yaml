# For clients: leads to the pods that are ready.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "ratchet.name" . }}
  labels: {{- include "ratchet.labels" . | nindent 4 }}
spec:
  selector: {{- include "ratchet.selector" . | nindent 4 }}
  ports:
    - { name: http, port: 7401, targetPort: http }
    - { name: redis, port: 6379, targetPort: redis }
---
# Gives each pod its name. Nodes must find each other in order to become ready.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "ratchet.name" . }}-peers
  labels: {{- include "ratchet.labels" . | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "ratchet.selector" . | nindent 4 }}
  ports:
    - { name: http, port: 7401, targetPort: http }
    - { name: peer, port: 7501, targetPort: peer }
