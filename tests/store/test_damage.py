"""Damage is named and never becomes an answer; plain Zarr reads what we write."""

import json
import shutil

import numpy as np
import pytest
import zarr
from helpers import cli, random_counts

from dask_cpapr import StoreError, cp_apr, ingest, load_model, load_result, open_tensor
from dask_cpapr.store.container import open_container
from dask_cpapr.store.location import Location

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")
X = random_counts((6, 5, 4), 1.5)


def flip(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


DAMAGES = {
    "missing": lambda file: file.unlink(),
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:-5]),
    "emptied": lambda file: file.write_bytes(b""),
    "flipped": flip,
}


@pytest.fixture
def store(tmp_path):
    ingest(X, tmp_path / "store", chunk_size=40)
    return tmp_path / "store"


def chunks_of(store):
    return sorted(store.glob("data-*/*/c.*"))


@pytest.mark.parametrize("damage", DAMAGES)
def test_damage_to_any_chunk_is_named(store, damage):
    assert len(chunks_of(store)) == 3 * (3 + 3 + 3)
    for chunk in chunks_of(store):
        whole, name = chunk.read_bytes(), f"{chunk.parent.name}/{chunk.name}"
        DAMAGES[damage](chunk)
        with pytest.raises(StoreError, match=name):
            open_tensor(store).verify()
        with pytest.raises(StoreError, match=name):
            cp_apr(store, 2, max_iter=1)
        chunk.write_bytes(whole)
    open_tensor(store).verify()


@pytest.mark.parametrize("array", ["others-1", "counts-1"])
def test_chunks_that_changed_places_are_found(store, array):
    first, second, _ = (chunk for chunk in chunks_of(store) if chunk.parent.name == array)
    shutil.copy(first, second)  # whose checksum is right
    with pytest.raises(StoreError, match="others-1"):
        open_tensor(store).verify()


def test_an_index_out_of_range_never_reaches_a_kernel(store):
    (folder,) = store.glob("data-*/others-0")
    zarr.open_array(folder, mode="r+")[3, 1] = 200
    with pytest.raises(StoreError, match="index out of range"):
        cp_apr(store, 2)


def test_damage_to_a_result_is_named(tmp_path):
    cp_apr(X, 2, max_iter=2).save(tmp_path / "result")
    flip(next((tmp_path / "result").glob("data-*/factor-1/c.*")))
    with pytest.raises(StoreError, match="factor-1"):
        load_result(tmp_path / "result")
    outcome = cli("info", tmp_path / "result", "--verify")
    assert outcome.status == 1
    assert "factor-1" in outcome.err


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 2}, "format version 2.*Upgrade"),
        ({"shape": [6, 5, 3]}, "checksum"),
        ({"format": "other"}, "not one that dask-cpapr wrote"),
    ],
)
def test_changed_metadata_is_refused(store, change, words):
    document = json.loads((store / "zarr.json").read_text())
    document["attributes"] |= change
    (store / "zarr.json").write_text(json.dumps(document))
    with pytest.raises(StoreError, match=words):
        open_tensor(store)


def test_the_wrong_kind_or_no_store_is_refused(store, tmp_path):
    with pytest.raises(StoreError, match="holds a tensor"):
        load_model(store)
    with pytest.raises(StoreError, match="does not exist"):
        open_tensor(tmp_path / "absent")
    with pytest.raises(StoreError, match="not a dask-cpapr store"):
        open_tensor(tmp_path)
    with pytest.raises(StoreError, match="holds a tensor, which a result never replaces"):
        cp_apr(X, 2, max_iter=1).save(store, overwrite=True)
    open_tensor(store).verify()


def test_plain_zarr_reads_every_array(store, tmp_path):
    cp_apr(store, 2, method="cd", max_iter=6, checkpoint=tmp_path / "checkpoint")
    for path in (store, tmp_path / "checkpoint"):
        root, ours = zarr.open_group(path, mode="r"), open_container(Location.parse(path))
        data = root[root.attrs["data"]]
        assert sorted(data.array_keys()) == sorted(root.attrs["arrays"])
        for name, array in data.arrays():
            np.testing.assert_array_equal(array[...], ours.read(name))
