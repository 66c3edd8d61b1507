# Each pod with `subdomain: members` is HOST.members. Nodes must find each other before any is ready.
apiVersion: v1
kind: Service
metadata:
  name: members
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/part-of: waterbear }
  ports:
    - { name: grpc, port: 7400 }
    - { name: metrics, port: 9464 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: repository
spec:
  # To change this, `invite` and `admit` or `revoke` the node too.
  replicas: 3
  serviceName: members
  # None is ready without a majority.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: &labels { waterbear/role: repository }
  template:
    metadata:
      labels: *labels
    spec:
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - { labelSelector: { matchLabels: *labels }, topologyKey: kubernetes.io/hostname }
      containers:
        - name: waterbear
          args: [serve, /keys, --data=/data, "--listen=0.0.0.0:7400", "--metrics=0.0.0.0:9464"]
          resources: { requests: { cpu: 250m, memory: 256Mi }, limits: { cpu: "2", memory: 2Gi } }
          volumeMounts: [{ name: data, mountPath: /data }]
      volumes:
        - { name: keys, secret: { secretName: repository, defaultMode: 0440 } }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 10Gi } } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: repository
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { waterbear/role: repository }
