"""The options of `cp_apr` and `explore`: each one's default, check, flag and line of help.

Functions take their defaults from here, and commands make their flags from here. NumPy is
imported only by the checks, so that `--help` answers at once.
"""

# `_option` makes a field, not a default that instances would share.
# ruff: noqa: RUF009

from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from dask_cpapr.errors import InputError
from dask_cpapr.methods import METHODS, MU, Method
from dask_cpapr.utils.checks import (
    amount_or_auto,
    as_list,
    brief,
    check_rank,
    check_seed,
    nonnegative,
    one_of,
    whole_number,
)

if TYPE_CHECKING:
    from dask_cpapr.model import KruskalModel

#: Takes an option's name and its value. Returns the value in its usual type, or raises InputError.
Check = Callable[[str, Any], Any]
#: The options that may change when a checkpoint resumes.
STOPPING_OPTIONS = ("max_iter", "max_time", "tol", "ftol")
CHECKPOINT_SECONDS = 60
NAMED_STARTS = ("svd", "sample")
#: Those of `export`. Its flag needs them before any reader is imported.
WRITTEN_FORMATS = ("tns", "sptensor", "ktensor", "csv", "parquet", "npz", "mat")
#: The flags that are not named as their keywords are.
_FLAG_NAMES = {"random_state": "--seed", "n_init": "--starts", "modes": "-m"}


class Flag(NamedTuple):
    """How a command reads an option."""

    #: int or float, bool for a switch, "auto" for a number or that word, or a tuple of choices.
    kind: Any
    metavar: str | None
    help: str


def flag_name(keyword: str) -> str:
    return _FLAG_NAMES.get(keyword, f"--{keyword.replace('_', '-')}")


def _option(default: Any, check: Check, *flag: Any) -> Any:
    return field(default=default, metadata={"check": check, "flag": flag and Flag(*flag)})


def _optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def _rank(name: str, rank: Any) -> int:
    return check_rank(rank, name)


def _seed(_: str, random_state: Any) -> int:
    return check_seed(random_state)


def _switch(name: str, value: Any) -> bool:
    import numpy as np

    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True, False or None, not {brief(value)}.")
    return bool(value)


def _dtype(name: str, dtype: Any) -> str:
    import numpy as np

    try:
        text = np.dtype(dtype).name
    except (TypeError, ValueError):
        text = dtype
    return one_of(name, text, ("float64", "float32"))


def _init(name: str, init: Any) -> "KruskalModel | str":
    from dask_cpapr.model import as_model

    if isinstance(init, str) and init not in NAMED_STARTS:
        raise InputError(
            f"init must be a KruskalModel, (weights, factors), 'svd' or 'sample', not "
            f"{brief(init)}. To start from a saved model, give load_model(path)."
        )
    return init if isinstance(init, str) else as_model(init, name)


def _modes(_: str, modes: Any) -> list[Any] | None:
    return as_list(modes) or None


def _by_mode(name: str, given: Any, example: str) -> dict[Any, Any]:
    if not isinstance(given, Mapping):
        raise InputError(
            f"{name} must be a dict by mode, such as {{{example}}}, not {brief(given)}."
        )
    return dict(given)


def _known(name: str, given: Any) -> dict[Any, Any]:
    return _by_mode(name, given, "'mutation': catalogue")


def _sparsity(name: str, given: Any) -> dict[Any, float | str] | None:
    asked = _by_mode(name, given, "'sample': 'auto'").items()
    checked = {mode: check_charge(name, charge) for mode, charge in asked}
    return {mode: charge for mode, charge in checked.items() if charge} or None


check_charge = partial(
    amount_or_auto, meaning="the log-likelihood that a nonzero entry must earn, such as 5"
)
check_smoothing = partial(amount_or_auto, meaning="the events added to each entry, such as 0.1")
check_dispersion = partial(
    amount_or_auto, meaning="the fraction by which the variance exceeds the mean, such as 0.8"
)
_method, _rounds = partial(one_of, choices=tuple(METHODS)), partial(whole_number, least=0)
_amount, _count = _optional(nonnegative), _optional(whole_number)


@dataclass(frozen=True)
class _Checked:
    def checked(self) -> Self:
        """These options in their usual types and with a seed. No data is needed to check them."""
        checks = {own.name: own.metadata["check"] for own in fields(self) if own.metadata}
        values = {name: check(name, getattr(self, name)) for name, check in checks.items()}
        return replace(self, **values)


@dataclass(frozen=True)
class Options(_Checked):
    """Named as `cp_apr` names them. `FitResult.options` holds their `keywords`."""

    rank: int = _option(MISSING, _rank)
    method: str = _option(
        MU.name, _method, tuple(METHODS), None, "mu is the paper's; cd usually converges soonest"
    )
    init: "KruskalModel | str | None" = _option(None, _optional(_init))
    n_init: int = _option(1, whole_number, int, "N", "try N starts briefly and continue the best")
    random_state: Any = _option(None, _seed, int, "S", "the seed of the random starts")
    max_iter: int = _option(1000, whole_number, int, "N", "the most sweeps")
    max_inner: int | None = _option(
        None, _count, int, "N", "steps per mode (default: 10; 2 for cd and pdnr)"
    )
    tol: float = _option(1e-4, nonnegative, float, "X", "stop when the KKT violation is below this")
    kappa: float = _option(0.01, nonnegative, float, "X", "added to an entry that is stuck at 0")
    kappa_tol: float = _option(1e-10, nonnegative, float, "X", "entries below this count as 0")
    eps: float | None = _option(
        None, _amount, float, "X", "the smallest rate to divide by (default: too small to matter)"
    )
    ftol: float | None = _option(
        None, _amount, float, "X", "also stop when a sweep improves by less than this fraction"
    )
    max_time: float | None = _option(
        None, _amount, float, "SECONDS", "stop after the sweep that passes this time"
    )
    extrapolate: bool | None = _option(
        None,
        _optional(_switch),
        bool,
        None,
        "start each sweep further along the last one's change (default: on, except for mu)",
    )
    dtype: Any = _option(
        "float64", _dtype, ("float64", "float32"), None, "the precision of updates"
    )
    search: int = _option(
        0, _rounds, int, "N", "rounds of adding and merging components, for a better fit"
    )
    smoothing: float | str = _option(
        0.0, check_smoothing, "auto", "X", "events added to each factor entry, or auto"
    )
    dispersion: float | str = _option(
        0.0,
        check_dispersion,
        "auto",
        "X",
        "for bursts: the variance is 1 + X times the mean; or auto",
    )
    # These are as the user gave them, until they have been matched to a tensor.
    missing: Any = None  # then MissingCells or None
    fixed: Any = _option(None, _optional(_modes))  # then a list of modes' numbers or None
    known: Any = _option(None, _optional(_known))  # then Known or None
    sparsity: Any = _option(None, _optional(_sparsity))  # then by modes' numbers

    def checked(self) -> Self:
        options = super().checked()
        if (init := options.init) is None or isinstance(init, str):
            if options.fixed:
                raise InputError(
                    "fixed (--fixed) keeps factors as init gives them, so give a model as init "
                    "(--init)."
                )
        elif init.rank != options.rank:
            raise InputError(
                f"init has rank {init.rank}, but rank is {options.rank}. Make them agree."
            )
        return options

    def keywords(self) -> dict[str, Any]:
        """The keywords that repeat a fit, with the method's own defaults filled in."""
        defaults = {"max_inner": self.inner_steps, "extrapolate": self.extrapolates}
        return vars(self) | defaults | {"known": self.known and self.known.keyword()}

    @property
    def learned(self) -> int:
        """The number of components that are not known."""
        return self.rank - len(self.known or ())

    @property
    def unfitted_modes(self) -> list[int]:
        """Those that are fixed, or whose columns are all known."""
        return [*(self.fixed or ()), *(self.known.whole_modes(self.rank) if self.known else ())]

    @property
    def solver(self) -> Method:
        return METHODS[self.method]

    @property
    def inner_steps(self) -> int:
        return self.max_inner or self.solver.max_inner

    @property
    def extrapolates(self) -> bool:
        return self.solver.extrapolates if self.extrapolate is None else self.extrapolate

    @property
    def is_scored(self) -> bool:
        """Whether every sweep needs its log-likelihood."""
        return self.extrapolates or self.ftol is not None

    @property
    def inner_tol(self) -> float:
        """Where multiplicative steps stop. In float32 they aim lower, or they could come to
        rest at a model that the check in float64 finds just over `tol`."""
        return self.tol if self.dtype == "float64" else 0.9 * self.tol


@dataclass(frozen=True)
class ExploreOptions(_Checked):
    """Named as `explore` names them. `FitResult.explore_options` holds the same."""

    rank: int | None = _option(
        None, _optional(_rank), int, "R", "the number of components (default: choose it)"
    )
    max_rank: int = _option(50, _rank, int, "R", "the highest rank to try")
    max_time: float | None = _option(None, _amount, float, "SECONDS", "finish in about this time")
    random_state: Any = _option(None, _seed, int, "S", "the seed, to repeat a run")
    dispersion: float | str = _option(
        "auto", check_dispersion, "auto", "X", "for bursts, as for fit; 0 for Poisson counts"
    )
    missing: Any = None
    known: Any = _option(None, _optional(_known))
    sparsity: Any = _option(None, _optional(_sparsity))
