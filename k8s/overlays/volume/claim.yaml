apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: distrare-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
