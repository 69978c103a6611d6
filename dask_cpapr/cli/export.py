"""dask-cpapr export"""

import argparse

from dask_cpapr.cli.execution import add_execution_arguments, add_force_argument, execution_options
from dask_cpapr.cli.output import show_outcome
from dask_cpapr.options import WRITTEN_FORMATS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", metavar="PATH", help="a store, a tensor file, a result, a model or a checkpoint"
    )
    parser.add_argument(
        "out", metavar="OUT", help="the file to write; .gz, .bz2 or .xz compresses text"
    )
    parser.add_argument(
        "--format",
        choices=WRITTEN_FORMATS,
        help="tns and sptensor hold a tensor, ktensor a model, and the others either "
        "(default: by the suffix of OUT)",
    )
    add_force_argument(parser)
    add_execution_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.io.export import export
    from dask_cpapr.store.location import Location

    with execution_options(arguments) as where:
        how = {"format": arguments.format, "overwrite": arguments.force}
        written = export(arguments.source, arguments.out, **how, **where)
    place = str(Location.parse(arguments.out))
    show_outcome(arguments, {"path": place, "format": written}, f"Wrote {place} as {written}")
