# Two front ends, their database, and a Ray cluster that grows from no workers to 16 pods of 4.
# See docs/deployment.md.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: invgft
spec:
  rayVersion: "2.61.0"
  authOptions: { mode: token } # KubeRay puts a random token in the Secret "invgft"
  enableInTreeAutoscaling: true
  autoscalerOptions: { version: v2, idleTimeoutSeconds: 120 }
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"
      include-dashboard: "false"
      node-manager-port: "6380"
      object-store-memory: "100000000"
      resources: '"{\"TPU\": 0}"' # or Ray would ask a cloud metadata address for some
    template:
      spec:
        restartPolicy: Never
        containers:
          - name: head
            image: invgft
            env:
              - { name: RAY_USAGE_STATS_ENABLED, value: "0" }
              - { name: RAY_USAGE_STATS_REPORT_URL, value: disabled }
            ports: [{ name: gcs-server, containerPort: 6379 }]
            # KubeRay's own probes need Ray's dashboard, which the image does not have.
            readinessProbe: { tcpSocket: { port: 6380 } }
            livenessProbe: { tcpSocket: { port: 6380 }, initialDelaySeconds: 60 }
            resources: { limits: { cpu: "1", memory: 2Gi } }
            securityContext: &unprivileged
              runAsNonRoot: true
              allowPrivilegeEscalation: false
              capabilities: { drop: [ALL] }
            volumeMounts:
              - name: quiet
                mountPath: /home/invgft/ray_bootstrap_config.yaml
                subPath: ray_bootstrap_config.yaml
        volumes: [{ name: quiet, configMap: { name: invgft-quiet } }]
  workerGroupSpecs:
    - groupName: solvers
      replicas: 0
      minReplicas: 0
      maxReplicas: 16
      rayStartParams:
        node-manager-port: "6380"
        object-store-memory: "1000000000"
        resources: '"{\"TPU\": 0, \"invgft\": 1}"'
      template:
        spec:
          restartPolicy: Never
          securityContext: { fsGroup: 10001, fsGroupChangePolicy: OnRootMismatch }
          containers:
            - name: worker
              image: invgft
              env:
                # Keeps the memory of a finished chunk for the next, as `invgft node` does.
                - { name: RAY_free_objects_batch_size, value: "1" }
              envFrom: [{ secretRef: { name: invgft-storage } }]
              readinessProbe: { tcpSocket: { port: 6380 } }
              livenessProbe: { tcpSocket: { port: 6380 }, initialDelaySeconds: 60 }
              resources: { limits: { cpu: "4", memory: 8Gi } }
              securityContext: *unprivileged
              volumeMounts: [{ name: kernels, mountPath: /var/cache/invgft }]
          # Each new pod compiles the kernels. A claim that all pods can write would save that.
          volumes: [{ name: kernels, emptyDir: {} }]
---
# A head that finds this file in its home folder asks no cloud metadata address where it runs.
apiVersion: v1
kind: ConfigMap
metadata:
  name: invgft-quiet
data:
  ray_bootstrap_config.yaml: "{}"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: invgft-api
spec:
  replicas: 2
  strategy: { type: RollingUpdate, rollingUpdate: { maxUnavailable: 0 } }
  selector: { matchLabels: { app: invgft-api } }
  template:
    metadata: { labels: { app: invgft-api } }
    spec:
      terminationGracePeriodSeconds: 45 # longer than the unready and the drain seconds together
      automountServiceAccountToken: false
      securityContext: { fsGroup: 10001, fsGroupChangePolicy: OnRootMismatch }
      containers:
        - name: api
          image: invgft
          args: [serve, --ray-address, "invgft-head-svc:6379"]
          env:
            - { name: INVGFT_MIN_WORKERS, value: "0" }
            - { name: INVGFT_MAX_WORKERS, value: "64" }
            - { name: INVGFT_RAY_RESOURCE, value: invgft }
            - name: INVGFT_TOKEN
              valueFrom: { secretKeyRef: { name: invgft-api, key: token } }
            - { name: INVGFT_DATABASE_URL, value: "postgresql://invgft@invgft-postgres/invgft" }
            - name: PGPASSWORD
              valueFrom: { secretKeyRef: { name: invgft-api, key: database-password } }
            - name: RAY_AUTH_TOKEN
              valueFrom: { secretKeyRef: { name: invgft, key: auth_token } }
          envFrom: [{ secretRef: { name: invgft-storage } }]
          ports: [{ name: http, containerPort: 8000 }]
          startupProbe: { httpGet: { path: /healthz, port: http }, failureThreshold: 18 }
          livenessProbe: { httpGet: { path: /healthz, port: http }, timeoutSeconds: 5 }
          # Not /readyz, or no job could be followed while the autoscaler is still finding nodes.
          readinessProbe: { httpGet: { path: /healthz, port: http }, timeoutSeconds: 5 }
          resources: { limits: { cpu: "2", memory: 5Gi } }
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/invgft }
            - { name: shm, mountPath: /dev/shm }
      volumes:
        - { name: data, emptyDir: {} }
        - { name: shm, emptyDir: { medium: Memory, sizeLimit: 3Gi } }
---
apiVersion: v1
kind: Service
metadata:
  name: invgft-api
spec:
  selector: { app: invgft-api }
  ports: [{ name: http, port: 8000, targetPort: http }]
---
# One PostgreSQL, with no standby and no backup. A managed one can take its place.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: invgft-postgres
spec:
  serviceName: invgft-postgres
  selector: { matchLabels: { app: invgft-postgres } }
  template:
    metadata: { labels: { app: invgft-postgres } }
    spec:
      automountServiceAccountToken: false
      securityContext: { runAsUser: 999, fsGroup: 999, fsGroupChangePolicy: OnRootMismatch }
      containers:
        - name: postgres
          image: postgres:17
          env:
            - { name: PGDATA, value: /var/lib/postgresql/data/tables }
            - { name: POSTGRES_USER, value: invgft }
            - name: POSTGRES_PASSWORD
              valueFrom: { secretKeyRef: { name: invgft-api, key: database-password } }
          ports: [{ name: postgres, containerPort: 5432 }]
          readinessProbe: { exec: { command: [pg_isready, --host=127.0.0.1, --username=invgft] } }
          resources: { limits: { cpu: "2", memory: 2Gi } }
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts: [{ name: data, mountPath: /var/lib/postgresql/data }]
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 10Gi } }
---
apiVersion: v1
kind: Service
metadata:
  name: invgft-postgres
spec:
  selector: { app: invgft-postgres }
  ports: [{ name: postgres, port: 5432, targetPort: postgres }]
