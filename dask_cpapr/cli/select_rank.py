"""dask-cpapr select-rank"""

import argparse
import math
import re
from typing import TYPE_CHECKING

from dask_cpapr.cli.execution import (
    add_execution_arguments,
    add_force_argument,
    execution_options,
    location,
)
from dask_cpapr.cli.ingest import add_reading_arguments
from dask_cpapr.cli.options import add_options, by_mode_name, given_options
from dask_cpapr.cli.output import show, show_json, show_table
from dask_cpapr.cli.sources import opened_source
from dask_cpapr.options import Options

if TYPE_CHECKING:
    from dask_cpapr.result import RankSelection

_RANGE = re.compile(r"(\d{1,6})(?:-(\d{1,6})(?::([1-9]\d*))?)?")
_UNLIKE_FIT = {
    "method": "the solver (default: cd)",
    "random_state": "the seed of the split and of the starts",
    "n_init": "starts per rank, each fitted to its end (default: 3)",
    "ftol": "also stop when a sweep improves by less than this fraction (default: 1e-7)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", nargs=1, metavar="SOURCE", help="a store, or any file that ingest takes"
    )
    parser.add_argument(
        "--ranks",
        type=_ranks,
        required=True,
        metavar="RANKS",
        help="the ranks to compare, such as 2-12, 2,4,8, or 5-50:5 for every fifth",
    )
    parser.add_argument(
        "--held-out",
        type=float,
        default=0.2,
        metavar="SHARE",
        help="the share of the data to keep out of the fits (default: 0.2)",
    )
    parser.add_argument(
        "--split-by",
        choices=("events", "cells"),
        help="what to keep out; cells suit bursts (default: events, or cells with --dispersion)",
    )
    parser.add_argument(
        "--plot", type=_picture, metavar="FILE", help="draw the scores in a .png, .svg or .pdf"
    )
    add_force_argument(parser)
    add_options(parser.add_argument_group("how to fit"), Options, _UNLIKE_FIT)
    add_reading_arguments(parser)
    add_execution_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.analysis.rank.selection import check_selection, select_rank
    from dask_cpapr.store.location import check_file_path, whole_file

    plot = None
    if arguments.plot is not None:
        plot = location(arguments, arguments.plot)
        check_file_path(plot, arguments.force)
    options = given_options(arguments, Options)
    split = {"held_out": arguments.held_out, "split_by": arguments.split_by}
    check_selection(arguments.ranks, options=options, **split)  # before a long ingest
    options |= split | {"scratch": arguments.scratch}
    with execution_options(arguments) as where, opened_source(arguments, where) as tensor:
        options |= by_mode_name(options, tensor.mode_names)
        found = select_rank(tensor, arguments.ranks, **options, **where)
    _show(found, arguments)  # first, in case the plot cannot be written
    if plot is not None:
        with whole_file(plot, arguments.force) as file:
            found.plot().savefig(file, format=_format_of(arguments.plot), dpi=150)


def _show(found: "RankSelection", arguments: argparse.Namespace) -> None:
    table = found.table.to_dict("records")
    chosen = [name for name in ("smoothing", "dispersion") if name in found.table]
    if arguments.json:
        show_json({"best_rank": found.best_rank, "seed": found.random_state, "table": table})
        return
    rows = [
        (
            row["rank"],
            f"{row['held_out_log_likelihood']:,.1f}",
            f"{row['train_log_likelihood']:,.1f}",
            "-" if math.isnan(row["stability"]) else f"{row['stability']:.3f}",
            "yes" if row["converged"] else "no",
            row["n_iter"],
            *(f"{row[name]:.3g}" for name in chosen),
        )
        for row in table
    ]
    header = ["rank", "held-out", "training", "stability", "converged", "sweeps", *chosen]
    show_table(header, rows, ">" * len(header))
    show(f"Best rank: {found.best_rank}, by held-out log-likelihood (seed {found.random_state})")


def _format_of(path: str) -> str:
    return path.rpartition(".")[2].lower()


def _picture(path: str) -> str:
    if _format_of(path) not in ("png", "svg", "pdf"):
        raise argparse.ArgumentTypeError("expected a name that ends in .png, .svg or .pdf")
    return path


def _ranks(text: str) -> list[int]:
    ranks: list[int] = []
    for part in text.replace(" ", "").split(","):
        found = _RANGE.fullmatch(part)
        if not found or not 0 < int(found[1]) <= int(found[2] or found[1]):
            raise argparse.ArgumentTypeError("expected ranks from 1 up, such as 2-12 or 2,4,8")
        ranks += range(int(found[1]), int(found[2] or found[1]) + 1, int(found[3] or 1))
    return ranks
