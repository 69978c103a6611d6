"""dask-cpapr fit"""

import argparse
import os
import time
from dataclasses import replace

from dask_cpapr.cli.execution import add_execution_arguments
from dask_cpapr.cli.ingest import add_reading_arguments
from dask_cpapr.cli.options import add_options, by_mode_name, given_options, modes_named
from dask_cpapr.cli.output import show_message
from dask_cpapr.cli.results import add_result_arguments, fit_and_deliver
from dask_cpapr.cli.sources import reading_like
from dask_cpapr.errors import InputError
from dask_cpapr.options import CHECKPOINT_SECONDS, NAMED_STARTS, Options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rank", type=int, required=True, metavar="R", help="components, known ones included"
    )
    add_result_arguments(parser)
    parser.add_argument(
        "--init",
        metavar="MODEL",
        help="start from a model, result or ktensor, or from svd or sample",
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
        default=CHECKPOINT_SECONDS,
        metavar="SECONDS",
        help="time between checkpoints, or 0 for every sweep (default: %(default)s)",
    )
    add_options(parser.add_argument_group("how to fit"), Options)
    add_reading_arguments(parser)
    add_execution_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    began = time.monotonic()  # --max-time includes the imports and the ingest
    from dask_cpapr.io.opening import load_result_or_model
    from dask_cpapr.model import given_names
    from dask_cpapr.problem import Resources
    from dask_cpapr.result import FitResult
    from dask_cpapr.solvers.api import fit_since
    from dask_cpapr.solvers.checkpoint import KIND
    from dask_cpapr.tensor import CountTensor

    init = arguments.init
    if init is not None and (init not in NAMED_STARTS or os.path.exists(init)):
        init = load_result_or_model(init, arguments.storage_options)
    given = given_options(arguments, Options)
    options = Options(arguments.rank, init=init, fixed=arguments.fixed, **given)
    options.checked()  # before a long ingest
    if not arguments.checkpoint_every >= 0:
        raise InputError("--checkpoint-every must be a number of seconds, at least 0.")
    saving = arguments.checkpoint, arguments.checkpoint_every

    def fit(tensor: CountTensor, resources: Resources) -> FitResult:
        fixed = modes_named(arguments.fixed or (), tensor.mode_names)
        own = replace(options, fixed=fixed, **by_mode_name(given, tensor.mode_names))
        return fit_since(began, tensor, own, resources, *saving)

    result = fit_and_deliver(fit, arguments, KIND, reading_like(init, arguments, may_grow=True))
    used, learned = result.options, given_names(result.model).count(None)
    if (
        learned
        and used["rank"] > 1
        and used["n_init"] == 1
        and not (used["search"] or used["init"])
    ):
        show_message(
            "This was one start, and other seeds may find other components. To see which are "
            "stable, run dask-cpapr explore; for a better optimum, add --search 4."
        )
