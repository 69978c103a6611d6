"""Counts that are mixed from a few of a catalogue's components."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from helpers import labelled
from reference import dispersed_counts


class Planted(NamedTuple):
    catalogue: pd.DataFrame  # six components that occur, and then the decoys
    exposures: np.ndarray  # samples by components
    counts: np.ndarray  # kinds by samples
    tensor: object


def planted_catalogue(decoys=10, samples=60, events=3000, theta=0):
    random, kinds = np.random.default_rng(0), [f"k{n:02}" for n in range(48)]
    columns = random.dirichlet(np.full(len(kinds), 0.4), 16).T[:, : 6 + decoys]
    is_active = (random.random((samples, 6)) < 0.3) | np.eye(6, dtype=bool)[np.arange(samples) % 6]
    exposures = np.pad(is_active * random.uniform(0.1, 0.7, (samples, 6)), ((0, 0), (0, decoys)))
    counts = dispersed_counts(columns @ exposures.T * events, theta, random)
    tensor = labelled(counts, kind=kinds, sample=[f"s{n:03}" for n in range(samples)])
    return Planted(pd.DataFrame(columns, kinds).add_prefix("S"), exposures * events, counts, tensor)


def cosine(a, b):
    return (a / np.linalg.norm(a, axis=0)).T @ (b / np.linalg.norm(b, axis=0))
