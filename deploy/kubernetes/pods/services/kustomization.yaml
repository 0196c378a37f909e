apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: traforetto

resources:
  - namespace.yaml
  - ../../controller
  - worker.yaml
  - hub.yaml

configMapGenerator:
  - name: traforetto-controller
    files: [controller.toml]
  - name: traforetto-worker
    files: [worker.toml]
