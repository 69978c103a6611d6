"""dask-cpapr fit"""

import argparse
import os
import time
from dataclasses import replace

from dask_cpapr.cli.execution import add_execution_arguments, execution_options
from dask_cpapr.cli.ingest import add_reading_arguments, opened_source, source_of
from dask_cpapr.cli.options import add_options, given_options, modes_named
from dask_cpapr.cli.output import show_message
from dask_cpapr.cli.results import (
    add_result_arguments,
    check_outputs,
    deliver,
    save_result,
    show_result,
)
from dask_cpapr.errors import FitInterrupted, InputError
from dask_cpapr.options import CHECKPOINT_SECONDS, Options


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
        default=CHECKPOINT_SECONDS,
        metavar="SECONDS",
        help="time between checkpoints, or 0 for every sweep (default: %(default)s)",
    )
    add_options(parser.add_argument_group("how to fit"), Options)
    add_reading_arguments(parser)
    add_execution_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    began = time.monotonic()  # --max-time includes the imports and the ingest
    from dask_cpapr.io.opening import load_model
    from dask_cpapr.problem import Resources
    from dask_cpapr.solvers.api import fit_since
    from dask_cpapr.utils.memory import parse_limit

    init = arguments.init
    if init is not None and (init != "svd" or os.path.exists("svd")):
        init = load_model(init, storage_options=arguments.storage_options)
    given = given_options(arguments, Options)
    options = Options(arguments.rank, init=init, fixed=arguments.fixed, **given)
    options.checked()  # before a long ingest
    parse_limit(arguments.memory_limit)
    check_outputs(arguments, arguments.checkpoint)
    if not arguments.checkpoint_every >= 0:
        raise InputError("--checkpoint-every must be a number of seconds, at least 0.")
    saving = arguments.checkpoint, arguments.checkpoint_every
    source = source_of(arguments)  # now, since a failed request later would lose the fit
    with execution_options(arguments) as common, opened_source(arguments, common) as tensor:
        options = replace(options, fixed=modes_named(arguments.fixed or (), tensor.mode_names))
        resources = Resources(**common, scratch=arguments.scratch)
        try:
            result = fit_since(began, tensor, options, resources, *saving)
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
