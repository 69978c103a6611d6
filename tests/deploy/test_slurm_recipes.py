"""Both SLURM recipes on a real SLURM whose two nodes are network namespaces."""

import os
import re
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
from helpers import cli, wait_until
from hosts import network
from recipes import (
    DEPLOY,
    assert_equals_local_fit,
    await_sweeps,
    make_certificates,
    make_store,
    numbers_after,
    require,
    run,
    started,
)

pytestmark = [pytest.mark.cluster, pytest.mark.timeout(600)]

ENDLESS = 10**6
METHODS = ["mu", "rowmu"]  # the model is on the driver, or on the workers
SETTINGS = """
ClusterName=test
SlurmctldHost=node1
SlurmUser=root
AuthInfo=socket={folder}/local/socket,cred_expire=5
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/local
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/local/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=node[1-2] CPUs=4 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES
"""


class Slurm:
    def __init__(self, hosts, folder):
        self.nodes = {f"node{number}": host for number, host in enumerate(hosts, 1)}
        self.folder = folder
        self.env = {"SLURM_CONF": folder / "slurm.conf", "DASK_TEMPORARY_DIRECTORY": folder}
        self.env["DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT"] = "1s"

    def __call__(self, *words):
        return run(self.on("node1", *words), self.env).strip()

    def on(self, node, *words):
        """The command that runs `words` on a node, with its own name, hosts and local folder."""
        script = f"""set -e
            mount --bind {self.folder}/hosts /etc/hosts
            mount --bind {self.folder}/{node} {self.folder}/local
            hostname {node}
            exec "$@"
        """
        return self.nodes[node]("unshare", "--uts", "--mount", "sh", "-c", script, "sh", *words)

    def submit(self, script, home):
        """Submit with `home` as $HOME, where the recipes look for everything."""
        flags = ["--parsable", f"--chdir={home}", "--output=log", f"--export=ALL,HOME={home}"]
        return self("sbatch", *flags, script)

    def state(self, job):
        return self("squeue", "--noheader", "--states=all", "--format=%T", f"--jobs={job}")

    def jobs(self, *flags):
        return self("squeue", "--noheader", "--format=%i", *flags).split()


@pytest.fixture(scope="module")
def slurm():
    require("munged", "slurmctld", "slurmd", "sbatch", "unshare", root=True)
    with ExitStack() as stack:
        # Not pytest's folder, whose path is too long for a socket.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        slurm = Slurm(stack.enter_context(network(2)), folder)
        (folder / "slurm.conf").write_text(SETTINGS.format(folder=folder))
        lines = [f"{host.address} {node}\n" for node, host in slurm.nodes.items()]
        (folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
        folder.chmod(0o711)  # as munged demands
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "local").mkdir(0o711)
        munged = ["munged", "--foreground", f"--key-file={folder}/munge.key"]
        munged += [
            f"--{name}={folder}/local/{name}" for name in ("socket", "pid-file", "seed-file")
        ]
        for node in slurm.nodes:
            (folder / node).mkdir(0o711)
            for daemon in (munged, *[["slurmctld", "-D"]] * (node == "node1"), ["slurmd", "-D"]):
                log = folder / f"{daemon[0]}-{node}.log"
                stack.enter_context(started(slurm.on(node, *daemon), log, slurm.env))
                wait_until((folder / node / "socket").exists)
        slurm.nodes["node1"].await_port(6817)
        wait_until(lambda: slurm("sinfo", "--noheader", "--format=%T") == "idle")
        yield slurm


@pytest.fixture
def home(slurm, tmp_path):
    make_store(tmp_path / "events.zarr")
    make_certificates(tmp_path / "dask-tls")
    yield tmp_path
    for log in [tmp_path / "log", *tmp_path.glob("cpapr-run/logs/*")]:
        print(f"--- {log.name}\n{log.read_text()[-6000:]}")
    if jobs := slurm.jobs():
        slurm("scancel", *jobs)


def changed(recipe, home, values):
    """A copy of a recipe with new values on lines that are marked for that."""
    text = (DEPLOY / "slurm" / recipe).read_text()
    for name, value in values.items():
        line = rf"^((?:#SBATCH )?{name} ?= ?).*?( +# CHANGE)"
        text, count = re.subn(line, rf"\g<1>{value}\2", text, flags=re.MULTILINE)
        assert count == 1, name
    (home / recipe).write_text(text)
    return home / recipe


def sbatch_script(home, sweeps, method="mu"):
    fit = f"--rank 6 --method {method} --no-extrapolate --seed 0 --tol 0 --max-inner 3"
    fit = f"({fit} --max-iter {sweeps} --progress)"
    sizes = {"--nodes": 2, "--cpus-per-task": 2, "--mem": "3G", "DRIVER_MIB": 1024}
    return changed("fit.sbatch", home, sizes | {"FIT": fit})


def jobqueue_script(home, sweeps, method="mu", **more):
    fit = {"rank": 6, "random_state": 0, "tol": 0, "max_inner": 3, "max_iter": sweeps}
    fit |= {"method": method, "extrapolate": False}
    # Two such workers do not fit on one node.
    worker = {"cores": 1, "memory": "5GiB", "walltime": "00:30:00"}
    values = {"--mem": "2G", "FIT": fit, "WORKERS": 2, "WORKER": worker}
    return changed("fit_jobqueue.py", home, values | more)


def worker_hosts(folder):
    logs = "".join(path.read_text() for path in folder.glob("logs/*"))
    return re.findall(r"Start worker at: +tls://([\d.]+)", logs)


def lose_every_worker(slurm, log):
    wait_until(lambda: len(slurm.jobs("--name=cpapr-worker", "--states=running")) == 2)
    slurm("scancel", *(lost := slurm.jobs("--name=cpapr-worker")))
    wait_until(lambda: not set(lost) & set(slurm.jobs()))
    await_sweeps(log)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("script", [sbatch_script, jobqueue_script])
def test_a_fit_outlives_its_time_limit_and_a_cancel(script, method, slurm, home):
    log, folder = home / "log", home / "cpapr-run"

    def saved_sweeps():
        return cli("info", folder / "checkpoint.zarr", "--json").json["n_iter"]

    job = slurm.submit(script(home, ENDLESS, method), home)
    await_sweeps(log)
    addresses = {host.address for host in slurm.nodes.values()}
    wait_until(lambda: addresses == set(worker_hosts(folder)))
    if script is jobqueue_script:
        lose_every_worker(slurm, log)

    # Under five minutes are left, so SLURM warns the job at its next check.
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=5")
    wait_until(lambda: slurm.state(job) == "PENDING", seconds=120)
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    at_limit = saved_sweeps()
    assert [at_limit] == numbers_after("Stopping after sweep", log)
    wait_until(lambda: numbers_after("Resuming from .* after sweep", log), seconds=120)
    await_sweeps(log)

    slurm("scancel", *(["--batch", "--signal=USR2"] if script is sbatch_script else []), job)
    wait_until(lambda: not slurm.jobs())  # the workers' jobs too
    assert slurm.state(job) == "CANCELLED"
    at_cancel = saved_sweeps()
    assert at_cancel > at_limit
    assert numbers_after("Stopping after sweep", log) == [at_limit, at_cancel]
    assert not (folder / "result.zarr").exists()

    job = slurm.submit(script(home, at_cancel + 2, method), home)
    wait_until(lambda: not slurm.jobs(), seconds=120)
    assert slurm.state(job) == "COMPLETED"
    assert numbers_after("Resuming from .* after sweep", log) == [at_limit, at_cancel]
    result = assert_equals_local_fit(folder / "result.zarr", home / "events.zarr")
    assert (result.options["method"], result.n_iter) == (method, at_cancel + 2)
    assert "Traceback" not in log.read_text()


@pytest.mark.parametrize("method", METHODS)
def test_a_plain_cancel_leaves_a_checkpoint_that_resumes(method, slurm, home):
    job = slurm.submit(sbatch_script(home, ENDLESS, method), home)
    await_sweeps(home / "log")
    shown = max(numbers_after("sweep", home / "log"))
    slurm("scancel", job)
    wait_until(lambda: not slurm.jobs())
    assert slurm.state(job) == "CANCELLED"
    saved = cli("info", home / "cpapr-run" / "checkpoint.zarr", "--verify", "--json").json["n_iter"]
    if method == "mu":
        assert saved >= shown

    job = slurm.submit(sbatch_script(home, saved + 2, method), home)
    wait_until(lambda: not slurm.jobs(), seconds=120)
    result = assert_equals_local_fit(home / "cpapr-run" / "result.zarr", home / "events.zarr")
    assert (slurm.state(job), result.n_iter) == ("COMPLETED", saved + 2)
    assert "Traceback" not in (home / "log").read_text()


def test_workers_that_reach_their_lifetime_lose_no_sweep(slurm, home):
    log, folder = home / "log", home / "cpapr-run"
    # With one worker at a time, no other has a copy of the model.
    job = slurm.submit(jobqueue_script(home, ENDLESS, "rowmu", WORKERS=1, LIFETIME='"20s"'), home)
    await_sweeps(log)
    workers = len(worker_hosts(folder))
    wait_until(lambda: len(worker_hosts(folder)) > workers, seconds=120)
    await_sweeps(log)
    slurm("scancel", job)
    wait_until(lambda: not slurm.jobs())
    sweeps = numbers_after(r"(?<!after )sweep", log)
    assert sweeps == list(range(1, len(sweeps) + 1))


def test_a_job_that_is_stopped_before_its_fit_begins_has_not_failed(slurm, home):
    job = slurm.submit(sbatch_script(home, ENDLESS), home)
    wait_until((home / "cpapr-run" / "logs" / "scheduler.log").exists)
    slurm("scancel", "--batch", "--signal=USR2", job)
    wait_until(lambda: not slurm.jobs())
    assert slurm.state(job) == "CANCELLED"


def test_a_failed_fit_fails_the_job_and_is_not_requeued(slurm, home):
    (home / "events.zarr").rename(home / "elsewhere.zarr")
    jobs = [slurm.submit(script(home, 1), home) for script in (sbatch_script, jobqueue_script)]
    wait_until(lambda: not slurm.jobs(), seconds=120)
    assert [slurm.state(job) for job in jobs] == ["FAILED", "FAILED"]
    assert len(re.findall(r"^error: .*events\.zarr", (home / "log").read_text(), re.MULTILINE)) == 2
