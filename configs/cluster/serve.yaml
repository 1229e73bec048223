# serve deploy configs/cluster/serve.yaml --address http://HEAD:8265
# The nodes need VISTA installed. To guard scoring, set VISTA_API_KEY in their environment.
http_options:
  host: 127.0.0.1
  port: 8000
applications:
  - name: vista
    import_path: vista:serve_app
    route_prefix: /
    args:
      workspace: s3://my-bucket/ws
      set:
        - serve.replicas=1
