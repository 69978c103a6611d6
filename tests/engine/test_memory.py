"""The memory plan, against what a fit really holds."""

import json
import subprocess
import sys
import tracemalloc
from functools import partial

import dask.config
import numpy as np
import pytest
from helpers import cli
from reference import assert_same_model, planted_counts

from dask_cpapr import MemoryLimitError, cp_apr, explore, generate, ingest, open_tensor
from dask_cpapr.engine.placement import Engine
from dask_cpapr.engine.plan import plan_memory
from dask_cpapr.options import Options
from dask_cpapr.problem import Problem
from dask_cpapr.runtime import executor_for
from dask_cpapr.solvers.jobs import job_for
from dask_cpapr.store.arrays import StoredArray
from dask_cpapr.utils.memory import cgroup_limits

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("memory")
    shapes = {"tall": ((60_000, 50_000, 40_000), 200_000), "full": ((500, 400, 300), 2_000_000)}
    for name, (shape, events) in shapes.items():
        generate(shape, 4, events, store=folder / name, random_state=0, chunk_size=2**15)
    return folder


@pytest.mark.parametrize(
    ("name", "options", "cache"),
    [
        ("tall", {"method": "mu"}, None),
        ("tall", {"method": "mu", "dtype": "float32"}, None),
        ("tall", {"method": "rowmu", "n_init": 2}, None),
        ("tall", {"method": "cd"}, None),
        ("full", {"method": "mu"}, None),
        ("full", {"method": "mu"}, 0),
        ("full", {"method": "cd"}, "10MB"),
    ],
)
def test_the_plan_covers_the_peak_and_is_near_it(stores, tmp_path, name, options, cache):
    options = options | {"max_iter": 6, "max_inner": 2, "random_state": 0}
    with dask.config.set({"cpapr.cache-limit": cache, "cpapr.block-size": 2**17}):
        cp_apr(stores / name, 16, **options)  # compiling takes memory of its own
        tensor, executor = open_tensor(stores / name), executor_for()
        tracemalloc.start()
        try:
            job = job_for(Problem(tensor, executor), Options(16, **options))
            plan = plan_memory(job, executor, executor.workers())
            cp_apr(tensor, 16, checkpoint=tmp_path / "checkpoint", **options)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    planned = plan.working["this process"] + plan.kept
    assert planned / 2 < peak <= planned


WHOLE_PROCESS = """
import json, re, sys, warnings
import dask_cpapr
warnings.simplefilter("ignore")
limit = {"memory_limit": "480MiB"}
seeded = limit | {"random_state": 0}
tensor, _ = dask_cpapr.generate((900,) * 6, 4, 4_000_000, store=sys.argv[1], **seeded)
result = dask_cpapr.cp_apr(tensor, 4, method="rowmu", max_iter=1, max_inner=1, **seeded)
dask_cpapr.log_likelihood(tensor, result, **limit)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.slow
def test_the_whole_process_stays_under_the_limit(tmp_path):
    command = [sys.executable, "-c", WHOLE_PROCESS, str(tmp_path / "store")]
    peak = json.loads(subprocess.run(command, capture_output=True, check=True).stdout) * 1024
    plan = cli("info", tmp_path / "store", "--rank", 4, "--json").json["plan"]
    assert plan["nonzero_bytes"] > 250 * 2**20  # with the libraries, more than the limit
    assert peak < 480 * 2**20


@pytest.mark.parametrize("method", ["mu", "rowmu", "cd", "pdnr"])
def test_what_fits_is_read_once(tmp_path, monkeypatch, method):
    tensor = ingest(planted_counts(), tmp_path / "store", chunk_size=64)
    read, reads = StoredArray.read, []

    def fit(cache):
        reads.append(0)
        layout = {"cpapr.block-size": 100, "cpapr.heavy-row": 60, "cpapr.cache-limit": cache}
        with dask.config.set(layout):
            return cp_apr(tensor, 3, method=method, max_iter=5, max_inner=2, random_state=0).model

    def counting(array, start=0, stop=None):
        reads[-1] += stop - start if array.location.name.startswith("counts") else 0
        return read(array, start, stop)

    monkeypatch.setattr(StoredArray, "read", counting)
    with dask.config.set(num_workers=1):
        kept, half, streamed = fit(None), fit(3000), fit(0)
    assert_same_model(half, kept, 0)
    assert_same_model(streamed, kept, 0)
    assert tensor.ndim * tensor.nnz == reads[0] < reads[1] < reads[2]


@pytest.mark.parametrize("method", ["mu", "cd"])
def test_short_memory_changes_the_result_by_rounding_alone(tmp_path, method):
    tensor, _ = generate((4, 6000, 5000), 3, 200_000, store=tmp_path / "store", random_state=0)
    options = {"method": method, "max_iter": 4, "max_inner": 2, "random_state": 0}

    def fit(layout, **limit):
        with dask.config.set(layout | {"num_workers": 2}):
            return cp_apr(tensor, 16, **options, **limit).model

    ample = fit({})
    assert_same_model(fit({}, memory_limit="16GiB"), ample, 0)
    # What a tight limit leads to: small blocks, which are streamed and split long rows.
    short = fit({"cpapr.cache-limit": 0, "cpapr.block-size": 2**14})
    assert_same_model(short, ample, 1e-12)


@pytest.mark.parametrize("method", ["mu", "rowmu", "cd"])
@pytest.mark.parametrize("split_row", [1, 10**6])
def test_a_heavy_row_is_read_once_in_a_sweep(tmp_path, monkeypatch, method, split_row):
    tensor = ingest(planted_counts(), tmp_path / "store", chunk_size=64)
    read, reads = StoredArray.read, [0]

    def counting(array, start=0, stop=None):
        reads[-1] += stop - start if array.location.name.startswith("counts") else 0
        return read(array, start, stop)

    monkeypatch.setattr(StoredArray, "read", counting)
    # Every row is heavy, and there is room for one mode's nonzeros but not for two.
    settings = {"cpapr.heavy-row": 1, "cpapr.split-row": split_row, "num_workers": 1}
    with dask.config.set(settings | {"cpapr.cache-limit": 6 * tensor.nnz}):
        options = {"max_iter": 5, "tol": 0, "extrapolate": False, "random_state": 0}
        cp_apr(tensor, 3, method=method, callback=lambda _: reads.append(0), **options)
    assert tensor.nnz < min(reads[1:5]) <= max(reads[1:5]) <= tensor.ndim * tensor.nnz


def test_factors_that_cannot_fit_are_refused_at_once(tmp_path):
    (tmp_path / "wide.tns").write_text("1 1 1\n2000000000 2000000000 1\n")
    with pytest.raises(MemoryLimitError, match=r"Rank 100 .* needs .* TiB.*Lower the rank"):
        cp_apr(tmp_path / "wide.tns", 100)


def test_info_refuses_what_the_fit_would(stores):
    outcome = cli("info", stores / "tall", "--rank", 1000, "--memory-limit", "1GiB")
    assert outcome.status == 1
    assert "Rank 1000 on 60,000 x 50,000 x 40,000 needs" in outcome.err


def test_the_limits_of_enclosing_cgroups_are_found(tmp_path):
    files = {
        "proc/self/cgroup": "4:memory:/slurm/job\n3:cpu:/other\n0::/system/step\n",
        "sys/fs/cgroup/memory/slurm/memory.limit_in_bytes": "100\n",
        "sys/fs/cgroup/system/step/memory.max": "max\n",
        "sys/fs/cgroup/system/memory.high": "200\n",
        "sys/fs/cgroup/memory.max": "300\n",
        "sys/fs/cgroup/other/memory.max": "1\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(cgroup_limits(tmp_path)) == [100, 200, 300]
    assert not list(cgroup_limits(tmp_path / "no such system"))


@pytest.mark.parametrize("call", [partial(cp_apr, rank=10), explore])
@pytest.mark.parametrize("missing", [None, "diagonal"])
def test_a_model_that_cannot_fit_is_refused_before_any_work(tmp_path, call, missing):
    (path := tmp_path / "x.tns").write_text("1 1 1 3\n4000000000 4000000000 2 4\n")
    with pytest.raises(MemoryLimitError, match="4,000,000,000 x 2 needs"):
        call(path, missing=missing, memory_limit="1GiB")


def test_a_later_job_of_a_call_plans_with_the_memory_that_is_left(stores):
    import psutil

    tensor = open_tensor(stores / "full")
    executor = executor_for(memory_limit=2 * psutil.Process().memory_info().rss + 2**31)
    job = job_for(Problem(tensor, executor), Options(16))
    with Engine(job, executor) as first:
        held = np.ones(2**26)  # 512 MiB
    with Engine(job, executor) as later:
        lost = first.plan.cache["this process"] - later.plan.cache["this process"]
    assert lost > held.nbytes / 2
