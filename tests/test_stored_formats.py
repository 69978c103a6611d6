"""What any release stored opens whole. The files in stored/ are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest
from reference import assert_same_model

from dask_cpapr import cp_apr, load_model, load_result, open_tensor
from dask_cpapr.store.container import FORMAT_VERSION


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def folder(request):
    return Path(__file__).parent / "stored" / f"format-{request.param}"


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
