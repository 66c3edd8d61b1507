# The roles that keep no state. Each member has its own keys, and so its own Deployment. role.yaml has the rest.
apiVersion: apps/v1
kind: Deployment
metadata: { name: generator-1, labels: { waterbear/kind: role } }
spec:
  selector: { matchLabels: { waterbear/member: generator-1 } }
  template:
    metadata: { labels: { waterbear/member: generator-1, waterbear/role: generator } }
    spec:
      hostname: generator-1
      volumes: [{ name: keys, secret: { secretName: generator-1, defaultMode: 0440 } }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: generator-2, labels: { waterbear/kind: role } }
spec:
  selector: { matchLabels: { waterbear/member: generator-2 } }
  template:
    metadata: { labels: { waterbear/member: generator-2, waterbear/role: generator } }
    spec:
      hostname: generator-2
      volumes: [{ name: keys, secret: { secretName: generator-2, defaultMode: 0440 } }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: validator-1, labels: { waterbear/kind: role } }
spec:
  selector: { matchLabels: { waterbear/member: validator-1 } }
  template:
    metadata: { labels: { waterbear/member: validator-1, waterbear/role: validator } }
    spec:
      hostname: validator-1
      volumes: [{ name: keys, secret: { secretName: validator-1, defaultMode: 0440 } }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: validator-2, labels: { waterbear/kind: role } }
spec:
  selector: { matchLabels: { waterbear/member: validator-2 } }
  template:
    metadata: { labels: { waterbear/member: validator-2, waterbear/role: validator } }
    spec:
      hostname: validator-2
      volumes: [{ name: keys, secret: { secretName: validator-2, defaultMode: 0440 } }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: validator-3, labels: { waterbear/kind: role } }
spec:
  selector: { matchLabels: { waterbear/member: validator-3 } }
  template:
    metadata: { labels: { waterbear/member: validator-3, waterbear/role: validator } }
    spec:
      hostname: validator-3
      volumes: [{ name: keys, secret: { secretName: validator-3, defaultMode: 0440 } }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: manager-1, labels: { waterbear/kind: role } }
spec:
  selector: { matchLabels: { waterbear/member: manager-1 } }
  template:
    metadata: { labels: { waterbear/member: manager-1, waterbear/role: manager } }
    spec:
      hostname: manager-1
      volumes: [{ name: keys, secret: { secretName: manager-1, defaultMode: 0440 } }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: manager-2, labels: { waterbear/kind: role } }
spec:
  selector: { matchLabels: { waterbear/member: manager-2 } }
  template:
    metadata: { labels: { waterbear/member: manager-2, waterbear/role: manager } }
    spec:
      hostname: manager-2
      volumes: [{ name: keys, secret: { secretName: manager-2, defaultMode: 0440 } }]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: validators }
spec:
  minAvailable: 2
  selector: { matchLabels: { waterbear/role: validator } }
