import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

# Each process waits for a line, so that both ask for the kernels at the same moment.
SCRIPT = """
import sys
from dask_cpapr.kernels import phi
print("ready", flush=True)
sys.stdin.readline()
phi._kernels()
"""


def test_processes_that_start_together_share_one_compilation(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    pair = [
        subprocess.Popen([sys.executable, "-c", SCRIPT], env=settings, **pipes) for _ in range(2)
    ]
    assert [process.stdout.readline() for process in pair] == ["ready\n"] * 2
    for process in pair:
        print(file=process.stdin, flush=True)
    printed = "".join(process.communicate()[0] for process in pair)
    assert (printed.count("data saved"), printed.count("data loaded")) == (2, 2)


@pytest.mark.slow
def test_cached_kernels_are_loaded_without_the_rest_of_the_compiler(tmp_path):
    def has_imported_it():
        script = SCRIPT + "print('numba.np.linalg' in sys.modules)"
        how = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "input": "\n", "text": True}
        return subprocess.check_output([sys.executable, "-c", script], **how).split()[-1]

    assert [has_imported_it(), has_imported_it()] == ["True", "False"]


@pytest.mark.slow
def test_a_first_run_says_that_it_compiles_and_no_other_rank_compiles_again(tmp_path):
    def compiled_by(*words):
        before, cache = {*tmp_path.rglob("*.nbc")}, {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-m", *map(str, words)]
        done = subprocess.run(command, env=os.environ | cache, capture_output=True, check=True)
        new = {*tmp_path.rglob("*.nbc")} - before
        return sorted(re.search(r"(\w+)_\w{16}-", file.name)[1] for file in new), done.stderr

    ahead, _ = compiled_by("dask_cpapr.kernels.ahead", 3, "uint16", "uint8")
    assert ahead == ["log_rates", "phi", "solve_rows", "split_counts"]
    source = Path(__file__).parents[2] / "examples" / "mail.csv"
    words = [source, "-m", "sender", "-m", "receiver", "-m", "sent:month", "--seed", 0]
    rest, said = compiled_by("dask_cpapr", "explore", *words)
    assert (rest, said.count(b"Compiling")) == (["burst_sums", "multiplicative_rows"], 1)
    compiled_by("dask_cpapr", "fit", *words, "--rank", 2, "--max-iter", 2)
    none, said = compiled_by("dask_cpapr", "fit", *words, "--rank", 9, "--max-iter", 2)
    assert (none, said.count(b"Compiling")) == ([], 0)
