"""dask-cpapr report"""

import argparse

from dask_cpapr.cli.execution import add_execution_arguments, add_force_argument, execution_options
from dask_cpapr.cli.output import show_outcome
from dask_cpapr.cli.results import add_title_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="what explore or fit wrote with --out")
    parser.add_argument("page", metavar="FILE.html", help="the page to write")
    parser.add_argument(
        "--tensor", metavar="STORE", help="the tensor that was fitted, to list its anomalies"
    )
    add_title_argument(parser)
    add_force_argument(parser)
    add_execution_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.report.page import write_report
    from dask_cpapr.store.location import Location

    place = str(Location.parse(arguments.page))
    with execution_options(arguments) as where:
        how = {"tensor": arguments.tensor, "title": arguments.title, "overwrite": arguments.force}
        write_report(arguments.result, arguments.page, **how, **where)
    show_outcome(arguments, {"path": place}, f"Wrote {place}")
