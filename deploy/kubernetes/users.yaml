# How users reach the agents. A station lives in one pod, so each pod has a host name of its own.
# Put your domain here and in CELLCACHE_PUBLIC_URL, in agents.yaml.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: cellcache-agents
spec:
  rules:
    - host: agent-0.cache.example.net
      http:
        paths:
          - {path: /v1/stations/, pathType: Prefix, backend: {service: {name: cellcache-agent-0, port: {name: http}}}}
    - host: agent-1.cache.example.net
      http:
        paths:
          - {path: /v1/stations/, pathType: Prefix, backend: {service: {name: cellcache-agent-1, port: {name: http}}}}
    - host: agent-2.cache.example.net
      http:
        paths:
          - {path: /v1/stations/, pathType: Prefix, backend: {service: {name: cellcache-agent-2, port: {name: http}}}}
    - host: agent-3.cache.example.net
      http:
        paths:
          - {path: /v1/stations/, pathType: Prefix, backend: {service: {name: cellcache-agent-3, port: {name: http}}}}
---
apiVersion: v1
kind: Service
metadata: {name: cellcache-agent-0}
spec:
  selector: {statefulset.kubernetes.io/pod-name: cellcache-agent-0}
  ports: [{name: http, port: 8000, targetPort: http}]
---
apiVersion: v1
kind: Service
metadata: {name: cellcache-agent-1}
spec:
  selector: {statefulset.kubernetes.io/pod-name: cellcache-agent-1}
  ports: [{name: http, port: 8000, targetPort: http}]
---
apiVersion: v1
kind: Service
metadata: {name: cellcache-agent-2}
spec:
  selector: {statefulset.kubernetes.io/pod-name: cellcache-agent-2}
  ports: [{name: http, port: 8000, targetPort: http}]
---
apiVersion: v1
kind: Service
metadata: {name: cellcache-agent-3}
spec:
  selector: {statefulset.kubernetes.io/pod-name: cellcache-agent-3}
  ports: [{name: http, port: 8000, targetPort: http}]
