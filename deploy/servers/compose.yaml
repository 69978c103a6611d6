# A scheduler, workers and a fit on one Docker host. Build the image (see Dockerfile), change the
# marked lines, and:
#   docker compose run --rm fit; docker compose down
# The same command resumes a fit that was stopped.

x-common: &common
  image: dask-cpapr
  pull_policy: never
  user: "1000:1000" # CHANGE: the owner of the two folders
  volumes:
    - ./data:/data # CHANGE: holds the store, and gets the checkpoint and the result
    - ./dask-tls:/tls:ro # CHANGE: the folder from make-certificates.sh
  networks: [cluster]
  init: true

services:
  scheduler:
    <<: *common
    command: [
      dask, scheduler, --protocol=tls, --no-dashboard, "--dashboard-address=127.0.0.1:0",
      --tls-ca-file=/tls/ca.pem, --tls-cert=/tls/cert.pem, --tls-key=/tls/key.pem,
    ]

  worker:
    <<: *common
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2 # CHANGE
      resources:
        limits: { cpus: "4", memory: 8G } # CHANGE: a worker takes its threads and limit from these
    command: [
      dask, worker, "tls://scheduler:8786", --no-dashboard, "--dashboard-address=127.0.0.1:0",
      --tls-ca-file=/tls/ca.pem, --tls-cert=/tls/cert.pem, --tls-key=/tls/key.pem,
    ]

  fit:
    <<: *common
    depends_on: [worker]
    stop_grace_period: 5m # to write the checkpoint
    environment:
      DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT: 60s # the scheduler may still be starting
    command: [
      dask-cpapr, fit,
      /data/events.zarr, --rank=16, --method=cd, # CHANGE: see dask-cpapr fit --help
      --min-workers=2, # CHANGE: as replicas
      --checkpoint=/data/checkpoint.zarr, --out=/data/result.zarr,
      "--scheduler=tls://scheduler:8786",
      --tls-ca-file=/tls/ca.pem, --tls-cert=/tls/cert.pem, --tls-key=/tls/key.pem,
    ]

networks:
  cluster:
    internal: true # no way in or out; remove this line for a store on S3
