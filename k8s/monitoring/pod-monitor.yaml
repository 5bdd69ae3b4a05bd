# One for each cluster, since Ray asks for its token on the metrics port too.
# kube-prometheus-stack reads only the monitors that bear its Helm release's name.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: distrare-job
  labels:
    release: prometheus
spec:
  selector:
    matchLabels: {app.kubernetes.io/part-of: distrare-job}
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
      authorization:
        credentials: {name: distrare-job, key: auth_token}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: distrare-notebook
  labels:
    release: prometheus
spec:
  selector:
    matchLabels: {app.kubernetes.io/part-of: distrare-notebook}
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
      authorization:
        credentials: {name: distrare-notebook, key: auth_token}
