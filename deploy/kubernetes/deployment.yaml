apiVersion: apps/v1
kind: Deployment
metadata:
  name: respack
spec:
  replicas: 2
  selector:
    matchLabels: { app: respack }
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  template:
    metadata:
      labels: { app: respack }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      # The drain delay, the drain timeout, and 6 s for the shutdown hooks must fit in here.
      terminationGracePeriodSeconds: 35
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: respack
          image: respack:0.3.0 # Your own image, in your registry.
          ports:
            - { name: resp, containerPort: 7777 }
            - { name: metrics, containerPort: 9464 }
          env:
            - { name: RESPACK_WORKERS, value: "2" }
            # This pod has no CPU limit, so the default would count all the node's cores. Each thread loads the whole app.
            - { name: RESPACK_OFFLOAD_THREADS, value: "1" }
            # New connections keep coming until every node has dropped this pod from the Service.
            - { name: RESPACK_DRAIN_DELAY, value: 5s }
            - { name: RESPACK_DRAIN_TIMEOUT, value: 20s }
            - { name: NODE_OPTIONS, value: --max-old-space-size=512 }
          resources:
            requests: { cpu: "2", memory: 512Mi }
            limits: { memory: 2Gi }
          startupProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 10
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: compiled, mountPath: /app/node_modules/.cache }
      volumes:
        - { name: compiled, emptyDir: {} }
