# Whoever reaches Dask's ports can run code there, so only the pods that learn may.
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
            matchExpressions:
              - {key: app.kubernetes.io/component, operator: In, values: [coordinator, scheduler, worker]}
      ports:
        - {port: 8786}
        - {port: 8788}
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - {port: 8080}
        - {port: 8000}
    # `ogam serve` has no authentication. Label the pods that may ask it, in any namespace.
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {ogam-client: "true"}
      ports:
        - {port: 8000}
---
# The scheduler and the workers need only each other.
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
