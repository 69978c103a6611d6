"""dask-cpapr explore"""

import argparse
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from dask_cpapr.cli.execution import add_execution_arguments
from dask_cpapr.cli.ingest import add_reading_arguments
from dask_cpapr.cli.options import add_options, by_mode_name, given_options
from dask_cpapr.cli.results import add_result_arguments, fit_and_deliver
from dask_cpapr.options import ExploreOptions

if TYPE_CHECKING:
    from dask_cpapr.tensor import CountTensor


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
    from dask_cpapr.analysis.saved_fits import KIND
    from dask_cpapr.problem import Resources
    from dask_cpapr.result import FitResult

    options = ExploreOptions(**given_options(arguments, ExploreOptions))
    options.checked()  # before a long ingest

    def explore(tensor: "CountTensor", resources: Resources) -> FitResult:
        own = replace(options, **by_mode_name(vars(options), tensor.mode_names))
        with nullcontext() if arguments.memory_limit else _compiling_ahead(tensor):
            return explore_since(began, tensor, own, resources, arguments.checkpoint)

    fit_and_deliver(explore, arguments, KIND)


@contextmanager
def _compiling_ahead(tensor: "CountTensor") -> Iterator[None]:
    """On a first run, let a second process compile half of the kernels. Numba uses one core."""
    from dask.system import CPU_COUNT

    from dask_cpapr.kernels.jit import on_first_compile
    from dask_cpapr.kernels.layout import kernel_count_type, kernel_index_type
    from dask_cpapr.tensor import count_type
    from dask_cpapr.utils.nonzeros import index_type

    def start() -> None:
        types = kernel_index_type(index_type(tensor.shape)), kernel_count_type(count_type(tensor))
        command = [sys.executable, "-Pm", "dask_cpapr.kernels.ahead", str(tensor.ndim)]
        with suppress(OSError):  # then this process compiles them all
            helper = subprocess.Popen([*command, *map(str, types)], stderr=subprocess.DEVNULL)
            stack.enter_context(helper)
            stack.callback(helper.kill)

    with ExitStack() as stack:
        if CPU_COUNT > 1:
            stack.enter_context(on_first_compile(start))
        yield
