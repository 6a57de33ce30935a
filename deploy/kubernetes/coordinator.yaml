# Two coordinators on one Redis. Either answers, and one at a time does the background work.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: cellcache-coordinator
spec:
  replicas: 2
  selector:
    matchLabels: {app: cellcache-coordinator}
  template:
    metadata:
      labels: {app: cellcache-coordinator}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # they would set CELLCACHE_* variables
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: cellcache-coordinator}
      containers:
        - name: coordinator
          image: cellcache:0.1.0
          args: [coordinator, --token, "@/secrets/token"]
          envFrom:
            - configMapRef: {name: cellcache}
          ports:
            - {name: http, containerPort: 8000}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
          # Not /readyz: with Redis away, the dashboard should still be there to say so.
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /secrets, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: secrets
          secret: {secretName: cellcache}
        - name: tmp
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: cellcache-coordinator
spec:
  selector: {app: cellcache-coordinator}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cellcache-coordinator
spec:
  minAvailable: 1
  selector:
    matchLabels: {app: cellcache-coordinator}
