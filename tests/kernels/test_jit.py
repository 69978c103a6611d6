import os
import subprocess
import sys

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
