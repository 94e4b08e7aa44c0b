# Needs the Dask operator, the image in a registry of yours, and a network plug-in that enforces
# NetworkPolicy. Run tiledmap in a pod that mounts the same volume at /data and has the label
# tiledmap/client: "true", with --scheduler tcp://tiledmap-scheduler:8786.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: tiledmap
spec:
  scheduler:
    spec:
      securityContext: &not-root
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
      containers:
        - name: scheduler
          image: tiledmap:0.2.0
          args: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --no-dashboard, --dashboard-address, "0.0.0.0:8787"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: "1", memory: 1Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: tiledmap
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 4
    spec:
      securityContext: *not-root
      containers:
        - name: worker
          image: tiledmap:0.2.0
          args: [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME), --nthreads, "2", --memory-limit, 3GB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          resources:
            requests: {cpu: "2", memory: 3Gi}
            limits: {memory: 3Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim:
            claimName: tiledmap-data
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tiledmap-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 200Gi
---
# Whoever reaches a scheduler can run code on its workers.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tiledmap
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: tiledmap
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: tiledmap
        - podSelector:
            matchLabels:
              tiledmap/client: "true"
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
