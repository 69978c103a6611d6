"""dask-cpapr forecast"""

import argparse

from dask_cpapr.cli.anomalies import cell_facts, show_cells
from dask_cpapr.cli.execution import execution_options
from dask_cpapr.cli.new_events import add_new_events_arguments, opened_new_events
from dask_cpapr.cli.options import missing_of, modes_named
from dask_cpapr.cli.output import show_json
from dask_cpapr.utils.display import events_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_new_events_arguments(parser, "the events so far")
    add("--periods", type=int, default=1, metavar="N", help="how many to forecast (default: 1)")
    summing = parser.add_mutually_exclusive_group().add_argument
    summing(
        "--by",
        action="append",
        metavar="MODE",
        help="keep this mode (a name, or a position from 1) and sum the others; repeat for more",
    )
    summing("--total", action="store_true", help="sum over all modes but the periods")
    add("--level", type=float, default=0.95, metavar="X", help="of the intervals (default: 0.95)")


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.analysis.forecast import forecast

    options = {"periods": arguments.periods, "level": arguments.level}
    options["missing"] = missing_of(arguments)
    with (
        execution_options(arguments) as where,
        opened_new_events(arguments, where) as (tensor, model, mode),
    ):
        by = (
            [] if arguments.total else arguments.by and modes_named(arguments.by, tensor.mode_names)
        )
        table = forecast(tensor, model, mode, by=by, **options, **where)
    if arguments.json:
        show_json({"mode_names": list(table.index.names), "forecast": cell_facts(table)})
    else:
        show_cells(table.assign(expected=table["expected"].map(events_text)))
