apiVersion: v1
kind: Service
metadata:
  name: ogam-scheduler
spec:
  selector: {app.kubernetes.io/name: ogam, app.kubernetes.io/component: scheduler}
  ports:
    - {name: dask, port: 8786, targetPort: dask}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ogam-scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}  # two schedulers would split the workers between them
  selector:
    matchLabels: {app.kubernetes.io/name: ogam, app.kubernetes.io/component: scheduler}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ogam, app.kubernetes.io/component: scheduler}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # they would set OGAM_* variables, which ogam reads as options
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: ogam:0.4.0
          command: [ogam, scheduler, --host, 0.0.0.0, --port, "8786", --health, "0.0.0.0:8080"]
          env:
            - {name: OGAM_CONFIG, value: /etc/ogam/ogam.toml}
          ports:
            - {name: dask, containerPort: 8786}
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /health, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/ogam, readOnly: true}
            - {name: tls, mountPath: /etc/ogam-tls, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: ogam-config}
        - name: tls
          secret: {secretName: ogam-tls}
        - name: scratch
          emptyDir: {sizeLimit: 1Gi}
