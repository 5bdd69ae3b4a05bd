# Only the job's own pods, and KubeRay's operator on the dashboard's port, may connect.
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
