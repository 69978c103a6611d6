"""The limits in docs/large-data.md: input at each is read, and input above it is refused."""

import gzip
import json
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from helpers import cli
from limit_cases import AB, CASES, MIB, OVERSTATED, Case, saved, words, zipped

from dask_cpapr import MemoryLimitError, load_model, open_tensor

LARGE = ("columns", "line", "growth", "empty")
# Runs commands in a process that may take 3 GiB and a minute, and prints their statuses.
CAPPED = """
import json, resource, sys
from dask_cpapr.cli import main
resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for command in json.loads(sys.argv[1]):
    print("status", main(command), file=sys.stderr)
"""


def marked(names):
    return [pytest.param(n, marks=[pytest.mark.slow] * n.startswith(LARGE)) for n in names]


# Every format passes its columns through one check, and so many take seconds to write and read.
TRIED = [name for name in CASES if not name.startswith("columns") or name == "columns-csv"]


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in TRIED if not n.startswith("periods")])
def test_input_at_a_limit_is_read(name, tmp_path):
    case = CASES[name]
    outcome = cli(*case.command(case.limit, tmp_path))
    assert outcome.status == 0, outcome.err
    assert open_tensor(tmp_path / "store.zarr").total == case.total


@pytest.mark.parametrize("name", marked([*TRIED, "columns-jsonl", "columns-wide", "columns-zeek"]))
def test_input_above_a_limit_is_refused(name, tmp_path):
    case = CASES[name]
    outcome = cli(*case.command(case.limit + 1, tmp_path))
    assert outcome.status == 1
    assert case.refusal in outcome.err
    assert not (tmp_path / "store.zarr").exists()


def test_periods_at_the_limit_need_only_memory(tmp_path):
    case = CASES["periods-csv"]
    outcome = cli(*case.command(case.limit, tmp_path), "--memory-limit", "2GiB")
    assert "20,000,000 periods" in outcome.err
    assert "needs 5.96 GiB" in outcome.err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
def test_small_files_that_declare_huge_sizes_are_refused_under_a_cap(tmp_path):
    commands = []
    for name, (content, refusal) in OVERSTATED.items():
        (tmp_path / name).mkdir()
        case = Case(0, lambda _, own=content: own(), refusal, AB if "json" in name else ())
        commands.append(case.command(0, tmp_path / name))
    command = [sys.executable, "-c", CAPPED, json.dumps(commands)]
    errors = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    for error, (_, refusal) in zip(
        errors.split("status 1\n")[:-1], OVERSTATED.values(), strict=True
    ):
        assert refusal in error


@pytest.mark.parametrize(
    ("within", "above"),
    [(([1] * 32, 1), ([1] * 33, 1)), (([1, 1], 10_000), ([1, 1], 10_001))],
)
def test_the_modes_and_the_rank_of_a_ktensor(read, within, above):
    def ktensor(shape, rank):
        ones = words([1] * rank)
        factors = f"matrix\n2\n1 {rank}\n{ones}" * len(shape)
        return read.file(f"ktensor\n{len(shape)}\n{words(shape)}{rank}\n{ones}{factors}")

    model = load_model(ktensor(*within))
    assert (list(model.shape), model.rank) == within
    with pytest.raises(MemoryLimitError, match="above the limit"):
        load_model(ktensor(*above))


def test_combinations_of_lists(parse):
    first, second = (";".join(map(str, range(n))) for n in (10_001, 10_000))
    refusal = parse.refusal(f"a,b\nx,y\n{first},{second}\n", "a", "b", split={"a": ";", "b": ";"})
    assert "line 3: its lists give more than 100,000,000 combinations" in refusal


def test_a_compressed_file_in_the_deepest_archive(parse):
    assert parse(zipped(zipped(zipped(gzip.compress(b"1 2 3\n"))))).cells == {(0, 1): 3}


def test_brackets_in_json_text_are_not_nesting(parse):
    line = json.dumps({"a": "x", "b": "y", "c": '\\"' + "[{" * 600, "d": [[]] * 600})
    assert parse(line + "\n", "a", "b").events == {("x", "y"): 1}


def test_a_compressed_struct_is_checked_against_the_memory(read):
    struct = {"X": {"subs": np.ones((2**21, 2)), "vals": np.ones(2**21)}}
    content = saved(lambda file: scipy.io.savemat(file, struct, do_compression=True))
    with pytest.raises(MemoryLimitError, match=r"Loading .* needs 96"):
        read(content, memory_limit="340MiB")


def test_a_long_label_that_parquet_stores_once(parse):
    """Written out for each row, it would take 100 GiB."""
    column = pa.DictionaryArray.from_arrays(np.zeros(102_400, np.int32), ["x" * MIB])
    table = pa.table({"a": column, "b": np.ones(len(column), int)})
    options = {"store_schema": False, "dictionary_pagesize_limit": 4 * MIB}
    content = saved(lambda file: pq.write_table(table, file, write_statistics=False, **options))
    assert parse(content, "a", "b").cells == {(0, 0): 102_400}


def test_row_groups_with_their_own_dictionaries(parse):
    table = pa.table({"a": ["x", None, "y", "x", "z", "y"], "b": list("ppqqpq")})
    content = saved(lambda file: pq.write_table(table, file, row_group_size=2))
    wanted = {("x", "p"): 1, ("x", "q"): 1, ("y", "q"): 2, ("z", "p"): 1}
    assert parse(content, "a", "b").events == wanted
