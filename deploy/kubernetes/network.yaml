# Nothing passes but what these policies and each plant's own allow.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: every-pod
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  ingress:
    - from: [{ podSelector: { matchExpressions: [{ key: waterbear/role, operator: In, values: [generator, validator, manager] }] } }]
      ports: [{ port: 7400 }]
    - from: [{ namespaceSelector: { matchLabels: { waterbear/scrapes: "true" } } }]
      ports: [{ port: 9464 }]
  egress:
    - to: [{ podSelector: { matchExpressions: [{ key: waterbear/role, operator: In, values: [repository, manager] }] } }]
      ports: [{ port: 7400 }]
    - to: [{ namespaceSelector: { matchLabels: { kubernetes.io/metadata.name: kube-system } } }]
      ports: [{ port: 53, protocol: UDP }, { port: 53, protocol: TCP }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: called-by-all
spec:
  podSelector: { matchExpressions: [{ key: waterbear/role, operator: In, values: [repository, manager] }] }
  policyTypes: [Ingress]
  ingress:
    - { from: [{ podSelector: {} }], ports: [{ port: 7400 }] }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: calling-all
spec:
  podSelector: { matchExpressions: [{ key: waterbear/role, operator: In, values: [generator, validator, manager] }] }
  policyTypes: [Egress]
  egress:
    - { to: [{ podSelector: {} }], ports: [{ port: 7400 }] }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: console
spec:
  podSelector: { matchLabels: { waterbear/role: console } }
  policyTypes: [Ingress]
  ingress:
    - from: [{ namespaceSelector: { matchLabels: { waterbear/ingress: "true" } } }]
      ports: [{ port: 8080 }]
