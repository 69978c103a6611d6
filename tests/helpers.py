"""Real parts for tests: clusters, an S3 server and the command line."""

import io
import json
import logging
import os
import sys
import threading
import time
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import NamedTuple

import numpy as np
import pytest

from dask_cpapr.cli import main

COMMAND = [sys.executable, "-m", "dask_cpapr"]
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs Linux or macOS")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def cli(*words):
    """Run the command line in this process."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
    return Outcome(status, out.getvalue(), err.getvalue())


@contextmanager
def local_cluster(folder, n_workers=2, **options):
    from distributed import Client, LocalCluster

    defaults = {"threads_per_worker": 1, "memory_limit": "2GiB", "silence_logs": logging.CRITICAL}
    with LocalCluster(
        n_workers=n_workers,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(folder),
        **(defaults | options),
    ) as cluster:
        # Not entered with `with`, which would make it the current client.
        client = Client(cluster, set_as_default=False)
        try:
            yield client
        finally:
            client.close()


class FaultyApp:
    """A WSGI application in front of moto's, which fails the requests that `fault` picks.

    `fault(method, path)` returns None, "error", or "lands" to carry the request out first.
    """

    def __init__(self, app):
        self.app, self.fault, self.status = app, None, "403 Forbidden"
        self._lock = threading.Lock()

    def __call__(self, environ, start_response):
        with self._lock:
            verdict = self.fault and self.fault(environ["REQUEST_METHOD"], environ["PATH_INFO"])
            if not verdict and {"HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH"} & environ.keys():
                # S3 compares and writes in one step, but moto's threads could come in between.
                return list(self.app(environ, start_response))
        if not verdict:
            return self.app(environ, start_response)
        if verdict == "lands":
            list(self.app(environ, lambda *_: None))
        start_response(self.status, [("Content-Length", "0"), ("Connection", "close")])
        return []


@contextmanager
def s3_server():
    """Storage options for moto's S3 server, and its `FaultyApp`."""
    import s3fs
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    app = FaultyApp(create_backend_app("s3"))
    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
    try:
        endpoint = f"http://127.0.0.1:{server.server_port}"
        options = {"key": "testing", "secret": "testing", "endpoint_url": endpoint}
        s3fs.S3FileSystem(**options).mkdir("bucket")
        yield options, app
    finally:
        server.shutdown()


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds * float(os.environ.get("EMULATION_SLOWDOWN", 1))
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)


def cells(tensor):
    """A tensor's nonzeros as {coordinates: count}, for shapes of any size."""
    from dask_cpapr.tensor import sorted_copy

    coords, counts = sorted_copy(tensor, 0).span(0, tensor.nnz).read()
    return dict(zip(map(tuple, coords.T.tolist()), counts.tolist(), strict=True))


def random_counts(shape, mean=0.7, seed=0):
    return np.random.default_rng(seed).poisson(mean, shape)


def held_by_workers(client):
    """For each worker that holds a job's state, the ids of its partitions and its values' count."""

    def look(dask_worker):
        from dask_cpapr.runtime.worker_state import _STATES

        states = [state for key, state in _STATES.items() if key.address == dask_worker.address]
        partitions = {key for state in states for key in state.cache if key[0] != "padded"}
        return (partitions, sum(len(state.values) for state in states)) if states else None

    return {address: found for address, found in client.run(look).items() if found}


def labelled(counts, **labels):
    """A tensor in memory, with a keyword for each mode's name and labels."""
    from dask_cpapr.tensor import tensor_in_memory
    from dask_cpapr.utils.nonzeros import Nonzeros

    counts = np.array(counts)
    batch = Nonzeros(np.array(counts.nonzero()), counts[counts.nonzero()])
    return tensor_in_memory(batch, counts.shape, list(labels), list(labels.values()))
