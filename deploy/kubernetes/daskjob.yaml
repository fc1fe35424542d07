# `dscen extract` as a job of the Dask operator. Set the image, the three URLs and the interface,
# put the object store's credentials into the secret, and: kubectl apply -f daskjob.yaml
#
# The operator deletes the cluster when the job ends, so the result and the checkpoint live in the
# object store. To resume a job that failed, delete it and apply it again.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dscen
spec:
  job:
    spec:
      restartPolicy: Never
      containers:
        - name: job
          image: &image registry.example.com/dscen:0.3.0
          # The operator sets DASK_SCHEDULER_ADDRESS, which dscen reads.
          args:
            - dscen
            - extract
            - s3://your-bucket/panel.zarr
            - -o
            - s3://your-bucket/scenarios.parquet
            - --checkpoint
            - s3://your-bucket/checkpoint
          env:
            # The other pods may still be pulling the image, or waiting for a node.
            - name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT
              value: 10m
            - name: DASK_DSCEN__WORKER_TIMEOUT
              value: 10m
          envFrom: &credentials
            - secretRef:
                name: dscen-object-store
          resources: &resources
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          containers:
            - name: worker
              image: *image
              args:
                - dask
                - worker
                - --name=$(DASK_WORKER_NAME)
                - --interface=eth0
                - --nthreads=1
                - --memory-limit=2GiB
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
              envFrom: *credentials
              # More than the worker's limit: its nanny lives here too, and must get to pause or
              # restart the worker before Kubernetes kills the container.
              resources:
                requests: {cpu: "1", memory: 2560Mi}
                limits: {memory: 2560Mi}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              args:
                - dask
                - scheduler
                - --interface=eth0
                - --port=8786
                - --dashboard-address=:8787
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                # The operator retires workers through this port.
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources: *resources
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dscen
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
