apiVersion: v1
kind: Service
metadata:
  name: traforetto
spec:
  selector:
    app.kubernetes.io/name: traforetto-controller
  ports:
    - name: http
      port: 8080
      targetPort: http
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: traforetto-controller
spec:
  # Two controllers would each hand out the same room, so the old one ends before the new one starts.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: traforetto-controller
  template:
    metadata:
      labels:
        app.kubernetes.io/name: traforetto-controller
    spec:
      automountServiceAccountToken: false
      # Service links would set TRAFORETTO_PORT to a URL.
      enableServiceLinks: false
      containers:
        - name: controller
          image: traforetto
          args: [controller, --host=0.0.0.0, --port=8080, --config=/etc/traforetto/controller.toml]
          envFrom:
            - secretRef:
                name: traforetto
          ports:
            - name: http
              containerPort: 8080
          readinessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: http}
            initialDelaySeconds: 15
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            seccompProfile:
              type: RuntimeDefault
          volumeMounts:
            - {name: config, mountPath: /etc/traforetto, readOnly: true}
      volumes:
        - name: config
          configMap:
            name: traforetto-controller
