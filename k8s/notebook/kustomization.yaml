# A cluster for notebooks, which has no workers until a run asks for them.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - raycluster.yaml
  - network-policy.yaml
images:
  - name: distrare
    newName: registry.example.com/distrare
    newTag: 0.1.0
