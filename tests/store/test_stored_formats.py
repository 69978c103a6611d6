"""What any release stored opens whole. The files in stored/ are never regenerated."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from reference import assert_same_model

from dask_cpapr import InputError, cp_apr, ingest, load_model, load_result, open_tensor
from dask_cpapr.store.container import FORMAT_VERSION

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def folder(request):
    return STORED / f"format-{request.param}"


@pytest.fixture
def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def assert_named(thing, expected):
    assert list(thing.mode_names) == expected["mode_names"]
    assert [labels.tolist() for labels in thing.labels] == expected["labels"]


def numbers_of(model):
    return [model.weights.tolist(), [factor.tolist() for factor in model.factors]]


def test_the_tensor_opens(folder, expected):
    tensor = open_tensor(folder / "tensor.zarr")
    tensor.verify()
    assert_named(tensor, expected)
    assert tensor.to_coo().todense().tolist() == expected["counts"]


@pytest.mark.parametrize("name", ["model.zarr", "result.zarr"])
def test_the_model_opens(folder, expected, name):
    model = load_model(folder / name)
    assert_named(model, expected)
    assert numbers_of(model) == [expected["weights"], expected["factors"]]


def test_the_result_opens(folder, expected):
    result = load_result(folder / "result.zarr")
    assert {name: getattr(result, name) for name in expected["result"]} == expected["result"]
    assert [dict(record) for record in result.history] == expected["history"]
    assert {name: result.options[name] for name in expected["options"]} == expected["options"]
    assert numbers_of(result.options["init"]) == expected["init"]


def test_the_checkpoint_resumes(folder, expected, tmp_path):
    checkpoint, sweeps = shutil.copytree(folder / "checkpoint.zarr", tmp_path / "checkpoint"), []
    options = expected["options"] | {"init": expected["init"], "callback": sweeps.append}
    result = cp_apr(folder / "tensor.zarr", checkpoint=checkpoint, **options)
    assert sweeps[0].iteration == 7  # it was saved in the trial of the second start
    assert result.start_scores == pytest.approx(expected["result"]["start_scores"])
    assert_same_model(result.model, load_model(folder / "model.zarr"), 1e-4)


@pytest.mark.parametrize("release", ["format-1", "release-0.2"])
def test_an_open_tensor_outlasts_an_append_to_an_older_store(tmp_path, release):
    store = shutil.copytree(STORED / release / "tensor.zarr", tmp_path / "store")
    old = open_tensor(store)
    grown = ingest(old, store, append=True, overwrite=True)
    old.verify()
    grown.verify()
    assert grown.to_coo().todense().tolist() == (2 * old.to_coo().todense()).tolist()


def test_a_store_of_the_second_release_knows_its_file_and_its_options(tmp_path):
    store = shutil.copytree(STORED / "release-0.2" / "tensor.zarr", tmp_path / "store")
    (file := tmp_path / "visits.csv").write_bytes(b"who,page\nbo,home\ncy,cart\nbo,home\n")
    with pytest.raises(InputError, match="already in the store"):
        ingest(file, store, append=True)
    file.write_bytes(b"who,page\nann,home\n")
    assert ingest(file, store, append=True).to_coo().todense().tolist() == [[0, 1], [0, 2], [1, 0]]


# In a new process, so that nothing has been imported that the pickle does not ask for.
UNPICKLE = """
import pickle, fsspec
fsspec.filesystem("memory").put("tensor.zarr", "/stored/tensor.zarr", recursive=True)
with open("objects.pickle", "rb") as file:
    things = pickle.load(file)
import dask_cpapr
stored, in_memory, result = things["stored tensor"], things["tensor in memory"], things["result"]
stored.verify()
assert abs(dask_cpapr.log_likelihood(stored, result) - result.log_likelihood) < 1e-9
assert in_memory.to_coo().todense().tolist() == things["its counts"]
assert dask_cpapr.cp_apr(in_memory, 1).converged
assert result.history[0].iteration == 1
assert things["selection"].best_rank == 3
assert type(things["errors"][2]) is dask_cpapr.StoreError
"""


def test_pickles_of_the_first_release_load():
    subprocess.run([sys.executable, "-c", UNPICKLE], cwd=STORED / "format-1", check=True)
