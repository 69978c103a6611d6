"""dask-cpapr explore"""

import argparse
import time
from dataclasses import replace

from dask_cpapr.cli.execution import add_execution_arguments
from dask_cpapr.cli.ingest import add_reading_arguments
from dask_cpapr.cli.options import add_options, by_mode_name, given_options
from dask_cpapr.cli.results import add_result_arguments, fit_and_deliver
from dask_cpapr.options import ExploreOptions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_result_arguments(parser)
    add_options(parser, ExploreOptions)
    parser.add_argument(
        "--checkpoint", metavar="PATH", help="save each fit here, and resume from here"
    )
    add_reading_arguments(parser)
    add_execution_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    began = time.monotonic()  # --max-time includes the imports and the ingest
    from dask_cpapr.analysis.explore import explore_since
    from dask_cpapr.problem import Resources
    from dask_cpapr.result import FitResult
    from dask_cpapr.tensor import CountTensor

    options = ExploreOptions(**given_options(arguments, ExploreOptions))
    options.checked()  # before a long ingest

    def explore(tensor: CountTensor, resources: Resources) -> FitResult:
        own = replace(options, **by_mode_name(vars(options), tensor.mode_names))
        return explore_since(began, tensor, own, resources, arguments.checkpoint)

    fit_and_deliver(explore, arguments)
