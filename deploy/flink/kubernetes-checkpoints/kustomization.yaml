# The same cluster, with the shared disk that a job needs for --checkpointing_interval.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../kubernetes, claim.yaml]
patches:
  - target: {kind: Deployment}
    patch: |
      - op: add
        path: /spec/template/spec/securityContext
        value: {fsGroup: 9999}  # The group of Flink's user.
      - op: add
        path: /spec/template/spec/volumes
        value: [{name: checkpoints, persistentVolumeClaim: {claimName: peelcount-checkpoints}}]
      - op: add
        path: /spec/template/spec/containers/0/volumeMounts
        value: [{name: checkpoints, mountPath: /checkpoints}]
