apiVersion: batch/v1
kind: Job
metadata:
  name: ibr-migration
  labels: { app.kubernetes.io/name: ibr, app.kubernetes.io/component: migration }
spec:
  backoffLimit: 6
  # A Job cannot be changed, so this one must be gone before the next release is applied.
  ttlSecondsAfterFinished: 600
  template:
    metadata:
      labels: { app.kubernetes.io/name: ibr, app.kubernetes.io/component: migration }
    spec:
      restartPolicy: Never
      containers:
        - name: migration
          image: ibr-service
          command: [ibr, migrate]
          resources:
            requests: { cpu: 100m, memory: 256Mi }
            limits: { cpu: "1", memory: 512Mi }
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
          emptyDir: { sizeLimit: 100Mi }
