apiVersion: v1
kind: Service
metadata:
  name: ogam-coordinator
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # its metrics matter most when it is not ready
  selector: {app.kubernetes.io/name: ogam, app.kubernetes.io/component: coordinator}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ogam-coordinator
spec:
  replicas: 1  # a store has one writer: a second would fence the first
  serviceName: ogam-coordinator
  podManagementPolicy: Parallel  # or a pod that is not ready could hold up the update that mends it
  selector:
    matchLabels: {app.kubernetes.io/name: ogam, app.kubernetes.io/component: coordinator}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ogam, app.kubernetes.io/component: coordinator}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # they would set OGAM_* variables, which ogam reads as options
      terminationGracePeriodSeconds: 60  # on SIGTERM it finishes the blocks in flight and commits
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: coordinator
          image: ogam:0.4.0
          command: [ogam, run, --http, "0.0.0.0:8080"]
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
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/ogam, readOnly: true}
            - {name: tls, mountPath: /etc/ogam-tls, readOnly: true}
            - {name: scratch, mountPath: /tmp}
            - {name: store, mountPath: /data}
      volumes:
        - name: config
          configMap: {name: ogam-config}
        - name: tls
          secret: {secretName: ogam-tls}
        - name: scratch
          emptyDir: {sizeLimit: 1Gi}
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
