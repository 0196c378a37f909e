apiVersion: v1
kind: Namespace
metadata:
  name: traforetto
  labels:
    pod-security.kubernetes.io/enforce: restricted
