apiVersion: apps/v1
kind: Deployment
metadata:
  name: ibr-api
  labels: { app.kubernetes.io/name: ibr, app.kubernetes.io/component: api }
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app.kubernetes.io/name: ibr, app.kubernetes.io/component: api }
  template:
    metadata:
      labels: { app.kubernetes.io/name: ibr, app.kubernetes.io/component: api }
    spec:
      # The drain, then the grace period, and a few seconds for the last answers to leave.
      terminationGracePeriodSeconds: 50
      containers:
        - name: api
          image: ibr-service
          command: [ibr, serve, --host, 0.0.0.0, --port, "8000", --no-worker]
          ports:
            - { name: http, containerPort: 8000 }
          env:
            # Longer than a load balancer takes to learn that a pod is going.
            - { name: IBR_DRAIN_SECONDS, value: "10" }
            - { name: IBR_GRACE_SECONDS, value: "30" }
          startupProbe:
            httpGet: { path: /health, port: http }
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: { path: /ready, port: http }
            periodSeconds: 3
            timeoutSeconds: 3
            failureThreshold: 2
          # Not /ready, because a restart does not mend the database.
          livenessProbe:
            httpGet: { path: /health, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            # The limit holds the model cache, the requests' bodies and the reading of a large file.
            requests: { cpu: "1", memory: 2Gi }
            limits: { cpu: "2", memory: 4Gi }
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
          emptyDir: { sizeLimit: 16Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: ibr-api
  labels: { app.kubernetes.io/name: ibr, app.kubernetes.io/component: api }
spec:
  selector: { app.kubernetes.io/name: ibr, app.kubernetes.io/component: api }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ibr-api
  labels: { app.kubernetes.io/name: ibr, app.kubernetes.io/component: api }
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: ibr, app.kubernetes.io/component: api }
