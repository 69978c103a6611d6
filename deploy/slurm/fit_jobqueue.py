#!/usr/bin/env python3
# A fit whose workers are SLURM jobs of their own, which may start late and end early.
# This job holds the scheduler and the driver. Change the marked lines, activate an environment
# that has dask-cpapr and dask-jobqueue, and: sbatch fit_jobqueue.py
#
# fmt: off
#SBATCH --job-name=cpapr-driver
#SBATCH --cpus-per-task=2
#SBATCH --mem=16G                   # CHANGE: for the driver and the scheduler
#SBATCH --time=24:00:00             # CHANGE: a longer fit requeues itself
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
# fmt: on

import logging
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client, Security

import dask_cpapr

STORE = Path.home() / "events.zarr"  # CHANGE: a path or URL; every node must see this,
RUN = Path.home() / "cpapr-run"  # CHANGE: this folder for the checkpoint, result and logs,
TLS = Path.home() / "dask-tls"  # CHANGE: and the folder from make-certificates.sh
FIT = {"rank": 16, "method": "cd"}  # CHANGE: keywords of cp_apr
WORKERS = 4  # CHANGE: the jobs to keep running or queued
WORKER = {"cores": 16, "memory": "64GiB", "walltime": "01:00:00"}  # CHANGE: also queue, account
LIFETIME = "55m"  # CHANGE: under walltime, so a worker hands over the model before it ends
MOST_REQUEUES = 20

INTERRUPTED = 130
# Even with no dashboard, Dask serves some pages over plain HTTP.
LOOPBACK = "127.0.0.1:0"

logger = logging.getLogger("dask_cpapr")


@contextmanager
def slurm_workers() -> Iterator[Client]:
    """A client of a cluster that submits a new job for each worker that ends."""
    files = {"tls_ca_file": str(TLS / "ca.pem")}
    for role in ("scheduler", "worker", "client"):
        files[f"tls_{role}_cert"] = str(TLS / "cert.pem")
        files[f"tls_{role}_key"] = str(TLS / "key.pem")
    cluster = SLURMCluster(
        **WORKER,
        processes=1,  # threads share one copy of the factors
        job_name="cpapr-worker",
        log_directory=str(RUN / "logs"),
        security=Security(require_encryption=True, **files),
        scheduler_options={"dashboard": False, "dashboard_address": LOOPBACK},
        worker_extra_args=[
            "--no-dashboard",
            f"--dashboard-address={LOOPBACK}",
            f"--lifetime={LIFETIME}",
        ],
    )
    is_over = threading.Event()

    # Not cluster.adapt: it goes by queued tasks, and a fit only ever has one per thread.
    def replace_workers() -> None:
        while not is_over.wait(2):
            cluster.scale(jobs=WORKERS)

    with cluster, Client(cluster) as client:
        cluster.scale(jobs=WORKERS)
        replacing = threading.Thread(target=replace_workers)
        replacing.start()
        try:
            yield client
        finally:
            is_over.set()
            replacing.join()


def fit() -> None:
    if not (TLS / "key.pem").is_file():
        sys.exit(f"error: {TLS} has no key.pem. Make the folder with make-certificates.sh.")
    if (out := RUN / "result.zarr").exists():
        sys.exit(f"error: {out} exists. Move it away, or change RUN.")
    tensor = dask_cpapr.open_tensor(STORE)
    RUN.mkdir(parents=True, exist_ok=True)
    with slurm_workers() as client:
        result = dask_cpapr.cp_apr(
            tensor,
            **FIT,
            client=client,
            checkpoint=RUN / "checkpoint.zarr",
            callback=lambda sweep: logger.info(
                "sweep %d: KKT violation %.1e", sweep.iteration, sweep.kkt_violation
            ),
        )
        result.save(out)
    logger.info("Saved the result to %s", out)


def main() -> int:
    logging.basicConfig(format="%(asctime)s %(message)s")
    logger.setLevel(logging.INFO)
    received = []

    def stop(number: int, frame: object) -> None:
        received.append(number)
        if len(received) == 1:  # a second interrupt would cut the checkpoint short
            raise KeyboardInterrupt

    signal.signal(signal.SIGUSR1, stop)  # five minutes before the time limit
    signal.signal(signal.SIGTERM, stop)  # scancel, or preemption
    try:
        fit()
    except dask_cpapr.CPAPRError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        if received == [signal.SIGUSR1]:
            if int(os.environ.get("SLURM_RESTART_COUNT", 0)) >= MOST_REQUEUES:
                sys.exit(f"error: Requeued {MOST_REQUEUES} times. Submit the job again to go on.")
            logger.info("The time limit is near; requeueing.")
            subprocess.run(["scontrol", "requeue", os.environ["SLURM_JOB_ID"]], check=True)
        return INTERRUPTED
    return 0


if __name__ == "__main__":
    sys.exit(main())
