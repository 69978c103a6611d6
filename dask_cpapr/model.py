"""The Kruskal model: a weighted sum of outer products."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_cpapr.errors import InputError, import_extra
from dask_cpapr.utils.bins import Binning, typed_coordinates
from dask_cpapr.utils.checks import (
    PathLike,
    StorageOptions,
    brief,
    mode_number,
    one_of,
    whole_number,
)
from dask_cpapr.utils.display import shape_text
from dask_cpapr.utils.labels import check_labels, check_mode_names
from dask_cpapr.utils.names import check_names, component_names, distinctive_rows, usual_shares
from dask_cpapr.utils.order import top_rows

if TYPE_CHECKING:
    import pandas as pd


_NUMBERS_PER_BATCH = 2**19


class KruskalModel:
    """A model of the expected count in every cell, as a sum of components.

    Component r is ``weights[r]`` times the outer product of column r of each factor. After a fit,
    each column sums to 1, so a weight is the number of events in its component.

    Parameters
    ----------
    weights : array of shape (rank,)
        The size of each component.
    factors : list of arrays
        For each mode, a matrix with a row for each label and a column for each component.
    mode_names : list of str, optional
        The name of each mode. The default is "mode0", "mode1" and so on.
    labels : list, optional
        For each mode, the label of each row, or None.
    names : list, optional
        For each component, its name, or None for one that is named after its labels.

    Attributes
    ----------
    rank : int
        The number of components.
    shape : tuple of int
        The number of rows in each mode.
    names : list of str
        A different name for each component: its given one, or else the labels that set it apart.
    absent : list of str
        The known components that have no events.

    Examples
    --------
    >>> model = dask_cpapr.KruskalModel([8.0], [[[0.25], [0.75]], [[1.0]]])
    >>> model.rank, model.shape
    (1, (2, 1))
    """

    _given_names: tuple[str | None, ...] | None = None  # older pickles have none
    _binning: Binning | None = None

    def __init__(
        self,
        weights: Any,
        factors: Iterable[Any],
        *,
        mode_names: Sequence[str] | None = None,
        labels: Sequence[Any] | None = None,
        names: Sequence[str | None] | None = None,
    ) -> None:
        self.weights = _nonnegative_array(weights, "The weights")
        if self.weights.ndim != 1 or not self.weights.size:
            raise InputError(
                f"The weights must be a vector with an entry per component, not of shape "
                f"{self.weights.shape}. The order of the arguments is weights, factors."
            )
        if not np.iterable(factors):
            raise InputError(f"The factors must be a list of matrices, not {brief(factors)}.")
        self.factors = [_nonnegative_array(f, f"Factor {n}") for n, f in enumerate(factors)]
        if len(self.factors) < 2:
            raise InputError("A model needs a factor for each of at least 2 modes.")
        for mode, factor in enumerate(self.factors):
            if factor.shape[1:] != (self.rank,) or not len(factor):
                raise InputError(
                    f"Factor {mode} has shape {factor.shape}, but with {self.rank} weights it "
                    f"must have shape (rows, {self.rank})."
                )
        self.mode_names = check_mode_names(mode_names, len(self.factors))
        self.labels = check_labels(labels, self.shape)
        if names is not None:
            self._given_names = check_names(names, self.rank)

    @property
    def rank(self) -> int:
        return len(self.weights)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    @property
    def names(self) -> list[str]:
        return component_names(self, component_totals(self), self.factors, given_names(self))

    @property
    def absent(self) -> list[str]:
        return [
            name
            for name, gone in zip(given_names(self), is_absent(self), strict=True)
            if name and gone
        ]

    def predict(self, coords: Any) -> np.ndarray:
        """Compute the expected count in some cells.

        Parameters
        ----------
        coords : DataFrame, or array of int of shape (modes, cells)
            A frame has a column of labels for each mode, named as the mode. A date stands for the
            period that holds it, and a mode without a column is summed over. An array holds the
            cells' indices, counted from 0.

        Returns
        -------
        numpy.ndarray
            One value for each row of the frame, or for each cell.

        Raises
        ------
        InputError
            If the model does not have one of the labels.

        Examples
        --------
        >>> model = dask_cpapr.KruskalModel([8.0], [[[0.25], [0.75]], [[1.0]]])
        >>> model.predict([[0, 1], [0, 0]])
        array([2., 6.])
        >>> model.predict(pd.DataFrame({"mode1": [0]}))
        array([8.])
        """
        if hasattr(coords, "columns") and not _holds_coordinates(coords, self):
            return self._predicted_for(coords)
        coords = self._checked_coords(coords)
        points = coords.reshape(len(coords), -1)
        means = np.empty(points.shape[1])
        step = points_per_batch(self)
        for start in range(0, len(means), step):
            terms = component_means(self, points[:, start : start + step])
            means[start : start + step] = terms.sum(axis=1)
        return means.reshape(coords.shape[1:])

    def _predicted_for(self, frame: Any) -> np.ndarray:
        from dask_cpapr.utils.frame_rows import rows_in_frame

        frame = frame.to_pandas() if hasattr(frame, "to_pandas") else frame  # Polars or Arrow
        rows = rows_in_frame(frame, self, self._binning)
        factors = [f if n in rows else f.sum(axis=0)[None] for n, f in enumerate(self.factors)]
        coords = [rows.get(n, np.zeros(len(frame), np.intp)) for n in range(len(factors))]
        return KruskalModel(self.weights, factors).predict(coords)

    def top(self, k: int = 10, *, by: str = "share") -> "pd.DataFrame":
        """List the labels with the largest share of each component, in each mode.

        Parameters
        ----------
        k : int, default 10
            How many labels to list for each component and mode.
        by : {"share", "distinctive"}, default "share"
            "distinctive" ranks the labels by what sets the component apart, as `names` does: their
            share, times the log of how much larger that is than their share of all events.

        Returns
        -------
        pandas.DataFrame
            With the columns ``component``, ``mode``, ``label`` and ``share``. In a mode without
            labels, ``label`` is the index. The component's ``name`` is added with "distinctive", or
            if the model has known components. Absent ones are left out.

        Examples
        --------
        >>> model = dask_cpapr.KruskalModel([8.0], [[[0.25], [0.75]], [[1.0]]])
        >>> model.top(1)
           component   mode label  share
        0          0  mode0     1   0.75
        1          0  mode1     0   1.00
        """
        import pandas as pd

        k, totals = whole_number("k", k), component_totals(self)
        is_distinctive = one_of("by", by, ("share", "distinctive")) == "distinctive"
        usual = [usual_shares(f, totals) if is_distinctive else None for f in self.factors]
        found = [
            (component, name, label, share)
            for component in np.flatnonzero(~is_absent(self)).tolist()
            for mode, name in enumerate(self.mode_names)
            for label, share in top_labels(self, mode, component, k, usual[mode])
        ]
        table = pd.DataFrame(found, columns=["component", "mode", "label", "share"], dtype=object)
        table = table.astype({"component": int, "mode": str, "share": float})
        if is_distinctive or any(given_names(self)):
            table["name"] = np.array(self.names, object)[table["component"]]
        return table

    def memberships(self, mode: int | str) -> "pd.DataFrame":
        """Share each label's events among the components.

        Parameters
        ----------
        mode : str or int
            The mode, by name or number.

        Returns
        -------
        pandas.DataFrame
            A row for each label and a column for each component's number. Each row sums to 1. For
            a label without events, the shares are those of all events.

        Examples
        --------
        >>> model = dask_cpapr.KruskalModel([6.0, 2.0], [[[1.0, 0.5], [0.0, 0.5]], [[1.0, 1.0]]])
        >>> model.memberships(0).round(2).to_numpy().tolist()
        [[0.86, 0.14], [0.0, 1.0]]
        """
        import pandas as pd

        mode, totals = mode_number(mode, self.mode_names), component_totals(self)
        events = self.factors[mode] * (totals / self.factors[mode].sum(axis=0).clip(min=1e-300))
        events[~events.any(axis=1)] = totals if totals.any() else 1
        labels = self.labels[mode]
        rows = pd.Index(
            range(len(events)) if labels is None else labels, name=self.mode_names[mode]
        )
        columns = pd.RangeIndex(self.rank, name="component")
        return pd.DataFrame(events / events.sum(axis=1, keepdims=True), rows, columns)

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Save the model, so that `load_model` can read it.

        Parameters
        ----------
        path : path or URL
            Where to write.
        overwrite : bool, default False
            Whether to replace a model or a result that is already there.
        storage_options : dict, optional
            Options for the file system behind a URL, such as credentials.

        Examples
        --------
        >>> model = dask_cpapr.KruskalModel([8.0], [[[0.25], [0.75]], [[1.0]]])
        >>> model.save("model.zarr")
        """
        from dask_cpapr.store.models import save_model

        save_model(self, path, overwrite, storage_options)

    def to_pyttb(self) -> Any:
        """Copy the model into a ``pyttb.ktensor``. This needs the ``pyttb`` extra.

        Examples
        --------
        >>> model = dask_cpapr.KruskalModel([8.0], [[[0.25], [0.75]], [[1.0]]])
        >>> model.to_pyttb().ncomponents
        1
        """
        pyttb = import_extra("pyttb", "pyttb")
        return pyttb.ktensor([np.array(f, order="F") for f in self.factors], self.weights.copy())

    def to_tensorly(self) -> Any:
        """Copy the model into a TensorLy ``CPTensor``. This needs the ``tensorly`` extra.

        Examples
        --------
        >>> model = dask_cpapr.KruskalModel([8.0], [[[0.25], [0.75]], [[1.0]]])
        >>> model.to_tensorly().to_tensor().tolist()
        [[2.0], [6.0]]
        """
        tensorly = import_extra("tensorly", "tensorly")
        factors = [tensorly.tensor(factor) for factor in self.factors]
        return tensorly.cp_tensor.CPTensor((tensorly.tensor(self.weights), factors))

    def to_xarray(self) -> Any:
        """Copy the model into an ``xarray.Dataset``. This needs the ``xarray`` extra.

        The dataset has ``weights`` along ``component``, and for each mode a variable such as
        ``sender_factor``. The labels are its coordinates, and a period's coordinate is the date on
        which it starts. Known components add the coordinate ``name``.

        Examples
        --------
        >>> model = dask_cpapr.KruskalModel([8.0], [[[0.25], [0.75]], [[1.0]]])
        >>> list(model.to_xarray())
        ['weights', 'mode0_factor', 'mode1_factor']
        """
        xarray = import_extra("xarray", "xarray")

        def unused(name: str) -> str:
            return unused(f"{name}_") if name in self.mode_names else name

        component = unused("component")
        variables: dict[str, Any] = {unused("weights"): (component, self.weights.copy())}
        coords: dict[str, Any] = {component: np.arange(self.rank)}
        if any(given_names(self)):
            coords[unused("name")] = component, self.names
        for name, factor, labels in zip(self.mode_names, self.factors, self.labels, strict=True):
            variables[unused(f"{name}_factor")] = ((name, component), factor.copy())
            if labels is not None:
                coords[name] = typed_coordinates(labels)
        # Durations were sorted as text.
        durations = [n for n in self.mode_names if n in coords and coords[n].dtype.kind == "m"]
        return xarray.Dataset(variables, coords).sortby(durations)

    def __repr__(self) -> str:
        return f"<KruskalModel rank {self.rank}, {shape_text(self.shape)}>"

    def _repr_html_(self) -> str:
        from dask_cpapr.report.notebook import model_html

        return model_html(self)

    def _checked_coords(self, given: Any) -> np.ndarray:
        try:
            coords = np.asarray(given)
        except ValueError:
            raise InputError("coords must hold the same number of indices for each mode.") from None
        if coords.shape[:1] != (len(self.factors),):
            raise InputError(
                f"coords must be shaped ({len(self.factors)} modes, points), not {coords.shape}."
            )
        if coords.size and coords.dtype.kind not in "iu":
            raise InputError(f"coords must be integer indices, not {coords.dtype}.")
        for mode, (indices, size) in enumerate(zip(coords, self.shape, strict=True)):
            if indices.size and not 0 <= indices.min() <= indices.max() < size:
                raise InputError(f"coords of mode {mode} must lie from 0 to {size - 1}.")
        return coords.astype(np.intp, copy=False)


def _holds_coordinates(frame: Any, model: KruskalModel) -> bool:
    """Whether a pandas frame is the array of indices: a row for each mode, and numbered columns."""
    is_numbered = len(frame.columns) and not any(isinstance(name, str) for name in frame.columns)
    return bool(is_numbered and len(frame) == len(model.factors)) and not (
        {str(name) for name in frame.columns} & set(model.mode_names)
    )


def _nonnegative_array(values: Any, what: str) -> np.ndarray:
    try:
        array = np.asarray(values)
        if array.dtype.kind == "c":
            raise TypeError("it is complex")
        array = array.astype(np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}") from None
    if array.size and not 0 <= array.min() <= array.max() < np.inf:
        raise InputError(f"{what} must be finite and not negative, as Poisson means are.")
    return array


def model_bytes(shape: Sequence[int], rank: int) -> int:
    return 8 * rank * sum(shape)


def points_per_batch(model: KruskalModel) -> int:
    return max(1, _NUMBERS_PER_BATCH // model.rank)


def component_means(model: KruskalModel, coords: np.ndarray) -> np.ndarray:
    """What each component adds to the mean at `coords`, shaped (points, rank)."""
    terms = model.factors[0].take(coords[0], axis=0) * model.weights
    for factor, indices in zip(model.factors[1:], coords[1:], strict=True):
        terms *= factor.take(indices, axis=0)
    return terms


def component_totals(model: KruskalModel) -> np.ndarray:
    """The events that each component expects over all cells."""
    return model.weights * np.prod([factor.sum(axis=0) for factor in model.factors], axis=0)


def given_names(model: KruskalModel) -> tuple[str | None, ...]:
    return model._given_names or (None,) * model.rank


def is_absent(model: KruskalModel) -> np.ndarray:
    return np.array([name is not None for name in given_names(model)]) & (model.weights == 0)


def is_dead(events: np.ndarray) -> np.ndarray:
    """For each component's events, whether it explains next to none."""
    return np.asarray(events <= min(0.5, 1e-4 * events.sum()))


def top_labels(
    model: KruskalModel, mode: int, component: int, k: int, usual: np.ndarray | None = None
) -> list[tuple[Any, float]]:
    """The largest labels and their shares, or given their `usual` shares the most distinctive."""
    column, labels = np.ascontiguousarray(model.factors[mode][:, component]), model.labels[mode]
    rows = top_rows(column, k) if usual is None else distinctive_rows(column, usual, k)
    names = rows if labels is None else labels[rows]
    return list(zip(names.tolist(), (column[rows] / (column.sum() or 1)).tolist(), strict=True))


def normalise_columns(matrix: np.ndarray) -> np.ndarray:
    """Scale each column in place to sum to 1, and return the sums. Zeros become uniform."""
    sums = np.einsum("ir->r", matrix)
    matrix /= np.where(sums > 0, sums, 1)
    matrix[:, sums == 0] = 1 / len(matrix)
    return sums


def raise_entries(factor: np.ndarray, least: np.ndarray) -> None:
    """Raise each column's entries in place to its value in `least`, and normalise it again."""
    np.maximum(factor, least, out=factor)
    normalise_columns(factor)


def with_values(model: KruskalModel, weights: Any, factors: Iterable[Any]) -> KruskalModel:
    """A model with the names and labels of `model`."""
    named: dict[str, Any] = {"mode_names": model.mode_names, "labels": model.labels}
    copy = KruskalModel(weights, factors, names=model._given_names, **named)
    copy._binning = model._binning
    return copy


def binning_of(model: KruskalModel) -> Binning | None:
    return model._binning


def set_binning(model: KruskalModel, binning: Binning | None) -> None:
    """Let `predict` read dates and numbers as `ingest` did."""
    model._binning = binning


def with_more_components(
    model: KruskalModel, names: Sequence[str | None], factors: Sequence[np.ndarray]
) -> KruskalModel:
    """`model`, followed by components without events that have these columns."""
    return KruskalModel(
        np.pad(model.weights, (0, len(names))),
        map(np.hstack, zip(model.factors, factors, strict=True)),
        mode_names=model.mode_names,
        labels=model.labels,
        names=[*given_names(model), *names],
    )


def normalised(model: KruskalModel) -> KruskalModel:
    """The same means, from a copy whose factors' columns each sum to 1."""
    copy = with_values(model, model.weights, model.factors)
    for factor in copy.factors:
        copy.weights *= normalise_columns(factor)
    return copy


def as_model(given: Any, name: str = "model") -> KruskalModel:
    """A model from ours, a result, a pyttb or TensorLy model, or (weights, factors)."""
    given = getattr(given, "model", given)
    if isinstance(given, KruskalModel):
        return given
    if hasattr(given, "factor_matrices"):
        return KruskalModel(given.weights, given.factor_matrices)
    if hasattr(given, "factors") or (isinstance(given, tuple | list) and len(given) == 2):
        weights, factors = given
        if weights is None and np.iterable(factors):  # TensorLy's way to say "all ones"
            weights = np.ones(np.shape(next(iter(factors)))[-1:])
        return KruskalModel(weights, factors)
    raise InputError(f"{name} must be a KruskalModel or (weights, factors), not {brief(given)}.")
