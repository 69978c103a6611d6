"""Ingesting text or bytes, and looking at the result."""

import warnings
from contextlib import contextmanager, nullcontext
from typing import NamedTuple
from unittest import mock

import dask.config
import numpy as np
import pytest
from helpers import cells

from dask_cpapr import CountTensor, InputError, ingest
from dask_cpapr.store.builder import TensorBuilder
from dask_cpapr.store.scratch import read_all
from dask_cpapr.tensor import container_of, tensor_in_memory

P = {(0, 0, 0): 2, (1, 2, 0): 1, (1, 1, 3): 5}


class Read(NamedTuple):
    tensor: CountTensor
    warnings: list[str]

    @property
    def cells(self):
        return cells(self.tensor)

    @property
    def labels(self):
        return [labels.tolist() for labels in self.tensor.labels]

    @property
    def events(self):
        """The nonzeros by their labels."""
        labels = self.labels
        return {
            tuple(own[at] for own, at in zip(labels, cell, strict=True)): count
            for cell, count in self.cells.items()
        }


class Reader:
    def __init__(self, folder, *, writes_store=True):
        """Tests of parsing alone are several times quicker if the result stays in memory."""
        self.writes_store = writes_store
        self.folder = folder
        self.store = folder / "store.zarr"

    def file(self, content, name="data.txt"):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def __call__(self, source, *modes, block=None, **options):
        """A string with a line end in it, or bytes, is the content of a file."""
        if isinstance(source, bytes) or (isinstance(source, str) and "\n" in source):
            source = self.file(source)
        with (
            dask.config.set({"cpapr.text-block-size": block}),
            warnings.catch_warnings(record=True) as caught,
            nullcontext() if self.writes_store else _without_a_store(),
        ):
            warnings.simplefilter("always")
            tensor = ingest(source, self.store, modes=modes or None, overwrite=True, **options)
        own = [w for w in caught if w.category in (UserWarning, RuntimeWarning)]
        return Read(tensor, [str(warning.message) for warning in own])

    def refusal(self, *arguments, **options):
        with pytest.raises(InputError) as caught:
            self(*arguments, **options)
        return str(caught.value)


@contextmanager
def _without_a_store():
    def build(builder, pieces, *description):
        return tensor_in_memory(read_all(pieces), *description)

    with (
        mock.patch.object(TensorBuilder, "build", build),
        mock.patch("dask_cpapr.io.create.tensor_in", lambda tensor: tensor),
    ):
        yield


def assert_same_store(found, wanted):
    """Every array and every fact of the header, with their types."""
    found.verify()
    one, other = container_of(found), container_of(wanted)
    for name in ("shape", "mode_names", "nnz", "total", "count_type", "fingerprint"):
        assert one.attributes[name] == other.attributes[name], name
    of_the_files = {"sources", "row-checksums", "period-times"}
    for name in set(other.attributes["arrays"]) - of_the_files:
        np.testing.assert_array_equal(one.read(name), other.read(name), name, strict=True)


def as_lines(nonzeros, separator=" ", base=1):
    return "".join(
        separator.join([*(str(index + base) for index in cell), str(count)]) + "\n"
        for cell, count in nonzeros
    )
