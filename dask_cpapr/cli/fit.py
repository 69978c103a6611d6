"""dask-cpapr fit"""

import argparse
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dask_cpapr.cli.execution import add_execution_arguments, execution_options
from dask_cpapr.cli.ingest import add_reading_arguments, opened_source, source_of
from dask_cpapr.cli.output import show_message
from dask_cpapr.cli.results import (
    add_result_arguments,
    check_outputs,
    deliver,
    save_result,
    show_result,
)
from dask_cpapr.errors import FitInterrupted, InputError

METHODS = ("mu", "rowmu", "cd", "pdnr")  # importing the solvers' list would slow down --help


def number_or_auto(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError("expected auto, or a number such as 0.1") from None


# keyword: flags, type, metavar, help
_FIT_FLAGS: dict[str, tuple[str, Any, str, str]] = {
    "random_state": ("--seed", int, "S", "the seed of the random starts"),
    "n_init": ("--starts", int, "N", "try N starts briefly and continue the best (default: 1)"),
    "search": ("--search", int, "N", "rounds of adding and merging components, for a better fit"),
    "smoothing": (
        "--smoothing",
        number_or_auto,
        "X",
        "events added to each factor entry, or auto (default: 0)",
    ),
    "max_iter": ("--max-iter", int, "N", "the most sweeps (default: 1000)"),
    "max_inner": ("--max-inner", int, "N", "steps per mode (default: 10; 2 for cd and pdnr)"),
    "max_time": ("--max-time", float, "SECONDS", "stop after the sweep that passes this time"),
    "tol": ("--tol", float, "X", "stop when the KKT violation is below this (default: 1e-4)"),
    "ftol": ("--ftol", float, "X", "also stop when a sweep improves by less than this fraction"),
    "kappa": ("--kappa", float, "X", "added to an entry that is stuck at 0 (default: 0.01)"),
    "kappa_tol": ("--kappa-tol", float, "X", "entries below this count as 0 (default: 1e-10)"),
    "eps": ("--eps", float, "X", "the smallest rate to divide by (default: too small to matter)"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", nargs="+", metavar="SOURCE", help="a store, or any files that ingest takes"
    )
    parser.add_argument("--rank", type=int, required=True, metavar="R", help="components to fit")
    add_result_arguments(parser)
    parser.add_argument(
        "--init", metavar="MODEL", help="start from a model, result or ktensor, or from svd"
    )
    parser.add_argument(
        "--fixed",
        action="append",
        metavar="MODE",
        help="keep this mode as --init has it: a name, or a position from 1; repeat for more",
    )
    parser.add_argument(
        "--checkpoint", metavar="PATH", help="save the fit here as it goes, and resume from here"
    )
    parser.add_argument(
        "--checkpoint-every",
        type=float,
        default=60,
        metavar="SECONDS",
        help="time between checkpoints, or 0 for every sweep (default: 60)",
    )
    add_fit_arguments(parser, {})
    add_reading_arguments(parser)
    add_execution_arguments(parser)


def add_fit_arguments(parser: argparse.ArgumentParser, helps: dict[str, str]) -> None:
    """`helps` replaces the help of the flags that it names."""
    group = parser.add_argument_group("how to fit")
    group.add_argument(
        "--method",
        choices=METHODS,
        help=helps.get(
            "--method", "mu, the default, is the paper's algorithm; cd usually converges soonest"
        ),
    )
    for keyword, (flag, kind, metavar, text) in _FIT_FLAGS.items():
        group.add_argument(
            flag, dest=keyword, type=kind, metavar=metavar, help=helps.get(flag, text)
        )
    group.add_argument(
        "--extrapolate",
        action=argparse.BooleanOptionalAction,
        help="start each sweep further along the last one's change (default: on, except for mu)",
    )
    group.add_argument(
        "--dtype",
        choices=["float64", "float32"],
        help="the precision of updates (default: float64)",
    )
    add_missing_argument(group)


def add_missing_argument(parser: Any) -> None:
    parser.add_argument(
        "--missing",
        action="append",
        metavar="TABLE",
        help="unobserved cells: a table whose columns are modes, or diagonal; repeat for more",
    )


def missing_of(arguments: argparse.Namespace) -> list[Any] | None:
    """The tables of --missing, read before a long ingest."""
    from dask_cpapr.io.missing import read_missing

    return read_missing(arguments.missing, arguments.storage_options) or None


def modes_named(texts: Sequence[str], mode_names: Sequence[str]) -> list[str]:
    """The modes that flags give by name, or by a position from 1 as -m does."""
    names = {str(number): name for number, name in enumerate(mode_names, 1)}
    names |= {name: name for name in mode_names}
    parts = [part for text in texts for part in ([text] if text in names else text.split(","))]
    if unknown := [part for part in parts if part not in names]:
        raise InputError(
            f"There is no mode {unknown[0]!r}. Give a position from 1 to {len(mode_names)} or one "
            f"of {', '.join(map(repr, mode_names))}."
        )
    return [names[part] for part in parts]


def fit_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `cp_apr` that the user gave flags for."""
    given = {n: getattr(arguments, n) for n in ("method", *_FIT_FLAGS, "extrapolate", "dtype")}
    given["missing"] = missing_of(arguments)
    return {name: value for name, value in given.items() if value is not None}


def run(arguments: argparse.Namespace) -> None:
    began = time.monotonic()  # --max-time includes the imports and the ingest
    from dask_cpapr.io.opening import load_model
    from dask_cpapr.solvers.api import check_arguments, fit_since
    from dask_cpapr.utils.memory import parse_limit

    options = fit_options(arguments)
    options |= {"init": arguments.init, "fixed": arguments.fixed, "scratch": arguments.scratch}
    if arguments.init is not None and (arguments.init != "svd" or os.path.exists("svd")):
        options["init"] = load_model(arguments.init, storage_options=arguments.storage_options)
    check_arguments(arguments.rank, options)  # before a long ingest
    parse_limit(arguments.memory_limit)
    check_outputs(arguments, arguments.checkpoint)
    if not arguments.checkpoint_every >= 0:
        raise InputError("--checkpoint-every must be a number of seconds, at least 0.")
    options |= {"checkpoint": arguments.checkpoint, "checkpoint_every": arguments.checkpoint_every}
    source = source_of(arguments)  # now, since a failed request later would lose the fit
    with execution_options(arguments) as common, opened_source(arguments, common) as tensor:
        options["fixed"] = modes_named(arguments.fixed or (), tensor.mode_names)
        try:
            result = fit_since(began, {"tensor": tensor, "rank": arguments.rank} | options | common)
        except FitInterrupted as interrupt:
            interrupt.result = replace(interrupt.result, source=source)
            _keep_interrupted(interrupt, arguments)
            raise
        result = replace(result, source=source)
        deliver(result, tensor, arguments, common, is_kept=arguments.checkpoint is not None)
    used = result.options
    if used["rank"] > 1 and used["n_init"] == 1 and not (used["search"] or used["init"]):
        show_message(
            "This was one start, and other seeds may find other components. To see which are "
            "stable, run dask-cpapr explore; for a better optimum, add --search 4."
        )


def _keep_interrupted(interrupt: FitInterrupted, arguments: argparse.Namespace) -> None:
    if not interrupt.result.n_iter:
        return
    try:
        if interrupt.is_in_checkpoint:
            # --out stays free, or the same command would be refused when it resumes.
            show_message(
                f"The model so far is in {arguments.checkpoint}. Repeat the command to resume."
            )
            return
        if arguments.checkpoint is not None:
            show_message(
                "The last checkpoint could not be written. An earlier one, if any, is intact."
            )
        if arguments.out is not None:
            save_result(interrupt.result, arguments)
    finally:
        show_result(interrupt.result, arguments)
