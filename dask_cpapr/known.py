"""Known components: columns from a catalogue, which a fit keeps as they are.

While a fit runs, the known components come first, in the order of `Known.names`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dask_cpapr.model import KruskalModel, normalise_columns

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Known:
    #: By mode, a table in the tensor's rows with a column for each component known there. A
    #: name that occurs in several modes is one component.
    tables: Mapping[int, "pd.DataFrame"]
    mode_names: Sequence[str]

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for table in self.tables.values() for name in table))

    @cached_property
    def components(self) -> dict[int, list[int]]:
        """By mode, the components that are known there."""
        numbers = {name: number for number, name in enumerate(self.names)}
        return {mode: [numbers[name] for name in table] for mode, table in self.tables.items()}

    @cached_property
    def fixed_columns(self) -> dict[int, list[int]]:
        """By mode, the columns that no update changes.

        A component that is 0 in all the tensor's rows is fixed in every mode, with no events.
        """
        empty = {
            self.components[mode][at]
            for mode, table in self.tables.items()
            for at in np.flatnonzero(~table.to_numpy().any(axis=0))
        }
        found = {
            n: sorted({*self.components.get(n, ()), *empty}) for n in range(len(self.mode_names))
        }
        return {mode: columns for mode, columns in found.items() if columns}

    @property
    def mode_of_matrix(self) -> int | None:
        """The mode of the catalogue, if that is one of a matrix's two."""
        return (
            next(iter(self.tables)) if len(self.tables) + 1 == len(self.mode_names) == 2 else None
        )

    def __len__(self) -> int:
        return len(self.names)

    def keyword(self) -> dict[str, "pd.DataFrame"]:
        """The value of `known=` that gives these components."""
        return {self.mode_names[mode]: table for mode, table in self.tables.items()}

    def only(self, names: Sequence[str]) -> "Known | None":
        kept = {n: table.loc[:, table.columns.isin(names)] for n, table in self.tables.items()}
        kept = {mode: table for mode, table in kept.items() if table.shape[1]}
        return Known(kept, self.mode_names) if kept else None

    def whole_modes(self, rank: int) -> list[int]:
        """The modes in which a fit of this rank has nothing left to learn."""
        return [mode for mode, own in self.components.items() if len(own) == rank]

    def impose(self, weights: np.ndarray, factors: Sequence[np.ndarray]) -> None:
        """Write the columns into a model."""
        for mode, table in self.tables.items():
            columns, own = np.array(table, np.float64), np.array(self.components[mode])
            weights[own[normalise_columns(columns) == 0]] = 0
            factors[mode][:, own] = columns

    def in_front(self, model: KruskalModel) -> KruskalModel:
        """`model` with the components that are most like the known ones first, in their order."""
        from scipy.optimize import linear_sum_assignment

        likeness = 1e-9 * np.eye(len(self), model.rank)  # so that a tie changes no order
        for mode, table in self.tables.items():
            likeness[self.components[mode]] += cosines(table.to_numpy(), model.factors[mode])
        first = linear_sum_assignment(likeness, maximize=True)[1]
        order = [*first, *np.setdiff1d(np.arange(model.rank), first)]
        return KruskalModel(model.weights[order], [factor[:, order] for factor in model.factors])

    def given_names(self, rank: int) -> list[str | None]:
        return [*self.names, *[None] * (rank - len(self))]


def cosines(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cosine between each column of `first` and each of `second`; 0 for a column of zeros."""
    scaled = (f / f.max(axis=0, initial=1e-300) for f in (first, second))
    a, b = (f / np.linalg.norm(f, axis=0).clip(min=1) for f in scaled)
    return np.asarray((a.T @ b).clip(max=1))
