apiVersion: v1
kind: Service
metadata:
  name: traforetto-worker
spec:
  clusterIP: None
  # A worker registers before its first probe, and one with a full disk must still take deletes.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: traforetto-worker
  ports:
    - name: http
      port: 8081
      targetPort: http
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: traforetto-worker
spec:
  serviceName: traforetto-worker
  replicas: 2
  podManagementPolicy: Parallel
  # Replacing a pod ends its guests' processes, so the operator drains each and then deletes it.
  updateStrategy:
    type: OnDelete
  selector:
    matchLabels:
      app.kubernetes.io/name: traforetto-worker
  template:
    metadata:
      labels:
        app.kubernetes.io/name: traforetto-worker
      annotations:
        cluster-autoscaler.kubernetes.io/safe-to-evict: "false"
    spec:
      automountServiceAccountToken: false
      # Service links would set TRAFORETTO_PORT to a URL.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 90
      containers:
        - name: worker
          image: traforetto
          args:
            - worker
            - --controller=http://traforetto:8080
            - --host=0.0.0.0
            - --port=8081
            - --state-dir=/var/lib/traforetto
          envFrom:
            - secretRef:
                name: traforetto
          env:
            - name: TRAFORETTO_HOSTNAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - name: NODE_IP
              valueFrom:
                fieldRef: {fieldPath: status.hostIP}
            - name: TRAFORETTO_ADVERTISE_URL
              value: http://$(TRAFORETTO_HOSTNAME).traforetto-worker.$(POD_NAMESPACE).svc:8081
            - name: TRAFORETTO_CPU_CORES
              valueFrom:
                resourceFieldRef: {resource: requests.cpu}
            # Less than the limit below, which has to hold the worker too.
            - name: TRAFORETTO_MEMORY_MIB
              value: "7168"
          ports:
            - name: http
              containerPort: 8081
          startupProbe:
            tcpSocket: {port: http}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /health, port: http}
            timeoutSeconds: 5
          # Not /health: it fails on a full disk, which a restart does not cure.
          livenessProbe:
            tcpSocket: {port: http}
            failureThreshold: 6
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {memory: 8Gi}
          # Guests need user namespaces and mounts. They run as an unprivileged user.
          securityContext:
            privileged: true
            runAsUser: 0
          volumeMounts:
            - {name: state, mountPath: /var/lib/traforetto}
  volumeClaimTemplates:
    # It holds the guests' overlays, so it must be ext4 or xfs, and not NFS.
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
