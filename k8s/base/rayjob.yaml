apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: distrare-job
spec:
  # Each retry gets a new cluster, and the same command resumes from --out.
  entrypoint: >-
    python -m distrare estimate examples/bridge_grid.py --above 6 --rel-error 0.01
    --progress --out /runs/bridge-grid
  backoffLimit: 5
  # The job starts only when every worker is ready. Missing this deadline is retried.
  preRunningDeadlineSeconds: 1800
  # A failed submitter is retried. A second one would wait for a lost head until KubeRay gives up.
  submitterConfig:
    backoffLimit: 0
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 300
  runtimeEnvYAML: |
    env_vars:
      DISTRARE_WAIT_SECONDS: "900"
  submitterPodTemplate:
    metadata: &labelled
      labels:
        app.kubernetes.io/part-of: distrare-job
    spec:
      restartPolicy: Never
      terminationGracePeriodSeconds: 5
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: submitter
          image: distrare
          securityContext: &container-security
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          # After 300 s with no answer from the head, KubeRay ends the job and never retries it.
          # This fails the submitter sooner, even if its connection just hangs.
          livenessProbe:
            exec:
              command:
                - python
                - -c
                - |
                  import os, urllib.request
                  head = os.environ["RAY_DASHBOARD_ADDRESS"]
                  urllib.request.urlopen(f"http://{head}/api/gcs_healthz", timeout=5)
            periodSeconds: 10
            timeoutSeconds: 10
            failureThreshold: 9
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {cpu: 500m, memory: 512Mi}
  rayClusterSpec:
    rayVersion: 2.61.0
    authOptions:
      mode: token
    headGroupSpec:
      # The head holds the coordinator and takes no workers. Keep it off spot nodes.
      rayStartParams:
        num-cpus: "0"
      template:
        metadata: *labelled
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          containers:
            - name: head
              image: distrare
              securityContext: *container-security
              ports:
                - {name: gcs-server, containerPort: 6379}
                - {name: dashboard, containerPort: 8265}
                - {name: metrics, containerPort: 8080}
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
    workerGroupSpecs:
      - groupName: workers
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          metadata: *labelled
          spec:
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
