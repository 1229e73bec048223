# Checked against KubeRay 1.7.0's schemas. It has not run on Kubernetes.
# Build the image from the Dockerfile. The secret `vista` holds the AWS variables and VISTA_API_KEY.
apiVersion: ray.io/v1
kind: RayService
metadata:
  name: vista
spec:
  serveConfigV2: |
    http_options:
      host: 0.0.0.0
      port: 8000
    applications:
      - name: vista
        import_path: vista:serve_app
        route_prefix: /
        args:
          workspace: s3://my-bucket/ws
          set:
            - serve.replicas=4
  rayClusterConfig:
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
                # Summaries are mapped from a copy in /tmp. Allow for two snapshots and their models,
                # which a swap holds at once, and 10Gi for Ray's logs: see docs/performance.md.
                resources:
                  requests: {cpu: "2", memory: 8Gi, ephemeral-storage: 50Gi}
                  limits: {cpu: "2", memory: 8Gi, ephemeral-storage: 50Gi}
                volumeMounts:
                  - name: scratch
                    mountPath: /tmp
            volumes:
              - name: scratch
                emptyDir: {}
