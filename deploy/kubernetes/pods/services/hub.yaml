apiVersion: v1
kind: Service
metadata:
  name: traforetto-hub
spec:
  selector:
    app.kubernetes.io/name: traforetto-hub
  ports:
    - name: http
      port: 8082
      targetPort: http
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: traforetto-hub
spec:
  serviceName: traforetto-hub
  # More than one takes TRAFORETTO_DATABASE_URL in the secret.
  replicas: 1
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: traforetto-hub
  template:
    metadata:
      labels:
        app.kubernetes.io/name: traforetto-hub
    spec:
      automountServiceAccountToken: false
      # Service links would set TRAFORETTO_PORT to a URL.
      enableServiceLinks: false
      securityContext:
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: hub
          image: traforetto
          args:
            - hub
            - --controller=http://traforetto.traforetto.svc:8080
            - --host=0.0.0.0
            - --port=8082
            - --state-dir=/var/lib/traforetto/hub
          envFrom:
            - secretRef:
                name: traforetto
          ports:
            - name: http
              containerPort: 8082
          startupProbe:
            tcpSocket: {port: http}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            tcpSocket: {port: http}
            failureThreshold: 6
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: state, mountPath: /var/lib/traforetto}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
