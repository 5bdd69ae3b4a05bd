# Keeps the run on S3. Name your bucket below, and create the secret distrare-s3 with
# AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_DEFAULT_REGION. Only the head gets it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
patches:
  - target: {kind: RayJob}
    patch: |
      - op: replace
        path: /spec/entrypoint
        value: >-
          python -m distrare estimate examples/bridge_grid.py --above 6 --rel-error 0.01
          --progress --out s3://your-bucket/bridge-grid
      - op: add
        path: /spec/rayClusterSpec/headGroupSpec/template/spec/containers/0/envFrom
        value:
          - secretRef: {name: distrare-s3}
