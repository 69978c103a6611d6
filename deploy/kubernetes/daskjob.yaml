# A fit as a DaskJob, for a cluster that runs the Dask operator. Change the marked lines, and:
#   kubectl create secret generic cpapr-tls --from-file=dask-tls   # from make-certificates.sh
#   kubectl create secret generic cpapr-s3 --from-env-file=s3.env  # AWS_ACCESS_KEY_ID=..., etc.
#   kubectl apply -f daskjob.yaml
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: cpapr # if you change it, change it in the scheduler's address and selector too
spec:
  job:
    spec:
      restartPolicy: OnFailure # the same command resumes from the checkpoint
      activeDeadlineSeconds: 86400 # CHANGE: ends a job that keeps failing, and frees its workers
      terminationGracePeriodSeconds: 300 # to write the checkpoint
      automountServiceAccountToken: false
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        seccompProfile: { type: RuntimeDefault }
      volumes: &volumes
        - name: tls
          secret: { secretName: cpapr-tls, defaultMode: 288 } # 0440
        # For a store on a shared volume:
        # - { name: data, persistentVolumeClaim: { claimName: cpapr-data } }
      containers:
        - name: fit
          image: &image registry.example.com/dask-cpapr:latest # CHANGE: see servers/Dockerfile
          args:
            - dask-cpapr
            - fit
            - s3://bucket/events.zarr # CHANGE
            - --checkpoint=s3://bucket/cpapr-run/checkpoint.zarr # CHANGE
            - --out=s3://bucket/cpapr-run/result.zarr # CHANGE
            - --rank=16 # CHANGE: see dask-cpapr fit --help
            - --method=cd
            - --min-workers=4 # CHANGE: as replicas
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
            - --tls-ca-file=/tls/ca.pem
            - --tls-cert=/tls/cert.pem
            - --tls-key=/tls/key.pem
          env:
            # The operator's own value would begin with tcp://.
            - &address { name: DASK_SCHEDULER_ADDRESS, value: "tls://cpapr-scheduler:8786" }
            # The scheduler's pod may still be starting.
            - { name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 120s }
          envFrom: &credentials
            - secretRef: { name: cpapr-s3, optional: true }
          resources:
            limits: { cpu: "2", memory: 16Gi } # CHANGE: the driver holds the models
          volumeMounts: &mounts
            - { name: tls, mountPath: /tls, readOnly: true }
            # - { name: data, mountPath: /data }
          securityContext: &unprivileged
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }

  cluster:
    spec:
      worker:
        replicas: 4 # CHANGE
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              args:
                - dask
                - worker
                - $(DASK_SCHEDULER_ADDRESS)
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=$(CPU_LIMIT)
                - --memory-limit=$(MEMORY_LIMIT)
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
                - --tls-ca-file=/tls/ca.pem
                - --tls-cert=/tls/cert.pem
                - --tls-key=/tls/key.pem
              env:
                - *address
                - name: CPU_LIMIT
                  valueFrom: { resourceFieldRef: { resource: limits.cpu } }
                - name: MEMORY_LIMIT
                  valueFrom: { resourceFieldRef: { resource: limits.memory } }
              envFrom: *credentials
              resources:
                limits: { cpu: "8", memory: 32Gi } # CHANGE: the worker's flags follow these
              volumeMounts: *mounts
              securityContext: *unprivileged

      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: scheduler
              image: *image
              args:
                - dask
                - scheduler
                - --protocol=tls
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
                - --tls-ca-file=/tls/ca.pem
                - --tls-cert=/tls/cert.pem
                - --tls-key=/tls/key.pem
              ports:
                - { name: tcp-comm, containerPort: 8786, protocol: TCP }
              resources:
                limits: { cpu: "1", memory: 8Gi } # CHANGE: factors pass through the scheduler
              volumeMounts: *mounts
              securityContext: *unprivileged
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: cpapr
            dask.org/component: scheduler
          ports:
            - { name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP }
