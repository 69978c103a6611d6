"""dask-cpapr report"""

import argparse

from dask_cpapr.cli.output import show, show_json
from dask_cpapr.cli.running import add_force_argument, add_running_arguments, running


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="what fit --out wrote")
    parser.add_argument("page", metavar="FILE.html", help="the page to write")
    parser.add_argument(
        "--tensor", metavar="STORE", help="the tensor that was fitted, to list its anomalies"
    )
    add_force_argument(parser)
    add_running_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.report.page import write_report
    from dask_cpapr.store.location import Location

    place = str(Location.parse(arguments.page))
    with running(arguments) as where:
        write_report(
            arguments.result,
            arguments.page,
            tensor=arguments.tensor,
            overwrite=arguments.force,
            **where,
        )
    if arguments.json:
        show_json({"path": place})
    else:
        show(f"Wrote {place}")
