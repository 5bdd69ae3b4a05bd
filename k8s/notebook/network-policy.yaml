# Only the cluster's own pods, KubeRay's operator, labelled clients and Prometheus may connect.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: distrare-notebook
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: distrare-notebook}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/part-of: distrare-notebook}
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/component: kuberay-operator}
      ports:
        - {protocol: TCP, port: 8265}
    - from:
        - podSelector:
            matchLabels: {distrare-client: "true"}
      ports:
        - {protocol: TCP, port: 8265}
        - {protocol: TCP, port: 10001}
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/name: prometheus}
      ports:
        - {protocol: TCP, port: 8080}
