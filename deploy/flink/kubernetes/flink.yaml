# A Flink session cluster of 16 slots. Input and output go through gs://, s3:// or hdfs://.
apiVersion: v1
kind: ConfigMap
metadata: {name: peelcount-flink}
data:
  FLINK_PROPERTIES: |
    jobmanager.rpc.address: jobmanager
    blob.server.port: 6124
    taskmanager.numberOfTaskSlots: 4
    taskmanager.memory.process.size: 8g
    restart-strategy.type: fixed-delay
    restart-strategy.fixed-delay.attempts: 2
    restart-strategy.fixed-delay.delay: 10 s
    execution.checkpointing.dir: file:///checkpoints
---
apiVersion: v1
kind: Service
metadata: {name: jobmanager}
spec:
  selector: {app: peelcount, role: jobmanager}
  ports:
    - {name: rpc, port: 6123}
    - {name: blob, port: 6124}
    - {name: rest, port: 8081}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: peelcount-jobmanager}
spec:
  selector:
    matchLabels: {app: peelcount, role: jobmanager}
  template:
    metadata:
      labels: {app: peelcount, role: jobmanager}
    spec:
      containers:
        - name: jobmanager
          image: flink:1.20-java17
          args: [jobmanager]
          envFrom: [configMapRef: {name: peelcount-flink}]
          resources:
            requests: {cpu: 500m, memory: 2Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: peelcount-taskmanager}
spec:
  replicas: 4
  selector:
    matchLabels: {app: peelcount, role: taskmanager}
  template:
    metadata:
      labels: {app: peelcount, role: taskmanager}
    spec:
      containers:
        - name: taskmanager
          image: flink:1.20-java17
          args: [taskmanager]
          envFrom: [configMapRef: {name: peelcount-flink}]
          resources:
            requests: {cpu: "1", memory: 8Gi}
        - name: workers
          image: peelcount
          args: [--worker_pool]
          resources:
            requests: {cpu: "3", memory: 8Gi}
---
# Flink and the worker pool run any code that they are sent, so only our own pods may reach them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: peelcount}
spec:
  podSelector:
    matchLabels: {app: peelcount}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: peelcount}
