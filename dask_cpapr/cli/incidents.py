"""Shared code for the commands that report incidents."""

import argparse
from typing import Any

INCIDENT_STATUS = 3


def add_incident_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--fdr", type=float, default=0.05, metavar="X", help="false discovery rate (default: 0.05)")
    add(
        "--ignore",
        action="append",
        metavar="TABLE",
        help="known events, such as holidays: a table whose columns are modes; repeat for more",
    )


def ignored_of(arguments: argparse.Namespace) -> list[Any]:
    """The tables of --ignore, read before a long ingest."""
    from dask_cpapr.analysis.series.unseen import read_ignore

    return read_ignore(arguments.ignore, arguments.storage_options)
