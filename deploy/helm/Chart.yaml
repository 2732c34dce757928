apiVersion: v2
name: ratchet
description: A replicated key-value store that speaks Redis, and whose reads never go backward
type: application
version: 0.1.1
appVersion: 0.1.1
kubeVersion: ">= 1.25.0-0"
