apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: traforetto

resources:
  - namespace.yaml
  - ../controller
  - worker.yaml

# Build the Dockerfile, push it, and put its name here.
images:
  - name: traforetto
    newName: traforetto
    newTag: 0.1.0

configMapGenerator:
  - name: traforetto-controller
    files: [controller.toml]

# Make it with: echo "TRAFORETTO_JWT_SECRET=$(openssl rand -hex 32)" > secret.env
secretGenerator:
  - name: traforetto
    envs: [secret.env]
    # One name for good, so that a worker pod that is recreated later always finds it.
    options:
      disableNameSuffixHash: true
