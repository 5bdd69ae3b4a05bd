apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: distrare-notebook
spec:
  rayVersion: 2.61.0
  authOptions:
    mode: token
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2
    idleTimeoutSeconds: 120
    securityContext: &container-security
      allowPrivilegeEscalation: false
      capabilities: {drop: [ALL]}
    resources:
      requests: {cpu: 500m, memory: 512Mi}
      limits: {cpu: 500m, memory: 512Mi}
  headGroupSpec:
    # The head holds the coordinators and the results of submitted runs. Keep it off spot nodes.
    rayStartParams:
      num-cpus: "0"
    template:
      metadata: &labelled
        labels:
          app.kubernetes.io/part-of: distrare-notebook
      spec:
        restartPolicy: Never
        securityContext: &pod-security
          runAsNonRoot: true
          runAsUser: 1000
          runAsGroup: 1000
          seccompProfile: {type: RuntimeDefault}
        containers:
          - name: head
            image: distrare
            securityContext: *container-security
            env:
              - {name: DISTRARE_WAIT_SECONDS, value: "900"}
              # Without this, some Ray Client connections die or hang.
              - {name: GRPC_ENABLE_FORK_SUPPORT, value: "0"}
            envFrom:
              - secretRef: {name: distrare-s3, optional: true}
            ports:
              - {name: gcs-server, containerPort: 6379}
              - {name: dashboard, containerPort: 8265}
              - {name: client, containerPort: 10001}
              - {name: metrics, containerPort: 8080}
            resources:
              requests: {cpu: "2", memory: 8Gi}
              limits: {cpu: "2", memory: 8Gi}
  workerGroupSpecs:
    - groupName: workers
      replicas: 0
      minReplicas: 0
      maxReplicas: 25
      rayStartParams: {}
      template:
        metadata: *labelled
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext: *pod-security
          containers:
            - name: worker
              image: distrare
              securityContext: *container-security
              ports:
                - {name: metrics, containerPort: 8080}
              resources:
                requests: {cpu: "4", memory: 4Gi}
                limits: {cpu: "4", memory: 4Gi}
