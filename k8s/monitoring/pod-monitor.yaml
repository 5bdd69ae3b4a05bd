apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: distrare
  labels:
    # kube-prometheus-stack reads only the monitors that bear its Helm release's name.
    release: prometheus
spec:
  selector:
    matchExpressions:
      - key: app.kubernetes.io/part-of
        operator: In
        values: [distrare-job, distrare-notebook]
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
