# A cluster and one plant. The Secrets come from `enrol` beside this file; see docs/deploying.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: waterbear
resources:
  - namespace.yaml
  - repository.yaml
  - roles.yaml
  - console.yaml
  - network.yaml
  - bottling
patches:
  - path: role.yaml
    target: { labelSelector: waterbear/kind=role }
  - path: pod.yaml
    target: { kind: Deployment|StatefulSet }
labels:
  - pairs: { app.kubernetes.io/part-of: waterbear }
    includeTemplates: true
images:
  - { name: waterbear, newName: waterbear, newTag: 0.1.0 }
