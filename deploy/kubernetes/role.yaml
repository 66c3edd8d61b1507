# A patch for each Deployment in roles.yaml.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  replicas: 1
  # One pod at a time has a member's host name.
  strategy: { type: Recreate }
  template:
    spec:
      subdomain: members
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: { matchLabels: { app.kubernetes.io/part-of: waterbear } }
          matchLabelKeys: [waterbear/role]
      containers:
        - name: waterbear
          args: [serve, /keys, --data=/data, "--listen=0.0.0.0:7400", "--metrics=0.0.0.0:9464"]
          resources: { requests: { cpu: 100m, memory: 128Mi }, limits: { cpu: "2", memory: 2Gi } }
          volumeMounts: [{ name: data, mountPath: /data }]
      volumes:
        - { name: data, emptyDir: { sizeLimit: 64Mi } }
