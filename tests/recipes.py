"""Running the recipes' commands, and leaving no process behind."""

import os
import re
import shutil
import subprocess
import sys
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import wait_until

import dask_cpapr

DEPLOY = Path(__file__).resolve().parents[1] / "deploy"
PATH = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"], "/usr/sbin", "/sbin"])


def require(*programs, root=False):
    """Skip the test, saying why, unless it can run here."""
    if root and os.geteuid() != 0:
        pytest.skip("needs root")
    if missing := [program for program in programs if not shutil.which(program, path=PATH)]:
        pytest.skip(f"needs {', '.join(missing)}")


def environment(more=None):
    return os.environ | {"PATH": PATH} | {name: str(value) for name, value in (more or {}).items()}


def run(command, env=None, **options):
    """The output of a command that must succeed."""
    words = [str(word) for word in command]
    done = subprocess.run(words, env=environment(env), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{words}:\n{done.stdout}{done.stderr}"
    return done.stdout


@contextmanager
def started(command, log, env=None):
    """A process that is killed at the end with all that it started."""
    scratch = {"DASK_TEMPORARY_DIRECTORY": log.parent}
    with open(log, "ab") as file:
        process = subprocess.Popen(
            [str(word) for word in command],
            env=environment(scratch | (env or {})),
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
        )
    try:
        yield process
    finally:
        if process.poll() is None:
            parent = psutil.Process(process.pid)
            kill([parent, *parent.children(recursive=True)])
        process.wait()
        print(f"--- {log.name}\n{log.read_text()[-3000:]}")  # pytest shows it after a failure


def kill(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def make_certificates(folder):
    require("openssl")
    run([DEPLOY / "make-certificates.sh", folder])
    return folder


def tls_flags(folder):
    files = {"ca-file": "ca.pem", "cert": "cert.pem", "key": "key.pem"}
    return [f"--tls-{flag}={folder / name}" for flag, name in files.items()]


def make_store(path):
    """A tensor on which a fit goes on changing for hundreds of sweeps."""
    dask_cpapr.generate((60, 50, 40), 6, 20_000, store=path, chunk_size=1000, random_state=1)
    return path


def assert_equals_local_fit(path, store):
    """The result at `path` is what one process gives, undisturbed, in as many sweeps."""
    found = dask_cpapr.load_result(path)
    with warnings.catch_warnings(action="ignore", category=dask_cpapr.ConvergenceWarning):
        local = dask_cpapr.cp_apr(store, **found.options)
    assert found.n_iter == local.n_iter
    assert found.log_likelihood == pytest.approx(local.log_likelihood, rel=1e-10)
    np.testing.assert_allclose(found.model.weights, local.model.weights, rtol=1e-8)
    for ours, theirs in zip(found.model.factors, local.model.factors, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)
    return found


def numbers_after(words, log):
    """The numbers that follow `words` in a log, in order."""
    text = log.read_text() if log.exists() else ""
    return [int(number) for number in re.findall(rf"{words} (\d+)", text)]


def await_sweeps(log, count=2):
    """Wait until a log shows `count` more sweeps."""
    pattern = r"(?<!after )sweep"
    seen = len(numbers_after(pattern, log))
    wait_until(lambda: len(set(numbers_after(pattern, log)[seen:])) > count, seconds=120)
