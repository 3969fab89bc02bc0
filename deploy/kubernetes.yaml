# Two servers on PostgreSQL. deploy/README.md says what to create first.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: allocator
  labels: &labels
    app.kubernetes.io/name: allocator
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      # Otherwise Kubernetes sets variables named ALLOCATOR_*, for the Service below.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # The drain, and the 20 seconds that a server then allows itself.
      terminationGracePeriodSeconds: 35
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      containers:
        - name: allocator
          image: registry.example/allocator:VERSION
          args: [serve]
          env:
            - name: ALLOCATOR_DATABASE
              valueFrom:
                secretKeyRef: { name: allocator, key: database }
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: { name: allocator, key: password }
            # Traffic keeps coming for some seconds after SIGTERM.
            - name: ALLOCATOR_DRAIN_SECONDS
              value: "10"
          ports:
            - { name: grpc, containerPort: 50051 }
            - { name: http, containerPort: 8080 }
          # A server listens once any migration is over, which gets ten minutes here.
          startupProbe:
            httpGet: { path: /livez, port: http }
            periodSeconds: 2
            failureThreshold: 300
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 5
          # Not /readyz: a restart does not mend a database, and a server recovers by itself.
          livenessProbe:
            httpGet: { path: /livez, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: { cpu: "1", memory: 512Mi }
            limits: { memory: 1536Mi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: allocator
spec:
  selector:
    app.kubernetes.io/name: allocator
  ports:
    - { name: grpc, port: 50051, targetPort: grpc, appProtocol: kubernetes.io/h2c }
    - { name: http, port: 8080, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: allocator
spec:
  maxUnavailable: 1
  # While the database is down no server is ready, and nodes must still be able to drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: allocator
