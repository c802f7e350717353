apiVersion: v1
kind: Service
metadata:
  name: ogam-serve
spec:
  selector: {app.kubernetes.io/name: ogam, app.kubernetes.io/component: serve}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ogam-serve
spec:
  replicas: 2  # each follows the store by itself
  selector:
    matchLabels: {app.kubernetes.io/name: ogam, app.kubernetes.io/component: serve}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ogam, app.kubernetes.io/component: serve}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8000"}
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
      # The store's volume can be shared only within one node. With an s3:// store, drop this and the volume.
      affinity:
        podAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: ogam, app.kubernetes.io/component: coordinator}
      containers:
        - name: serve
          image: ogam:0.4.0
          command: [ogam, serve, /data/hires.zarr, --http, "0.0.0.0:8000"]
          envFrom:
            - secretRef: {name: ogam-credentials, optional: true}
          ports:
            - {name: http, containerPort: 8000}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            - {name: store, mountPath: /data, readOnly: true}
      volumes:
        - name: scratch
          emptyDir: {sizeLimit: 1Gi}
        - name: store
          persistentVolumeClaim: {claimName: store-ogam-coordinator-0}
