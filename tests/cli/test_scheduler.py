"""The flags that start or join a cluster, against real schedulers and workers on loopback."""

import json
import os
import socket
import subprocess
from argparse import ArgumentParser
from contextlib import contextmanager

import dask
import psutil
import pytest
from distributed import Security
from helpers import COMMAND, cli, local_cluster, wait_until
from recipes import DEPLOY, await_sweeps, make_certificates, started, tls_flags

import dask_cpapr
from dask_cpapr.cli.execution import add_execution_arguments, execution_options

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")

TIMEOUT = "distributed.comm.timeouts.connect"
NO_DASHBOARD = ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]
WITHOUT_THE_PACKAGE = "import sys; sys.modules['dask_cpapr'] = None"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("joining")


@pytest.fixture(scope="module")
def fit(folder):
    """The words of a short fit."""
    dask_cpapr.generate((9, 8, 7), 2, 500, store=folder / "store", random_state=0)
    return ["fit", folder / "store", "--rank=2", "--seed=0", "--max-iter=1", "--max-inner=2"]


@pytest.fixture(scope="module")
def tls(folder):
    return make_certificates(folder / "tls")


@pytest.fixture(scope="module")
def secure(folder, tls):
    """A client of a cluster of one worker that speaks TLS only."""
    files = {"tls_ca_file": str(tls / "ca.pem")}
    for role in ("client", "scheduler", "worker"):
        files[f"tls_{role}_cert"] = str(tls / "cert.pem")
        files[f"tls_{role}_key"] = str(tls / "key.pem")
    options = {"processes": False, "protocol": "tls://", "security": Security(**files)}
    with local_cluster(folder, 1, memory_limit=0, **options) as client:
        yield client


def failure(*words):
    """The message of a command that must fail with just one."""
    outcome = cli(*words)
    assert outcome.status == 1
    (message,) = (line for line in outcome.err.splitlines() if "waiting for" not in line)
    assert message.startswith("error: ")
    assert " object at 0x" not in message
    return message


def test_local_workers_listen_on_loopback_only():
    parser = ArgumentParser()
    add_execution_arguments(parser)
    me = psutil.Process()

    def listening():
        processes = [me, *me.children(recursive=True)]
        found = (c for p in processes for c in p.net_connections() if c.status == "LISTEN")
        return {connection.laddr for connection in found}

    before = listening()
    with execution_options(parser.parse_args(["--workers", "1"])):
        opened = listening() - before
    assert len(opened) >= 3  # the scheduler, the nanny and the worker
    assert {address.ip for address in opened} == {"127.0.0.1"}
    assert not listening() & opened


@pytest.mark.parametrize("way", ["flags", "no scheme", "file", "settings"])
def test_a_fit_over_tls_equals_the_local_one(way, fit, secure, tls, tmp_path):
    address, flags, settings = secure.scheduler.address, tls_flags(tls), {}
    place = ["--scheduler", address.removeprefix("tls://") if way == "no scheme" else address]
    if way == "file":
        (tmp_path / "scheduler.json").write_text(json.dumps({"address": address}))
        place = ["--scheduler-file", tmp_path / "scheduler.json"]
    if way == "settings":
        names = {"ca-file": "ca.pem", "client.cert": "cert.pem", "client.key": "key.pem"}
        settings = {f"distributed.comm.tls.{key}": str(tls / name) for key, name in names.items()}
        flags = []
    before = secure.cluster.scheduler.n_tasks
    with dask.config.set(settings):
        found = cli(*fit, "--json", "--min-workers=1", *place, *flags).json
    assert secure.cluster.scheduler.n_tasks > before
    assert found["weights"] == pytest.approx(cli(*fit, "--json").json["weights"], rel=1e-12)


def test_clients_without_the_clusters_certificate_are_turned_away(fit, secure, tls, tmp_path):
    address, other = secure.scheduler.address, make_certificates(tmp_path / "other")
    join = [*fit, "--scheduler", address]
    assert "only clients with a certificate" in failure(*join)
    assert "handshake failed" in failure(*join, *tls_flags(other))
    assert "are that cluster's" in failure(
        *join, *tls_flags(other), "--tls-ca-file", tls / "ca.pem"
    )
    with dask.config.set({TIMEOUT: "1s"}):
        assert "tls://" in failure(*fit, "--scheduler", address.replace("tls", "tcp"))


def test_a_closed_or_silent_port_is_one_message(fit):
    with socket.socket() as port, dask.config.set({TIMEOUT: "0.3s"}):
        port.bind(("127.0.0.1", 0))
        address = "tcp://{}:{}".format(*port.getsockname())
        expected = f"Cannot join the scheduler at {address}: no scheduler answered in 0.3 s"
        message = failure(*fit, "--scheduler", address)
        assert expected in message
        assert "refused" in message
        port.listen()  # as a dashboard's port does
        assert expected in failure(*fit, "--scheduler", address)


def test_a_workers_address_is_one_message(fit, secure, tls):
    (address,) = secure.nthreads()
    assert "is a worker's address" in failure(*fit, "--scheduler", address, *tls_flags(tls))


@pytest.mark.parametrize(
    ("words", "fragment"),
    [
        ("--scheduler=", "no scheduler's address"),
        ("--scheduler=127.0.0.1", "no scheduler's address"),
        ("--scheduler=127.0.0.1:99999", "no scheduler's address"),
        ("--scheduler=http://127.0.0.1:1", "no scheduler's address"),
        ("--scheduler-file={tls}/absent", "not the file of a running scheduler"),
        ("--scheduler-file={tls}/ca.pem", "not the file of a running scheduler"),
        ("--scheduler=127.0.0.1:1 --tls-cert={tls}/absent", "absent does not exist"),
        ("--scheduler=127.0.0.1:1 {flags} --tls-key={tls}/ca.pem", "Cannot load the TLS files"),
        ("--scheduler=tcp://127.0.0.1:1 {flags}", "is not encrypted"),
        ("--scheduler=127.0.0.1:1 --min-workers=0", "--min-workers must"),
        ("--workers=2 {flags}", "--tls-ca-file is for joining"),
        ("--min-workers=2", "--min-workers is for joining"),
    ],
)
def test_bad_flags_are_refused(words, fragment, fit, tls):
    flags = " ".join(tls_flags(tls))
    assert fragment in failure(*fit, *words.format(tls=tls, flags=flags).split())


def test_the_wait_for_workers_can_be_bounded(fit, secure, tls):
    join = ["--scheduler", secure.scheduler.address, *tls_flags(tls), "--min-workers=2"]
    with dask.config.set({"cpapr.worker-wait": 0}):
        message = failure(*fit, *join)
    assert "1/2 workers" in message
    assert "lower --min-workers" in message


@contextmanager
def extra_worker(client, tls, folder, *flags):
    """The address of a worker in a process of its own."""
    before = set(client.nthreads())
    command = ["dask", "worker", client.scheduler.address, "--no-nanny", *NO_DASHBOARD]
    with started([*command, *tls_flags(tls), *flags], folder / "worker.log"):
        wait_until(lambda: set(client.nthreads()) - before)
        (address,) = set(client.nthreads()) - before
        yield address
    wait_until(lambda: set(client.nthreads()) == before)


def test_an_unfit_worker_is_named_before_any_task_runs(fit, secure, tls, tmp_path):
    join = [*fit, "--scheduler", secure.scheduler.address, *tls_flags(tls)]
    before = secure.cluster.scheduler.n_tasks
    with extra_worker(secure, tls, tmp_path, "--preload", WITHOUT_THE_PACKAGE) as address:
        assert f"the worker at {address} cannot import it" in failure(*join)

        older = "import sys; del sys.modules['dask_cpapr']; import dask_cpapr._version as v; "
        secure.run(exec, older + "v.__version__ = '0.0.1'", workers=[address])
        assert f"the worker at {address} has version 0.0.1" in failure(*join)
    assert secure.cluster.scheduler.n_tasks == before


def test_a_worker_that_cannot_read_the_store_is_named(secure, tls, tmp_path):
    store = f"memory://{tmp_path.name}"  # which only this process sees
    tensor, _ = dask_cpapr.generate((4, 3, 2), 1, 50, store=store)
    with extra_worker(secure, tls, tmp_path) as address:
        message = f"{store}.* cannot be read by the worker at {address}"
        with pytest.raises(dask_cpapr.StoreError, match=message):
            dask_cpapr.cp_apr(tensor, 1, client=secure)


def test_a_worker_that_the_scheduler_cannot_reach_is_named(fit, secure, tls, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        wrong = "tls://{}:{}".format(*closed.getsockname())
        flags = ["--listen-address=tls://127.0.0.1:0", f"--contact-address={wrong}"]
        with extra_worker(secure, tls, tmp_path, *flags), dask.config.set({TIMEOUT: "1s"}):
            message = failure(*fit, "--scheduler", secure.scheduler.address, *tls_flags(tls))
    assert f"cannot connect to the worker at {wrong}" in message


def test_a_scheduler_without_the_package_is_named(fit, tmp_path):
    file = tmp_path / "scheduler.json"
    command = ["dask", "scheduler", "--host=127.0.0.1", "--port=0", f"--scheduler-file={file}"]
    command += [*NO_DASHBOARD, "--preload", WITHOUT_THE_PACKAGE]
    with started(command, tmp_path / "scheduler.log"):
        wait_until(lambda: file.exists() and file.stat().st_size)
        assert "the scheduler cannot import it" in failure(*fit, "--scheduler-file", file)


def test_certificates_are_private_and_never_replaced(tls):
    assert sorted(os.listdir(tls)) == ["ca.pem", "cert.pem", "key.pem"]
    assert not (tls / "key.pem").stat().st_mode & 0o077
    key = (tls / "key.pem").read_bytes()
    again = subprocess.run([DEPLOY / "make-certificates.sh", tls], capture_output=True, text=True)
    assert again.returncode == 1
    assert "Name a new folder" in again.stderr
    assert (tls / "key.pem").read_bytes() == key


@pytest.mark.parametrize("is_cancelled", [False, True])
@pytest.mark.slow
def test_a_fit_does_not_wait_for_a_scheduler_that_has_ended(is_cancelled, fit, tmp_path):
    """A batch system signals all processes at once, and soon kills those that linger."""
    file, log, checkpoint = (tmp_path / name for name in ("scheduler.json", "log", "checkpoint"))
    common = [f"--scheduler-file={file}", "--host=127.0.0.1", *NO_DASHBOARD]
    command = [*COMMAND, *fit, common[0], "--tol=0", "--max-iter=99999", "--progress"]
    patient = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1h"}
    with (
        started(
            ["dask", "scheduler", "--port=0", *common], tmp_path / "scheduler.log"
        ) as scheduler,
        started(["dask", "worker", "--no-nanny", *common], tmp_path / "worker.log"),
    ):
        wait_until(lambda: file.exists() and file.stat().st_size)
        with started([*command, "--checkpoint", checkpoint], log, patient) as driver:
            await_sweeps(log)
            if is_cancelled:
                driver.terminate()
            scheduler.kill()
            assert driver.wait(60) == (130 if is_cancelled else 1)
    assert is_cancelled or "connection to the Dask scheduler was lost" in log.read_text()
    assert "Traceback" not in log.read_text()
    assert cli("info", checkpoint, "--json").json["n_iter"] >= 2
