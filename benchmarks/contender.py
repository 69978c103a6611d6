"""One side of a comparison, run in a process of its own so that its memory is its own.

    python contender.py TASK ARGUMENTS_AS_JSON

It prints one JSON object. Imports are inside the tasks, since some are timed from the start.
"""

import json
import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

Figures = dict[str, Any]


@contextmanager
def running_on(place: dict[str, Any], figures: Figures) -> Iterator[dict[str, Any]]:
    """Keywords for a call on `threads`, or on a LocalCluster of `workers`, with `memory_limit`."""
    import dask.config

    limit = place.get("memory_limit")
    if "workers" not in place:
        with dask.config.set(num_workers=place.get("threads")):
            yield {"memory_limit": limit}
        return
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=place["workers"],
            threads_per_worker=1,
            memory_limit=limit or "auto",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        before = client.nthreads().keys()
        yield {"client": client}
        figures["restarts"] = len(before - client.nthreads().keys())


def fit(
    path: str, rank: int, place: dict[str, Any], is_streamed: bool = False, **options: Any
) -> Figures:
    import dask.config
    import numpy as np

    import dask_cpapr

    figures: Figures = {}
    with (
        running_on(place, figures) as common,
        dask.config.set({"cpapr.cache-limit": 0 if is_streamed else None}),
    ):
        began = time.perf_counter()
        result = dask_cpapr.cp_apr(path, rank, **common, **options)
        figures["seconds"] = time.perf_counter() - began
    # The first sweep loads the partitions.
    later = result.history[1:] or result.history
    sweeps = np.diff([record.seconds for record in result.history])
    return figures | {
        "sweep": float(sweeps.mean()) if len(sweeps) else result.history[0].seconds,
        "first_sweep": result.history[0].seconds,
        "steps": float(np.mean([record.inner_steps for record in later])),
        "sweeps": result.n_iter,
        "converged": result.converged,
        "log_likelihood": result.log_likelihood,
    }


def explore(path: str, out: str, place: dict[str, Any], **options: Any) -> Figures:
    """The seconds in all, and those of each stage. The result is saved at `out`."""
    import dask_cpapr

    figures: Figures = {}
    records: list[logging.LogRecord] = []
    (handler := logging.Handler()).emit = records.append
    logging.getLogger("dask_cpapr").addHandler(handler)
    logging.getLogger("dask_cpapr").setLevel(logging.DEBUG)
    with running_on(place, figures) as common:
        began = time.time()
        result = dask_cpapr.explore(path, **common, **options)
        ended = time.time()
    result.save(out, overwrite=True)
    stages = [("sample", began)]
    stages += [(own.args[0], own.created) for own in records if own.msg.startswith("Stage")]
    for (stage, start), (_, end) in pairwise([*stages, ("", ended)]):
        figures[stage] = figures.get(stage, 0) + end - start
    return figures | {"seconds": ended - began}


def ingest(path: str | list[str], store: str, place: dict[str, Any], **options: Any) -> Figures:
    import dask_cpapr

    figures: Figures = {}
    call = dask_cpapr.ingest
    with running_on(place, figures) as common:
        began = time.perf_counter()
        tensor = call(path, store, overwrite="append" not in options, **options, **common)
        figures["seconds"] = time.perf_counter() - began
    return figures | {"nnz": tensor.nnz}


def pyttb_fit(path: str, rank: int, seed: int, **options: Any) -> Figures:
    import numpy as np
    import pyttb

    tensor = pyttb.import_data(path)
    random = np.random.default_rng(seed)
    start = pyttb.ktensor([random.random((size, rank)) for size in tensor.shape])
    began = time.perf_counter()
    _, _, output = pyttb.cp_apr(tensor, rank, init=start, printitn=0, **options)
    sweeps = len(output["kktViolations"])
    return {
        "seconds": time.perf_counter() - began,
        "sweep": output["totalTime"] / sweeps,
        "steps": float(np.mean(output["nInnerIters"])),
        "sweeps": sweeps,
        "converged": bool(output["kktViolations"][-1] < 1e-4),
        "log_likelihood": float(output["obj"]),
    }


def pyttb_read(path: str) -> Figures:
    import pyttb

    began = time.perf_counter()
    tensor = pyttb.import_data(path)
    return {"seconds": time.perf_counter() - began, "nnz": tensor.nnz}


def converge(path: str, rank: int, starts: int, **options: Any) -> Figures:
    """A fit from each start, after one that loads the kernels."""
    fit(path, rank, {}, **options | {"max_iter": 5})
    return {"fits": [fit(path, rank, {}, random_state=seed, **options) for seed in range(starts)]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    every = fit, explore, ingest, converge, pyttb_fit, pyttb_read
    tasks = {task.__name__: task for task in every}
    print(json.dumps(tasks[sys.argv[1]](**json.loads(sys.argv[2]))))
