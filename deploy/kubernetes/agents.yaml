# Each pod runs one shard of the stations. To add pods, raise `replicas` and the count in CELLCACHE_SHARD together,
# and give each new pod its way in from outside, in users.yaml. To remove pods, follow docs/how-to/deploy.md.
# The pod-index label needs Kubernetes 1.28 or later.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cellcache-agent
spec:
  replicas: 4
  serviceName: cellcache-agent
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: cellcache-agent}
  template:
    metadata:
      labels: {app: cellcache-agent}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false  # they would set CELLCACHE_* variables
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, fsGroupChangePolicy: OnRootMismatch}
      terminationGracePeriodSeconds: 40  # the notice below, 30 s for responses to finish, and 5 s to spare
      containers:
        - name: agent
          image: cellcache-agent:0.1.0
          args: [agent, --state, /state, --coordinator-url, "http://cellcache-coordinator:8000"]
          envFrom:
            - configMapRef: {name: cellcache}
          env:
            - name: INDEX
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}
            - {name: CELLCACHE_SHARD, value: $(INDEX)/4}
            - {name: CELLCACHE_ADVERTISE_URL, value: "http://cellcache-agent-$(INDEX).cellcache-agent:8000"}
            - {name: CELLCACHE_PUBLIC_URL, value: "http://agent-$(INDEX).cache.example.net"}
            # The Ingress takes a moment to learn that a pod is stopping.
            - {name: CELLCACHE_STOP_NOTICE, value: "5"}
          ports:
            - {name: http, containerPort: 8000}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
          # Not /readyz: a drained pod would hold up every rollout, and its users have no other pod to go to.
          readinessProbe:
            httpGet: {path: /readyz/process, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 500m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /state}
            - {name: secrets, mountPath: /secrets, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: secrets
          secret: {secretName: cellcache-agent}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: cellcache-agent
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: cellcache-agent}
  ports:
    - {name: http, port: 8000, targetPort: http}
