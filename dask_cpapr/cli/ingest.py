"""dask-cpapr ingest, and the reading flags that other commands share."""

import argparse
import csv
from typing import Any

from dask_cpapr.cli.execution import (
    add_execution_arguments,
    add_force_argument,
    execution_options,
    executor_of,
    location,
)
from dask_cpapr.cli.output import show_outcome
from dask_cpapr.utils.display import count_text, counted, shape_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", nargs="+", metavar="SOURCE", help="files, folders, globs or URLs to read"
    )
    parser.add_argument("store", metavar="STORE", help="where to write the tensor")
    parser.add_argument(
        "--append",
        action="store_true",
        help="add to the store, with its reading options; with --force, a file may be added twice",
    )
    add_force_argument(parser)
    add_reading_arguments(parser)
    add_execution_arguments(parser)


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading tables").add_argument
    add(
        "-m",
        "--mode",
        dest="modes",
        action="append",
        metavar="COLUMN",
        help="a column's name, or its position from 1; once per mode. COLUMN:BIN bins a date by "
        "year, quarter, month, week, day, hour, minute, month-of-year, day-of-week or hour-of-day. "
        "COLUMN:300 bins numbers by that width, and DATE+TIME:hour first joins two columns",
    )
    add("--count", metavar="COLUMN", help="the column of counts (default: each row is one event)")
    add(
        "--same-labels",
        action="append",
        type=lambda text: text.split(","),
        metavar="A,B",
        help="modes that share one set of labels; once per group",
    )
    add(
        "--undirected",
        type=lambda text: text.split(","),
        metavar="A,B",
        help="two modes that share their labels, and for which each event counts in both orders",
    )
    add(
        "--mode-names",
        type=lambda text: text.split(","),
        metavar="A,B,C",
        help="names for the modes, in place of the columns'",
    )
    add("--min-count", type=float, metavar="N", help="leave out labels with fewer events")
    add(
        "--on-missing",
        choices=("warn", "error"),
        default=argparse.SUPPRESS,
        help="leave out rows with an empty cell, or refuse them (default: warn)",
    )
    add(
        "--on-bad-rows",
        choices=("error", "warn"),
        default=argparse.SUPPRESS,
        help="refuse rows whose date or count cannot be read, or leave them out (default: error)",
    )
    add(
        "--between",
        action=_ByColumn,
        type=_date_range,
        metavar="COLUMN=FIRST,LAST",
        help="keep the dates in this range, such as sent=2024-01,2024-06; an end may be empty",
    )
    add(
        "--split",
        action=_ByColumn,
        type=_separator,
        metavar="COLUMN=TEXT",
        help="the column holds lists with this between the items, such as 'authors=;'",
    )
    for flag, verb in (("--where", "keep only"), ("--exclude", "leave out")):
        add(
            flag,
            action=_ByColumn,
            type=_values,
            metavar="COLUMN=A,B",
            help=f"{verb} the rows with one of these values; nothing after = is an empty cell",
        )
    add(
        "--pattern",
        metavar="REGEX",
        help="read a raw log: apache, nginx, syslog, or a pattern with a named group per column",
    )
    add("--year", type=int, metavar="YYYY", help="the year of the first date, if dates have none")
    add(
        "--date-format",
        metavar="FORMAT",
        help="day-first, month-first, unix, unix-ms, excel, or a pattern such as %%d/%%m/%%Y",
    )
    add("--timezone", metavar="ZONE", help="bin times in this zone (default: UTC)")
    add(
        "--keep-totals",
        action="store_true",
        default=None,
        help="keep a row called Total although it is the sum of the others",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook")

    add = parser.add_argument_group("reading tensors and matrices").add_argument
    add(
        "--layout",
        choices=("coordinates", "matrix"),
        help="for a file that could be either: indices and a count on each line, or only counts",
    )
    for flag, use in (("--label-columns", "name its rows"), ("--skip-columns", "hold no counts")):
        add(
            flag,
            action="extend",
            type=_cells,
            metavar="A,B",
            help=f"the columns of a matrix that {use}",
        )
    add(
        "--variable",
        metavar="NAME",
        help="the array in a .mat, .npz or .h5ad file, or a 10x feature type",
    )
    add("--shape", type=sizes, metavar="I,J,K", help="the size of each mode")
    add(
        "--index-base",
        type=_bases,
        metavar="B",
        help="the first index: 0, 1, or one per mode, such as 1,1,0",
    )

    add = parser.add_argument_group("reading text (default: detect)").add_argument
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--encoding", metavar="NAME", help="the encoding, such as utf-8, cp1252 or shift_jis")
    add("--delimiter", metavar="CHAR", help="one character, '::', 'tab' or 'space'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")

    add = parser.add_argument_group("sorting").add_argument
    add("--chunk-size", type=int, metavar="N", help="nonzeros per chunk of the store")
    add("--scratch", metavar="FOLDER", help="for temporary files; workers must reach it")


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.io.ingest import ingest_with_summary
    from dask_cpapr.io.options import ReadOptions

    options, store = ReadOptions.among(vars(arguments)), location(arguments, arguments.store)
    with execution_options(arguments) as where:
        tensor, summary = ingest_with_summary(
            arguments.source,
            store,
            options,
            executor_of(where),
            arguments.storage_options,
            append=arguments.append,
            overwrite=arguments.force,
            scratch=None if arguments.scratch is None else location(arguments, arguments.scratch),
            chunk_size=arguments.chunk_size,
        )
    verb = "Appended to" if summary.nnz_before else "Wrote"
    show_outcome(
        arguments,
        summary.facts(tensor) | {"store": str(store)},
        f"{verb} {store}: {shape_text(tensor.shape)}, {counted(tensor.nnz, 'nonzero')}, "
        f"total {count_text(tensor.total)}",
    )


class _ByColumn(argparse.Action):
    """Gathers the (column, value) pairs of a repeated flag in a dict."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        given, (column, value) = getattr(namespace, self.dest) or {}, values
        if self.dest in ("where", "exclude"):
            value = given.get(column, []) + value
        setattr(namespace, self.dest, given | {column: value})


def _cells(text: str) -> list[str]:
    """A list as a line of CSV, so that an item in quotes may hold a comma."""
    return next(csv.reader([text]), []) or [""]


def _values(text: str) -> tuple[str, list[str]]:
    column, equals, values = text.partition("=")
    if not (column and equals):
        raise argparse.ArgumentTypeError("expected a column and its values: status=200,304")
    return column, _cells(values)


def _date_range(text: str) -> tuple[str, list[str | None]]:
    column, _, ends = text.rpartition("=")
    if not column or ends.count(",") != 1:
        raise argparse.ArgumentTypeError("expected a column and two dates: sent=2024-01,2024-06")
    return column, [end.strip() or None for end in ends.split(",")]


def _separator(text: str) -> tuple[str, str]:
    column, _, start = text[:-1].rpartition("=")  # the separator may itself be "="
    if not column:
        raise argparse.ArgumentTypeError("expected a column and a separator: 'authors=;'")
    return column, start + text[-1]


def sizes(text: str) -> list[int]:
    try:
        return [int(size) for size in text.lower().replace("x", ",").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("expected sizes such as 1000,800,600") from None


def _bases(text: str) -> int | list[int]:
    bases = [base.strip() for base in text.split(",")]
    if not set(bases) <= {"0", "1"}:
        raise argparse.ArgumentTypeError("expected 0, 1, or one per mode, such as 1,1,0")
    return int(bases[0]) if len(bases) == 1 else [int(base) for base in bases]
