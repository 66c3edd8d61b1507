# One for each device, on the node that has its label. agent.yaml has the rest.
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: bottling-filler }
spec:
  selector: { matchLabels: { waterbear/device: filler } }
  template:
    metadata: { labels: { waterbear/device: filler } }
    spec:
      nodeSelector: { waterbear/device: bottling-filler }
      volumes: [{ name: keys, secret: { secretName: bottling-filler, defaultMode: 0440 } }]
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: bottling-packer }
spec:
  selector: { matchLabels: { waterbear/device: packer } }
  template:
    metadata: { labels: { waterbear/device: packer } }
    spec:
      nodeSelector: { waterbear/device: bottling-packer }
      volumes: [{ name: keys, secret: { secretName: bottling-packer, defaultMode: 0440 } }]
---
# No eviction stops a device. Delete its pod when the plant can do without it.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: bottling-agents }
spec:
  maxUnavailable: 0
  selector: { matchLabels: { waterbear/role: agent } }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: bottling-links }
spec:
  podSelector: { matchLabels: { waterbear/role: agent } }
  policyTypes: [Ingress, Egress]
  ingress:
    - { from: [{ podSelector: { matchLabels: { waterbear/role: agent } } }], ports: [{ port: 7400 }] }
  egress:
    - { to: [{ podSelector: { matchLabels: { waterbear/role: agent } } }], ports: [{ port: 7400 }] }
