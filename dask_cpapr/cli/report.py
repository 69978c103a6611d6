"""dask-cpapr report"""

import argparse
from contextlib import ExitStack

from dask_cpapr.cli.execution import (
    add_execution_arguments,
    add_force_argument,
    execution_options,
    location,
)
from dask_cpapr.cli.output import show_outcome
from dask_cpapr.cli.results import add_title_argument, check_outputs
from dask_cpapr.cli.sources import opened_source, reading_like


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="what explore or fit wrote with --out")
    parser.add_argument("report", metavar="FILE.html", help="the page to write")
    parser.add_argument(
        "--tensor",
        dest="source",
        nargs=1,
        metavar="SOURCE",
        help="the store or the file that was fitted, to list its anomalies",
    )
    add_title_argument(parser)
    add_force_argument(parser)
    add_execution_arguments(parser)
    parser.set_defaults(modes=None, chunk_size=None, scratch=None)  # it has no flags for reading


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.report.page import write_report
    from dask_cpapr.store.models import load_result

    check_outputs(arguments, "result")
    result = load_result(arguments.result, storage_options=arguments.storage_options)
    with execution_options(arguments) as where, ExitStack() as stack:
        how = {"title": arguments.title, "overwrite": arguments.force}
        if arguments.source:
            source = opened_source(arguments, where, reading_like(result, arguments))
            how["tensor"] = stack.enter_context(source)
        write_report(result, arguments.report, **how, **where)
    place = str(location(arguments, arguments.report))
    show_outcome(arguments, {"path": place}, f"Wrote {place}")
