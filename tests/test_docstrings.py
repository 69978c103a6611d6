"""Every public function documents all its parameters, and has an example that runs."""

import doctest
import inspect
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from numpydoc.docscrape import NumpyDocString

import dask_cpapr
from dask_cpapr.result import Intervals, MonitorResult, RankSelection, SweepRecord
from dask_cpapr.sklearn import PoissonNMF

EXPORTED = [getattr(dask_cpapr, name) for name in dask_cpapr.__all__ if name != "__version__"]
CLASSES = [
    c for c in [*EXPORTED, PoissonNMF] if inspect.isclass(c) and not issubclass(c, Exception)
]
RETURNED = [Intervals, MonitorResult, RankSelection, SweepRecord]
METHODS = [
    method
    for owner in CLASSES + RETURNED
    for name, method in vars(owner).items()
    if inspect.isfunction(method) and not name.startswith("_")
]
FUNCTIONS = [*filter(inspect.isfunction, EXPORTED), *METHODS]


def name_of(thing):
    return thing.__qualname__


def described(thing, section):
    """The names in a section of the docstring that have a description."""
    entries = NumpyDocString(inspect.getdoc(thing))[section]
    return [name.strip("*") for entry in entries if entry.desc for name in entry.name.split(", ")]


@pytest.mark.parametrize("function", [*FUNCTIONS, dask_cpapr.KruskalModel, PoissonNMF], ids=name_of)
def test_all_parameters_are_described(function):
    names = set(inspect.signature(function).parameters) - {"self"}
    assert sorted(described(function, "Parameters")) == sorted(names)


@pytest.mark.parametrize("owner", [dask_cpapr.FitResult, *RETURNED], ids=name_of)
def test_all_fields_of_a_result_are_described(owner):
    assert sorted(described(owner, "Attributes")) == sorted(field.name for field in fields(owner))


@pytest.mark.parametrize("thing", FUNCTIONS + CLASSES, ids=name_of)
def test_the_example_runs(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"np": np, "pd": pd, "dask_cpapr": dask_cpapr}  # as the reference says
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, name_of(thing), None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert example.examples
    assert not any(line.options.get(doctest.SKIP) for line in example.examples)
    assert (outcome.failed, outcome.attempted) == (0, len(example.examples))
