# Checked against KubeRay 1.7.0's schemas. It has not run on Kubernetes.
# Build the image from the Dockerfile. The secret `vista` holds the AWS variables.
# RayCronJob is alpha, behind the operator's RayCronJob feature gate. It has no concurrency policy:
# the workspace's lease keeps rounds apart, and the deadline keeps waiting ones from piling up.
apiVersion: ray.io/v1
kind: RayCronJob
metadata:
  name: vista-refresh
spec:
  schedule: "0 */2 * * *"
  jobTemplate:
    entrypoint: vista summarize -w s3://my-bucket/ws --once
    shutdownAfterJobFinishes: true
    backoffLimit: 2
    activeDeadlineSeconds: 14400
    rayClusterSpec:
      rayVersion: 2.61.0
      authOptions:
        mode: token
      headGroupSpec:
        rayStartParams:
          num-cpus: "0"
        template:
          spec:
            containers:
              - name: head
                image: vista:0.3.0
                envFrom:
                  - secretRef:
                      name: vista
                resources:
                  requests: {cpu: "2", memory: 8Gi}
                  limits: {cpu: "2", memory: 8Gi}
      workerGroupSpecs:
        - groupName: workers
          replicas: 2
          minReplicas: 2
          maxReplicas: 2
          rayStartParams: {}
          template:
            spec:
              containers:
                - name: worker
                  image: vista:0.3.0
                  envFrom:
                    - secretRef:
                        name: vista
                  resources:
                    requests: {cpu: "8", memory: 16Gi}
                    limits: {cpu: "8", memory: 16Gi}
