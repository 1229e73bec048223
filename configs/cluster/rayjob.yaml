# Checked against KubeRay 1.7.0's schemas. It has not run on Kubernetes.
# Build the image from the Dockerfile. The secret `vista` holds the AWS variables.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: vista-run
spec:
  entrypoint: vista run s3://my-bucket/logs -w s3://my-bucket/ws --set train.workers=2
  shutdownAfterJobFinishes: true
  # A retry resumes training from its last checkpoint.
  backoffLimit: 2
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
