apiVersion: apps/v1
kind: Deployment
metadata:
  name: console
spec:
  # Sessions are in its memory.
  replicas: 1
  selector:
    matchLabels: &labels { waterbear/role: console }
  template:
    metadata:
      labels: *labels
    spec:
      containers:
        - name: waterbear
          # The --url is that of `kubectl port-forward`. Behind an Ingress, give that one's.
          args: [console, --no-link, "--listen=0.0.0.0:8080", "--url=http://127.0.0.1:8080", "--metrics=0.0.0.0:9464"]
          env: [{ name: WATERBEAR_CONFIG, value: /keys/client.toml }]
          ports: [{ name: http, containerPort: 8080 }]
          resources: { requests: { cpu: 50m, memory: 64Mi }, limits: { cpu: "1", memory: 1Gi } }
      volumes:
        - { name: keys, secret: { secretName: console, defaultMode: 0440 } }
---
apiVersion: v1
kind: Service
metadata:
  name: console
spec:
  selector: { waterbear/role: console }
  ports: [{ name: http, port: 8080 }]
