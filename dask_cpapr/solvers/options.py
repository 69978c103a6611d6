"""The options of a fit, checked once so that the solvers can trust them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.model import KruskalModel, as_model
from dask_cpapr.utils.checks import (
    amount_or_auto,
    brief,
    check_rank,
    check_seed,
    nonnegative,
    one_of,
    whole_number,
)

METHODS = ("mu", "rowmu", "cd", "pdnr")
MULTIPLICATIVE_STEPS = 10
_INNER_STEPS = {"mu": MULTIPLICATIVE_STEPS, "rowmu": MULTIPLICATIVE_STEPS, "cd": 2, "pdnr": 2}
#: The options that may change when a checkpoint resumes.
STOPPING_OPTIONS = ("max_iter", "max_time", "tol", "ftol")


@dataclass(frozen=True)
class Options:
    """Named as `cp_apr` names them; `FitResult.options` holds the same."""

    rank: int
    method: str = "mu"
    init: KruskalModel | str | None = None
    n_init: int = 1
    random_state: int = 0
    max_iter: int = 1000
    max_inner: int = MULTIPLICATIVE_STEPS
    tol: float = 1e-4
    kappa: float = 0.01
    kappa_tol: float = 1e-10
    eps: float | None = None
    ftol: float | None = None
    max_time: float | None = None
    extrapolate: bool = False
    dtype: str = "float64"
    search: int = 0
    # These three are as the user gave them, until they have been settled for a tensor.
    smoothing: Any = 0.0  # then a number
    missing: Any = None  # then MissingCells or None
    fixed: Any = None  # then a list of modes' numbers or None

    @property
    def is_scored(self) -> bool:
        """Whether every sweep needs its log-likelihood."""
        return self.extrapolate or self.ftol is not None

    @property
    def inner_tol(self) -> float:
        """Where multiplicative steps stop. In float32 they aim lower, or they could come to
        rest at a model that the check in float64 finds just over `tol`."""
        return self.tol if self.dtype == "float64" else 0.9 * self.tol


def check_options(given: dict[str, Any]) -> Options:
    """Options from the arguments of `cp_apr`, with each None settled that can be."""
    rank, method = check_rank(given["rank"]), one_of("method", given["method"], METHODS)
    max_inner, extrapolate = given["max_inner"], given["extrapolate"]
    if not isinstance(extrapolate, bool | np.bool_ | None):
        raise InputError(f"extrapolate must be True, False or None, not {brief(extrapolate)}.")
    amounts: dict[str, Any] = {n: nonnegative(n, given[n]) for n in ("tol", "kappa", "kappa_tol")}
    for name in ("eps", "ftol", "max_time"):
        amounts[name] = None if given[name] is None else nonnegative(name, given[name])
    init = None if given["init"] is None else _check_init(given["init"], rank)
    return Options(
        rank=rank,
        method=method,
        init=init,
        search=whole_number("search", given["search"], least=0),
        smoothing=check_smoothing(given["smoothing"]),
        missing=given["missing"],
        fixed=_check_fixed(given["fixed"], init),
        n_init=whole_number("n_init", given["n_init"]),
        random_state=check_seed(given["random_state"]),
        max_iter=whole_number("max_iter", given["max_iter"]),
        max_inner=whole_number(
            "max_inner", _INNER_STEPS[method] if max_inner is None else max_inner
        ),
        extrapolate=method != "mu" if extrapolate is None else bool(extrapolate),
        dtype=_check_dtype(given["dtype"]),
        **amounts,
    )


def check_smoothing(smoothing: Any) -> float | str:
    return amount_or_auto("smoothing", smoothing, "the events added to each entry, such as 0.1")


def _check_fixed(fixed: Any, init: KruskalModel | str | None) -> list[Any] | None:
    if fixed is None:
        return None
    modes = [fixed] if isinstance(fixed, str) or not np.iterable(fixed) else list(fixed)
    if modes and not isinstance(init, KruskalModel):
        raise InputError(
            "fixed (--fixed) keeps factors as init gives them, so give a model as init (--init)."
        )
    return modes or None


def _check_init(init: Any, rank: int) -> KruskalModel | str:
    if isinstance(init, str):
        if init != "svd":
            raise InputError(
                f"init must be a KruskalModel, (weights, factors) or 'svd', not {brief(init)}. "
                "To start from a saved model, give load_model(path)."
            )
        return init
    model = as_model(init, "init")
    if model.rank != rank:
        raise InputError(f"init has rank {model.rank}, but rank is {rank}. Make them agree.")
    return model


def _check_dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except (TypeError, ValueError):
        name = dtype
    return one_of("dtype", name, ("float64", "float32"))
