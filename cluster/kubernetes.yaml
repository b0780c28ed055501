# A Dask cluster and a nightly job on it. It needs the Dask operator, the image of
# cluster/Dockerfile where your nodes can pull it, and a Secret named lshdask-storage that holds
# AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
#     kubectl apply -f cluster/kubernetes.yaml
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: lshdask
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: lshdask:0.3.0
          args: [dask, scheduler]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: lshdask
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 4
    spec:
      containers:
        - name: worker
          image: lshdask:0.3.0
          # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 8GiB]
          envFrom:
            - secretRef: {name: lshdask-storage}
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {memory: 8Gi}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: lshdask-nightly
data:
  nightly.toml: |
    source = "s3://your-bucket/vectors.parquet"
    folder = "s3://your-bucket/density"
    [score]
    angle = 60
    [cluster]
    scheduler = "tcp://lshdask-scheduler:8786"
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: lshdask-nightly
spec:
  schedule: "0 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2 # a retry goes on from the checkpoint
      template:
        metadata:
          labels: {app.kubernetes.io/name: lshdask-nightly}
        spec:
          restartPolicy: Never
          containers:
            - name: nightly
              image: lshdask:0.3.0
              args: [lshdask, nightly, /etc/lshdask/nightly.toml]
              envFrom:
                - secretRef: {name: lshdask-storage}
              resources:
                requests: {cpu: "1", memory: 4Gi}
              volumeMounts:
                - {name: settings, mountPath: /etc/lshdask}
          volumes:
            - name: settings
              configMap: {name: lshdask-nightly}
---
# Whoever reaches the scheduler can run code on the workers, so let in only the cluster itself,
# the job and the operator.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: lshdask
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: lshdask}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: lshdask}
        - podSelector:
            matchLabels: {app.kubernetes.io/name: lshdask-nightly}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
