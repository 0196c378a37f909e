# Each guest is a pod, and nothing is privileged. ./install applies this.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - sandboxes.yaml
  - services
