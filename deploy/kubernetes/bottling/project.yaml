# Applies the ConfigMap whenever it changes. It is ready once the latest version has been applied.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: bottling-project
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: &labels { waterbear/role: project }
  template:
    metadata:
      labels: *labels
    spec:
      containers:
        - name: waterbear
          args: [apply, /project, --watch, --plant=bottling, "--metrics=0.0.0.0:9464"]
          env: [{ name: WATERBEAR_CONFIG, value: /keys/client.toml }]
          resources: { requests: { cpu: 10m, memory: 32Mi }, limits: { cpu: "1", memory: 1Gi } }
          volumeMounts: [{ name: project, mountPath: /project, readOnly: true }]
      volumes:
        - { name: keys, secret: { secretName: bottling-project, defaultMode: 0440 } }
        - { name: project, configMap: { name: bottling-project } }
