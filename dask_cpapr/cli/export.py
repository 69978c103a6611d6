"""dask-cpapr export"""

import argparse

from dask_cpapr.cli.output import show, show_json
from dask_cpapr.cli.running import add_force_argument, add_running_arguments, running


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", metavar="PATH", help="a store, a tensor file, a result, a model or a checkpoint"
    )
    parser.add_argument(
        "out", metavar="OUT", help="the file to write; .gz, .bz2 or .xz compresses text"
    )
    parser.add_argument(
        "--format",
        choices=["tns", "sptensor", "ktensor", "csv", "parquet", "npz", "mat"],
        help="tns and sptensor hold a tensor, ktensor a model, and the others either "
        "(default: by the suffix of OUT)",
    )
    add_force_argument(parser)
    add_running_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.interchange.api import export
    from dask_cpapr.store.location import Location

    with running(arguments) as where:
        written = export(
            arguments.source,
            arguments.out,
            format=arguments.format,
            overwrite=arguments.force,
            **where,
        )
    place = str(Location.parse(arguments.out))
    if arguments.json:
        show_json({"path": place, "format": written})
    else:
        show(f"Wrote {place} as {written}")
