# Only the job's own pods, KubeRay's operator and Prometheus may connect.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: distrare-job
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: distrare-job}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/part-of: distrare-job}
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/component: kuberay-operator}
      ports:
        - {protocol: TCP, port: 8265}
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/name: prometheus}
      ports:
        - {protocol: TCP, port: 8080}
