apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: peelcount-checkpoints}
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 100Gi}
