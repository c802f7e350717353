# Whoever reaches Dask's ports can run code there, so only ogam's own pods may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ogam-ingress
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ogam}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: ogam}
      ports:
        - {port: 8786}
        - {port: 8788}
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - {port: 8080}
---
# The scheduler and the workers need only each other. The coordinator alone reaches Kafka and the store.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ogam-dask-egress
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ogam}
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [scheduler, worker]}
  policyTypes: [Egress]
  egress:
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: ogam}
      ports:
        - {port: 8786}
        - {port: 8788}
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
