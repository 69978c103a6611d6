"""The checkpoint of `explore`: every fit that has ended, under a digest of what it was asked.

A run that resumes takes the same steps again, and finds those fits done.
"""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dask_cpapr.errors import InputError, StoreError, logger
from dask_cpapr.model import KruskalModel, given_names
from dask_cpapr.options import ExploreOptions, Options
from dask_cpapr.problem import Problem
from dask_cpapr.result import FitResult
from dask_cpapr.solvers.fit import Fitted
from dask_cpapr.store.container import Container, ContainerWriter, holds_commit, open_container
from dask_cpapr.store.location import Location
from dask_cpapr.store.models import put_factors, read_factors, read_result, write_result
from dask_cpapr.tensor import identity
from dask_cpapr.utils.display import shape_text

KIND = "exploration"
_OTHER = {"missing": "other missing cells", "known": "another catalogue"}


class SavedFits:
    """Without a `location`, nothing is saved."""

    def __init__(self, location: Location | None) -> None:
        self._location = location
        self._result_place: Location | None = None

    @property
    def has_result(self) -> bool:
        """Whether the last fit to all cells that was asked for is saved."""
        return self._result_place is not None and holds_commit(self._result_place)

    def begin(self, problem: Problem, asked: ExploreOptions, *, has_seed: bool) -> ExploreOptions:
        """`asked`, with the seed of the run that is resumed."""
        if (place := self._location) is None:
            return asked
        plain = _described(problem, asked)
        if not holds_commit(place):
            with ContainerWriter(place, KIND, overwrite=True) as writer:
                if writer.read_old() is None:  # or another run has just begun
                    writer.commit({"tensor": identity(problem.tensor), "options": plain})
        saved = open_container(place, KIND).attributes
        remedy = "Give this run a checkpoint path of its own, or delete that checkpoint."
        if saved["tensor"] != identity(problem.tensor):
            shape, nnz = shape_text(saved["tensor"]["shape"]), saved["tensor"]["nnz"]
            raise InputError(
                f"The checkpoint {place} belongs to another tensor (shape {shape}, {nnz:,} "
                f"nonzeros). {remedy}"
            )
        plain |= {} if has_seed else {"random_state": saved["options"]["random_state"]}
        if changes := [
            _OTHER.get(name) or f"{name}={saved['options'].get(name)!r}, not {value!r}"
            for name, value in plain.items()
            if saved["options"].get(name) != value
        ]:
            raise InputError(
                f"The checkpoint {place} was made with {'; '.join(changes)}. Only max_time may "
                f"change when explore resumes. {remedy}"
            )
        return replace(asked, random_state=plain["random_state"])

    def fitted(self, problem: Problem, options: Options) -> Fitted | None:
        if (place := self._place(problem, options, "fit")) is None or not holds_commit(place):
            return None
        container, tensor = open_container(place, "trial"), problem.tensor
        names, *outcome = (container.attributes[n] for n in ("names", "dispersion", "stop_reason"))
        named: dict[str, Any] = {"mode_names": tensor.mode_names, "labels": tensor.labels}
        weights, factors = read_factors(container)
        objective = float(container.read("objective")[0])
        return Fitted(
            KruskalModel(weights, factors, names=names, **named), outcome[0], outcome[1], objective
        )

    def put_fitted(self, problem: Problem, options: Options, fitted: Fitted) -> None:
        def write(place: Location) -> None:
            model, theta, stop_reason, objective = fitted
            with ContainerWriter(place, "trial", overwrite=True) as writer:
                put_factors(writer, model.weights, model.factors)
                writer.put("objective", np.array([objective]))
                facts = {"shape": list(model.shape), "names": list(given_names(model))}
                writer.commit(facts | {"dispersion": theta, "stop_reason": stop_reason})

        self._save(self._place(problem, options, "fit"), write)

    def result(self, problem: Problem, options: Options) -> FitResult | None:
        place = self._result_place = self._place(problem, options, "result")
        return (
            read_result(open_container(place, "result")) if place and holds_commit(place) else None
        )

    def put_result(self, problem: Problem, options: Options, result: FitResult) -> None:
        self._save(
            self._place(problem, options, "result"), lambda place: write_result(result, place, True)
        )

    def _save(self, place: Location | None, write: Callable[[Location], None]) -> None:
        """A failure is only logged, since stopping would lose more work."""
        try:
            if place is not None:
                write(place)
        except (InputError, StoreError) as error:
            logger.warning("A fit was not added to the checkpoint. %s", error)

    def _place(self, problem: Problem, options: Options, kind: str) -> Location | None:
        if self._location is None:
            return None
        init = options.init
        arrays = [init.weights, *init.factors] if isinstance(init, KruskalModel) else []
        plain = replace(options, init=None, missing=None, known=None)
        facts = (
            identity(problem.tensor),
            problem.held_out,
            plain,
            options.known and options.known.names,
        )
        return self._location / f"{kind}-{_digest(facts, *arrays)}"


def saved_fits_in(location: Location) -> list[Container]:
    places = (location / own for own in location.entries() if own.startswith(("fit-", "result-")))
    return [open_container(place) for place in places if holds_commit(place)]


def _described(problem: Problem, asked: ExploreOptions) -> dict[str, Any]:
    """What must not change, as JSON gives it back."""
    missing, known = problem.missing, asked.known
    plain = {name: value for name, value in vars(asked).items() if name != "max_time"}
    return plain | {
        "sparsity": asked.sparsity and [list(item) for item in asked.sparsity.items()],
        "missing": missing and _digest(list(missing.tables), *missing.tables.values()),
        "known": known
        and _digest(
            (list(known.tables), known.names), *(t.to_numpy() for t in known.tables.values())
        ),
    }


def _digest(facts: object, *arrays: np.ndarray) -> str:
    digest = hashlib.sha256(repr(facts).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:24]
