apiVersion: v1
kind: Service
metadata:
  name: respack
spec:
  selector: { app: respack }
  ports:
    - { name: resp, port: 7777, targetPort: resp }
---
# The name of a headless Service lists every ready pod, and our client spreads its calls over them all.
apiVersion: v1
kind: Service
metadata:
  name: respack-pods
spec:
  clusterIP: None
  selector: { app: respack }
  ports:
    - { name: resp, port: 7777, targetPort: resp }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: respack
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: respack }
