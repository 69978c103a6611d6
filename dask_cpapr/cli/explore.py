"""dask-cpapr explore"""

import argparse
import time
from dataclasses import replace

from dask_cpapr.cli.execution import add_execution_arguments, execution_options
from dask_cpapr.cli.fit import add_missing_argument, missing_of
from dask_cpapr.cli.ingest import add_reading_arguments, opened_source, source_of
from dask_cpapr.cli.results import (
    add_result_arguments,
    check_outputs,
    deliver,
    save_result,
    show_result,
)
from dask_cpapr.errors import FitInterrupted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", nargs="+", metavar="SOURCE", help="a store, or any files that ingest takes")
    add_result_arguments(parser)
    add("--rank", type=int, metavar="R", help="the number of components (default: choose it)")
    add(
        "--max-rank",
        type=int,
        default=50,
        metavar="R",
        help="the highest rank to try (default: 50)",
    )
    add("--max-time", type=float, metavar="SECONDS", help="finish in about this time")
    add("--seed", dest="random_state", type=int, metavar="S", help="the seed, to repeat a run")
    add_missing_argument(parser)
    add_reading_arguments(parser)
    add_execution_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    began = time.monotonic()  # --max-time includes the imports and the ingest
    from dask_cpapr.analysis.explore import check_exploration, explore_since
    from dask_cpapr.utils.memory import parse_limit

    options = check_exploration(vars(arguments))  # before a long ingest
    options |= {"missing": missing_of(arguments), "scratch": arguments.scratch}
    parse_limit(arguments.memory_limit)
    check_outputs(arguments)
    source = source_of(arguments)  # now, since a failed request later would lose the fit
    with execution_options(arguments) as common, opened_source(arguments, common) as tensor:
        try:
            result = explore_since(began, {"tensor": tensor} | options | common)
        except FitInterrupted as interrupt:
            interrupt.result = replace(interrupt.result, source=source)
            show_result(interrupt.result, arguments)
            if arguments.out is not None:
                save_result(interrupt.result, arguments)
            raise
        result = replace(result, source=source)
        deliver(result, tensor, arguments, common)
