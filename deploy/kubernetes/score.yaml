apiVersion: apps/v1
kind: Deployment
metadata:
  name: ogam-score
spec:
  replicas: 2  # they share the topic's partitions
  selector:
    matchLabels: {app.kubernetes.io/name: ogam, app.kubernetes.io/component: score}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ogam, app.kubernetes.io/component: score}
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
      # The store's volume can be shared only within one node. With an s3:// store, drop this and the volume.
      affinity:
        podAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: ogam, app.kubernetes.io/component: coordinator}
      containers:
        - name: score
          image: ogam:0.4.0
          command:
            - ogam
            - score
            - /data/hires.zarr
            - kafka://kafka.kafka.svc:9092/hires
            - --to=kafka://kafka.kafka.svc:9092/hires-scores
            - --http=0.0.0.0:8080
          env:
            - {name: OGAM_CONFIG, value: /etc/ogam/ogam.toml}
          envFrom:
            - secretRef: {name: ogam-credentials, optional: true}
          ports:
            - {name: http, containerPort: 8080}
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
            - {name: config, mountPath: /etc/ogam, readOnly: true}
            - {name: scratch, mountPath: /tmp}
            - {name: store, mountPath: /data, readOnly: true}
      volumes:
        - name: config
          configMap: {name: ogam-config}
        - name: scratch
          emptyDir: {sizeLimit: 1Gi}
        - name: store
          persistentVolumeClaim: {claimName: store-ogam-coordinator-0}
