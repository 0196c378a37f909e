apiVersion: v1
kind: ServiceAccount
metadata:
  name: traforetto-worker
---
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
  # Guests are pods of their own, so they and their commands go on while a worker is replaced.
  replicas: 1
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: traforetto-worker
  template:
    metadata:
      labels:
        app.kubernetes.io/name: traforetto-worker
    spec:
      serviceAccountName: traforetto-worker
      # Service links would set TRAFORETTO_PORT to a URL.
      enableServiceLinks: false
      securityContext:
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      terminationGracePeriodSeconds: 90
      containers:
        - name: worker
          image: traforetto
          args:
            - worker
            - --controller=http://traforetto:8080
            - --host=0.0.0.0
            - --port=8081
            - --state-dir=/var/lib/traforetto/worker
            - --config=/etc/traforetto/worker.toml
          envFrom:
            - secretRef:
                name: traforetto
          env:
            - name: TRAFORETTO_HOSTNAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: TRAFORETTO_ADVERTISE_URL
              value: http://$(TRAFORETTO_HOSTNAME).traforetto-worker.traforetto.svc:8081
          ports:
            - name: http
              containerPort: 8081
          startupProbe:
            tcpSocket: {port: http}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          # Not /health: it fails while the API server is away, which a restart does not cure.
          livenessProbe:
            tcpSocket: {port: http}
            failureThreshold: 6
          resources:
            requests: {cpu: 250m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: state, mountPath: /var/lib/traforetto}
            - {name: tmp, mountPath: /tmp}
            - {name: config, mountPath: /etc/traforetto, readOnly: true}
      volumes:
        - name: tmp
          emptyDir: {}
        - name: config
          configMap:
            name: traforetto-worker
  volumeClaimTemplates:
    # It holds commands' output, and the files of stopped sandboxes.
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
