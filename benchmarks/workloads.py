"""The tensors that the benchmarks fit, each made once and kept in a folder."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import dask_cpapr
from dask_cpapr.analysis.generator import random_model, sample
from dask_cpapr.model import normalise_columns
from dask_cpapr.store.container import holds_commit
from dask_cpapr.store.location import Location

LARGE_SHAPE, EXPLORED_SHAPE = (12_000, 9_000, 29_000), (1600, 1300, 1900)
# name: shape, rank, events
GENERATED = {
    "paper": ((1000, 800, 600), 10, 480_000),
    "large": (LARGE_SHAPE, 16, 10_000_000),
    "skew": ((6000, 6000, 200_000, 1200), 16, 5_000_000),
    "bursts": ((1000, 800, 600), 10, 2_000_000),
    "8M": (EXPLORED_SHAPE, 12, 8_000_000),
    "80M": (EXPLORED_SHAPE, 12, 80_000_000),
    "100M": (LARGE_SHAPE, 16, 101_000_000),
    "1M": (LARGE_SHAPE, 16, 1_000_000),
    "20M": (LARGE_SHAPE, 16, 20_020_000),
    "200M": (LARGE_SHAPE, 16, 202_500_000),
    "1B": (LARGE_SHAPE, 16, 1_060_000_000),
}
# name: file under the data folder, rank, how to ingest it
PUBLIC = {
    "enron": ("enron/enron.tns", 10, {}),
    "icews": ("icews/events.tsv.gz", 20, {"modes": ["1", "2", "3", "4:month"], "header": False}),
}


@dataclass(frozen=True)
class Workloads:
    folder: Path
    data: Path
    is_quick: bool  # tiny tensors, which show only that the benchmark runs

    def has(self, name: str) -> bool:
        return name in GENERATED or (self.data / PUBLIC[name][0]).exists()

    def rank(self, name: str) -> int:
        return (GENERATED.get(name) or PUBLIC[name])[1]

    def recipe(self, name: str) -> tuple[tuple[int, ...], int, int]:
        shape, rank, events = GENERATED[name]
        if self.is_quick:
            return tuple(size // 200 + 10 for size in shape), rank, int(events**0.5)
        return shape, rank, events

    def path(self, name: str, suffix: str) -> Path:
        return self.folder / f"{name}{'-quick' * self.is_quick}{suffix}"

    def truth(self, name: str) -> dask_cpapr.KruskalModel:
        shape, rank, events = self.recipe(name)
        model = random_model(shape, rank, events, seed=0)
        if name == "skew":
            random = np.random.default_rng(0)
            for factor in model.factors:
                factor /= 1 + random.permutation(len(factor))[:, np.newaxis]
                normalise_columns(factor)
        return model

    def store(self, name: str) -> Path:
        path = self.path(name, ".zarr")
        if holds_commit(Location.parse(path)):
            return path
        if name in PUBLIC:
            file, _, options = PUBLIC[name]
            dask_cpapr.ingest(self.data / file, path, **options)
            return path
        model, events = self.truth(name), self.recipe(name)[2]
        if name == "bursts":  # each nonzero is one burst, of a size that theta 50 gives
            counts = sample(model, events, seed=0, store=None).to_coo()
            counts.data = np.random.default_rng(0).logseries(50 / 51, counts.nnz)
            dask_cpapr.ingest(counts, path)
            return path
        sample(model, events, seed=0, store=Location.parse(path))
        return path

    def events(self, name: str) -> tuple[pd.DataFrame, list[str]]:
        """A public table of events in order of their `time`, and the modes to make of it."""
        if name == "enron":
            table = pd.read_csv(self.data / "enron/messages.csv").rename(columns={"sent": "time"})
            modes = ["sender", "receiver", "time:week"]
        else:
            names = ["source", "action", "target", "time"]
            table = pd.read_csv(self.data / PUBLIC[name][0], sep="\t", names=names, quoting=3)
            modes = [*names[:3], "time:month"]
        table["time"] = pd.to_datetime(table["time"], utc=True).dt.tz_localize(None)
        return table.sort_values("time", kind="stable"), modes

    def text(self, name: str, format: str = "tns") -> Path:
        """The same nonzeros as a FROSTT file, or as an "sptensor" file for pyttb."""
        path = self.path(name, f".{format}")
        if not path.exists():
            dask_cpapr.export(self.store(name), path, format=format)
        return path
