"""Saving a fit, and deciding whether a saved one may be resumed."""

from dataclasses import replace
from typing import Any

import numpy as np

from dask_cpapr.errors import InputError, StoreError, logger
from dask_cpapr.model import KruskalModel
from dask_cpapr.options import STOPPING_OPTIONS, Options
from dask_cpapr.solvers.stages import longest_trial
from dask_cpapr.state import FitState
from dask_cpapr.store.container import (
    Container,
    ContainerWriter,
    holds_commit,
    open_container,
    retry_conflicts,
)
from dask_cpapr.store.location import Location
from dask_cpapr.store.models import put_checkpoint, read_options, read_state
from dask_cpapr.tensor import CountTensor, identity
from dask_cpapr.utils.display import shape_text

KIND = "checkpoint"
_OTHER = {"init": "another init", "missing": "other missing cells", "known": "another catalogue"}


class Checkpoint:
    def __init__(self, location: Location, tensor: CountTensor, *, is_auto: bool) -> None:
        self.location = location
        self._saved: tuple[int, int, bool] | None = None  # see `_progress`
        self._version: Location | None = None  # the one that this fit last read or wrote
        self._tensor = tensor  # the user's, with any counts in missing cells
        self._is_auto = is_auto  # whether the fit chose its smoothing

    def resume(
        self,
        options: Options,
        *,
        has_seed: bool,
        bare_init: KruskalModel | None,
    ) -> tuple[Options, FitState | None]:
        """The state that was saved, if any, and `options` with what that fit chose for itself.

        `bare_init` is the start before its events were given rates, as release 0.1 saved it.
        """
        if not holds_commit(self.location):
            return options, None
        container = open_container(self.location, KIND)
        self._version, saved = container.data, _saved_options(container)
        if not has_seed:
            options = replace(options, random_state=saved["random_state"])
        if bare_init is not None and _is_same(saved["init"], bare_init):
            options = replace(options, init=bare_init)
        if self._is_auto and container.attributes.get("smoothing_was_chosen"):
            options = replace(options, smoothing=saved["smoothing"])
        self._check_same_fit(container.attributes["tensor"], saved, options)
        if max(saved["max_iter"], container.attributes["n_iter"]) < longest_trial(options):
            return options, None  # the starts were compared too early, so their trials repeat
        state = read_state(container)
        logger.info("Resuming from %s after sweep %d.", self.location, state.start.sweeps)
        return options, state

    def holds(self, state: FitState) -> bool:
        """Whether the sweeps of `state` are known to have been saved."""
        return self._saved is not None and self._saved[:2] == _progress(state)[:2]

    def save(self, options: Options, state: FitState) -> None:
        """Write `state`. A failure is only logged, since stopping the fit would lose more work."""
        if self._saved == _progress(state):
            return
        try:
            self._version = retry_conflicts(lambda: self._write(options, state)).data
            self._saved = _progress(state)
        except (InputError, StoreError) as error:
            logger.warning(
                "No checkpoint was written after sweep %d. %s", state.start.sweeps, error
            )

    def _write(self, options: Options, state: FitState) -> Container:
        tensor = self._tensor
        with ContainerWriter(self.location, KIND, overwrite=True) as writer:
            # What another run has saved meanwhile gives way only to a later state of the same fit.
            if (old := writer.read_old()) is not None and old.data != self._version:
                self._check_same_fit(old.attributes["tensor"], _saved_options(old), options)
                if (old.attributes.get("stage", 0), old.attributes["n_iter"]) > _progress(state):
                    raise StoreError(f"Another run has saved a later state in {self.location}.")
            attributes = put_checkpoint(writer, tensor, identity(tensor), options.keywords(), state)
            return writer.commit(attributes | {"smoothing_was_chosen": self._is_auto})

    def _check_same_fit(
        self, fitted: dict[str, Any], saved: dict[str, Any], options: Options
    ) -> None:
        remedy = "Give this fit a checkpoint path of its own, or delete that checkpoint."
        if fitted != identity(self._tensor):
            raise InputError(
                f"The checkpoint {self.location} belongs to another tensor (shape "
                f"{shape_text(fitted['shape'])}, {fitted['nnz']:,} nonzeros). {remedy}"
            )
        changes = [
            _OTHER.get(name) or f"{name}={saved[name]!r}, not {value!r}"
            for name, value in options.keywords().items()
            if name not in STOPPING_OPTIONS and not _is_same(saved[name], value)
        ]
        if changes:
            raise InputError(
                f"The checkpoint {self.location} was made with {'; '.join(changes)}. Only "
                f"{', '.join(STOPPING_OPTIONS)} may change when a fit resumes. {remedy}"
            )


def _saved_options(container: Container) -> dict[str, Any]:
    """An older checkpoint lacks some options, which then have their defaults."""
    return Options(container.attributes["rank"]).keywords() | read_options(container)


def _progress(state: FitState) -> tuple[int, int, bool]:
    """How far a fit has come, which changes with every sweep and when a trial is scored."""
    return state.stage, state.start.sweeps, state.start.point.log_likelihood is None


def _is_same(saved: Any, given: Any) -> bool:
    if isinstance(saved, KruskalModel) and isinstance(given, KruskalModel):
        arrays = [saved.weights, *saved.factors], [given.weights, *given.factors]
        return all(map(np.array_equal, *arrays))
    if isinstance(saved, dict) and isinstance(given, dict):
        return saved.keys() == given.keys() and all(_is_same(saved[n], given[n]) for n in saved)
    return bool(saved.equals(given) if hasattr(saved, "equals") else saved == given)
