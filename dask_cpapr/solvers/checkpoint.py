"""Saving the driver's state, and resuming from it."""

import logging
import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from dask_cpapr.display import shape_text
from dask_cpapr.errors import InputError, StoreError
from dask_cpapr.model import KruskalModel, put_factors, read_factors
from dask_cpapr.result import put_history, put_options, read_history, read_options
from dask_cpapr.solvers.options import STOPPING_OPTIONS, Options
from dask_cpapr.solvers.starts import trial_sweeps
from dask_cpapr.solvers.state import FitState, Point, Run
from dask_cpapr.store.container import (
    Container,
    Draft,
    check_writable,
    holds_commit,
    open_container,
)
from dask_cpapr.store.labels import put_labels
from dask_cpapr.store.location import Location
from dask_cpapr.tensor import CountTensor, identity

logger = logging.getLogger("dask_cpapr")

_POINTS = {"point": "", "previous": "previous-", "better": "better-"}


class Checkpoint:
    def __init__(self, location: Location, seconds_apart: float) -> None:
        check_writable(location, "checkpoint", overwrite=True)
        self.location = location
        self._seconds_apart = seconds_apart
        self._saved_at = time.monotonic()
        self._saved: tuple[int, int, bool] | None = None  # see `_progress`

    def resume(
        self, tensor: CountTensor, options: Options, *, has_seed: bool
    ) -> tuple[Options, FitState | None]:
        """The state that was saved, if any, and `options` with its seed unless they have one."""
        if not holds_commit(self.location):
            return options, None
        container = open_container(self.location, "checkpoint")
        saved = read_options(container)
        if not has_seed:
            options = replace(options, random_state=saved["random_state"])
        self._check_same_fit(container.attributes["tensor"], saved, tensor, options)
        longest_trial = max(saved["max_iter"], container.attributes["n_iter"])
        if options.n_init > 1 and longest_trial < trial_sweeps(options.max_iter):
            return options, None  # the starts were compared too early, so their trials repeat
        state = FitState(
            _read_run(container, ""),
            tuple(container.read("start-scores").tolist()),
            _read_run(container, "leader-") if "leader-weights" in container else None,
            container.attributes["seconds"],
        )
        logger.info("Resuming from %s after sweep %d.", self.location, state.run.sweeps)
        return options, state

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= self._seconds_apart

    def holds(self, state: FitState) -> bool:
        """Whether the sweeps of `state` are known to have been saved."""
        return self._saved is not None and self._saved[:2] == _progress(state)[:2]

    def save(self, tensor: CountTensor, options: Options, state: FitState) -> None:
        """Write `state`. A failure is only logged: ending the fit would lose more."""
        if self._saved == _progress(state):
            return
        try:
            with Draft(self.location, "checkpoint", overwrite=True) as draft:
                draft.commit(_put_fit(draft, tensor, options, state))
            self._saved = _progress(state)
        except StoreError as error:
            logger.warning("No checkpoint was written after sweep %d. %s", state.run.sweeps, error)
        self._saved_at = time.monotonic()

    def _check_same_fit(
        self, fitted: dict[str, Any], saved: dict[str, Any], tensor: CountTensor, options: Options
    ) -> None:
        remedy = "Give this fit a checkpoint path of its own, or delete that checkpoint."
        if fitted != identity(tensor):
            raise InputError(
                f"The checkpoint {self.location} belongs to another tensor (shape "
                f"{shape_text(fitted['shape'])}, {fitted['nnz']:,} nonzeros). {remedy}"
            )
        changes = [
            "another init" if name == "init" else f"{name}={saved[name]!r}, not {value!r}"
            for name, value in vars(options).items()
            if name not in STOPPING_OPTIONS and not _is_same(saved[name], value)
        ]
        if changes:
            raise InputError(
                f"The checkpoint {self.location} was made with {'; '.join(changes)}. Only "
                f"{', '.join(STOPPING_OPTIONS)} may change when a fit resumes. {remedy}"
            )


def _progress(state: FitState) -> tuple[int, int, bool]:
    """How far a fit has come, which changes with every sweep and when a trial is scored."""
    return len(state.start_scores), state.run.sweeps, state.run.point.log_likelihood is None


def _is_same(saved: Any, given: Any) -> bool:
    if isinstance(saved, KruskalModel) and isinstance(given, KruskalModel):
        arrays = [saved.weights, *saved.factors], [given.weights, *given.factors]
        return all(map(np.array_equal, *arrays))
    return bool(saved == given)


def _put_fit(
    draft: Draft, tensor: CountTensor, options: Options, state: FitState
) -> dict[str, Any]:
    _put_run(draft, state.run, "")
    if state.leader is not None:
        _put_run(draft, state.leader, "leader-")
    draft.put("start-scores", np.array(state.start_scores, np.float64))
    put_labels(draft, tensor.labels)
    return put_options(draft, vars(options)) | {
        "shape": list(tensor.shape),
        "rank": options.rank,
        "mode_names": list(tensor.mode_names),
        "tensor": identity(tensor),
        "n_iter": state.run.sweeps,
        "seconds": state.seconds,
    }


def _put_run(draft: Draft, run: Run, prefix: str) -> None:
    numbers = [run.streak, run.gain]
    for name, infix in _POINTS.items():
        if (point := getattr(run, name)) is not None:
            put_factors(draft, point.weights, point.factors, prefix + infix)
        numbers.append(point and point.log_likelihood)
    for mode, mask in enumerate(run.wants_more):
        draft.put(f"{prefix}phi-above-one-{mode}", mask)
    draft.put(f"{prefix}numbers", np.array(numbers, np.float64))  # None becomes NaN
    put_history(draft, run.history, f"{prefix}history")


def _read_run(container: Container, prefix: str) -> Run:
    numbers = container.read(f"{prefix}numbers").tolist()
    streak, gain, *likelihoods = (None if math.isnan(number) else number for number in numbers)
    points: dict[str, Any] = {
        name: Point(*read_factors(container, prefix + infix), likelihood)
        for (name, infix), likelihood in zip(_POINTS.items(), likelihoods, strict=True)
        if f"{prefix}{infix}weights" in container
    }
    modes = range(len(container.attributes["shape"]))
    masks = [container.read(f"{prefix}phi-above-one-{mode}") for mode in modes]
    records = read_history(container, f"{prefix}history")
    return Run(
        wants_more=masks,
        sweeps=len(records),
        gain=gain,
        streak=int(streak or 0),
        records=records,
        **points,
    )
