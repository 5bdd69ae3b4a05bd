# Keeps the run on a volume. Only the head writes it, so it need not be shared.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
  - claim.yaml
patches:
  - target: {kind: RayJob}
    patch: |
      - op: add
        path: /spec/rayClusterSpec/headGroupSpec/template/spec/volumes
        value:
          - name: runs
            persistentVolumeClaim: {claimName: distrare-runs}
      - op: add
        path: /spec/rayClusterSpec/headGroupSpec/template/spec/containers/0/volumeMounts
        value:
          - {name: runs, mountPath: /runs}
