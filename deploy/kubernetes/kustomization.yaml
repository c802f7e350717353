# Edit ogam.toml and the image, create the secrets (docs/operations.md), then: kubectl apply -k .
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ogam
resources:
  - scheduler.yaml
  - worker.yaml
  - coordinator.yaml
  - serve.yaml
  - score.yaml
  - network-policy.yaml
configMapGenerator:
  - name: ogam-config
    files:
      - ogam.toml
images:
  - name: ogam
    newName: registry.example.com/ogam
    newTag: 0.4.0
