# A batch job. Apply one of ../overlays, which give it somewhere to keep its output.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - rayjob.yaml
  - network-policy.yaml
images:
  - name: distrare
    newName: registry.example.com/distrare
    newTag: 0.1.0
