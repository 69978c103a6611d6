"""dask-cpapr explore"""

import argparse
import time
from dataclasses import replace

from dask_cpapr.cli.execution import add_execution_arguments, execution_options
from dask_cpapr.cli.ingest import add_reading_arguments, opened_source, source_of
from dask_cpapr.cli.options import add_options, given_options
from dask_cpapr.cli.results import (
    add_result_arguments,
    check_outputs,
    deliver,
    save_result,
    show_result,
)
from dask_cpapr.errors import FitInterrupted
from dask_cpapr.options import ExploreOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", nargs="+", metavar="SOURCE", help="a store, or any files that ingest takes"
    )
    add_result_arguments(parser)
    add_options(parser, ExploreOptions)
    add_reading_arguments(parser)
    add_execution_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    began = time.monotonic()  # --max-time includes the imports and the ingest
    from dask_cpapr.analysis.explore import explore_since
    from dask_cpapr.problem import Resources
    from dask_cpapr.utils.memory import parse_limit

    options = ExploreOptions(**given_options(arguments, ExploreOptions)).checked()
    parse_limit(arguments.memory_limit)
    check_outputs(arguments)
    source = source_of(arguments)  # now, since a failed request later would lose the fit
    with execution_options(arguments) as common, opened_source(arguments, common) as tensor:
        resources = Resources(**common, scratch=arguments.scratch)
        try:
            result = explore_since(began, tensor, options, resources)
        except FitInterrupted as interrupt:
            interrupt.result = replace(interrupt.result, source=source)
            show_result(interrupt.result, arguments)
            if arguments.out is not None:
                save_result(interrupt.result, arguments)
            raise
        result = replace(result, source=source)
        deliver(result, tensor, arguments, common)
