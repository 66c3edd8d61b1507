# A patch for each StatefulSet in agents.yaml.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: any
spec:
  replicas: 1
  serviceName: members
  # A restart stops the device's blocks, so a new image waits until someone deletes the pod.
  updateStrategy: { type: OnDelete }
  template:
    metadata:
      labels: { waterbear/role: agent }
    spec:
      tolerations:
        # A device goes on while its node is cut off.
        - { key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute }
        - { key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute }
      containers:
        - name: waterbear
          args: [agent, /keys, --data=/data, "--listen=0.0.0.0:7400", "--metrics=0.0.0.0:9464"]
          # Equal requests and limits let the kubelet's static CPU policy give it a processor of its own.
          resources: { requests: { cpu: "1", memory: 256Mi }, limits: { cpu: "1", memory: 256Mi } }
          volumeMounts: [{ name: data, mountPath: /data }]
  volumeClaimTemplates:
    - metadata: { name: data }
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 1Gi } } }
