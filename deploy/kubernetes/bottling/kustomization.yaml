# One plant: its project and goals, what applies them, and its agents. Copy this folder for another.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - project.yaml
  - agents.yaml
patches:
  - path: agent.yaml
    target: { kind: StatefulSet }
configMapGenerator:
  - name: bottling-project
    files: [project/Bottling.sys, project/waterbear.toml]
    options: { disableNameSuffixHash: true }
labels:
  - pairs: { waterbear/plant: bottling }
    includeSelectors: true
