# An overlay names the image, and adds the Secret `ibr`. docs/kubernetes.md has the steps.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - migration.yaml
  - api.yaml
  - worker.yaml
configMapGenerator:
  - name: ibr
    literals:
      # The API refuses a fit by this figure, and a worker stops one by it, so they share it.
      # 4 GiB, within the workers' limit.
      - IBR_JOB_MEMORY_BYTES=4294967296
      - IBR_LOG_FORMAT=json
