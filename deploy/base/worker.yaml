apiVersion: apps/v1
kind: Deployment
metadata:
  name: ibr-worker
  labels: { app.kubernetes.io/name: ibr, app.kubernetes.io/component: worker }
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/name: ibr, app.kubernetes.io/component: worker }
  template:
    metadata:
      labels: { app.kubernetes.io/name: ibr, app.kubernetes.io/component: worker }
    spec:
      # On SIGTERM a worker hands its jobs back, which takes up to 8 s.
      terminationGracePeriodSeconds: 20
      containers:
        - name: worker
          image: ibr-service
          command: [ibr, worker]
          ports:
            - { name: probes, containerPort: 9000 }
          env:
            - { name: IBR_WORKER_HOST, value: 0.0.0.0 }
            - { name: IBR_WORKER_PORT, value: "9000" }
          startupProbe:
            httpGet: { path: /health, port: probes }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /health, port: probes }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            # One job of IBR_JOB_MEMORY_BYTES, a quick job beside it, and the worker itself.
            # The CPU limit sets a fit's threads.
            requests: { cpu: "2", memory: 6Gi }
            limits: { cpu: "2", memory: 6Gi }
          envFrom:
            - configMapRef: { name: ibr }
            - secretRef: { name: ibr }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: scratch, mountPath: /tmp }
      automountServiceAccountToken: false
      # A Service named ibr-... would otherwise add variables that start with IBR_.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      volumes:
        - name: scratch
          emptyDir: { sizeLimit: 4Gi }
