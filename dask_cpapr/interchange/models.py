"""Writers of models. Each writes the weights and factors exactly as the model holds them."""

from collections.abc import Callable, Iterator
from typing import IO

import numpy as np
import pyarrow as pa

from dask_cpapr.interchange import arrays, text
from dask_cpapr.model import KruskalModel

_NUMBERS_PER_BLOCK = 2**18


def write_ktensor(file: IO[bytes], model: KruskalModel) -> None:
    order = len(model.shape)
    text.write_lines(file, ["ktensor"], [order], model.shape, [model.rank], model.weights.tolist())
    for factor in model.factors:
        text.write_lines(file, ["matrix"], [2], factor.shape)
        for rows in _row_blocks(factor):
            text.write_columns(file, factor[rows].T)


def write_csv(file: IO[bytes], model: KruskalModel) -> None:
    text.write_csv(file, _tables(model), arrays.texts_of(model))


def write_parquet(file: IO[bytes], model: KruskalModel) -> None:
    text.write_parquet(file, _tables(model))


def write_npz(file: IO[bytes], model: KruskalModel) -> None:
    factors = {f"factor_{mode}": factor for mode, factor in enumerate(model.factors)}
    arrays.write_npz(file, model, {"weights": model.weights, **factors})


def write_mat(file: IO[bytes], model: KruskalModel) -> None:
    arrays.check_fits_mat(sum(model.shape) * model.rank, "ktensor")
    arrays.write_mat(file, model, {"lambda": model.weights, "U": arrays.cell_array(model.factors)})


WRITERS: dict[str, Callable[[IO[bytes], KruskalModel], None]] = {
    "ktensor": write_ktensor,
    "csv": write_csv,
    "parquet": write_parquet,
    "npz": write_npz,
    "mat": write_mat,
}


def _row_blocks(factor: np.ndarray) -> Iterator[np.ndarray]:
    step = max(1, _NUMBERS_PER_BLOCK // factor.shape[1])
    for start in range(0, len(factor), step):
        yield np.arange(start, min(start + step, len(factor)))


def _tables(model: KruskalModel) -> Iterator[pa.Table]:
    """A row for each entry of each factor."""
    for name, factor, labels in zip(model.mode_names, model.factors, model.labels, strict=True):
        for rows in _row_blocks(factor):
            names = pa.array(rows if labels is None else labels[rows]).cast(pa.string())
            row, component = np.indices((len(rows), model.rank)).reshape(2, -1)
            yield pa.table(
                {
                    "component": component,
                    "weight": model.weights[component],
                    "mode": pa.repeat(name, len(row)),
                    "index": rows[row],
                    "label": names.take(row),
                    "value": factor[rows].ravel(),
                }
            )
