# For clients outside the cluster: each worker takes port 8081 of its node, and the controller 30080 of all.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - ../base

patches:
  - target: {kind: Service, name: traforetto}
    patch: |
      - {op: add, path: /spec/type, value: NodePort}
      - {op: add, path: /spec/ports/0/nodePort, value: 30080}
  - target: {kind: StatefulSet, name: traforetto-worker}
    # By position, since a merge would move the variable ahead of the one that it refers to.
    patch: |
      - {op: add, path: /spec/template/spec/containers/0/ports/0/hostPort, value: 8081}
      - {op: test, path: /spec/template/spec/containers/0/env/3/name, value: TRAFORETTO_ADVERTISE_URL}
      - {op: replace, path: /spec/template/spec/containers/0/env/3/value, value: "http://$(NODE_IP):8081"}
