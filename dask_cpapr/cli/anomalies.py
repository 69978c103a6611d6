"""dask-cpapr anomalies"""

import argparse
from typing import TYPE_CHECKING, Any

from dask_cpapr.cli.execution import add_execution_arguments, execution_options
from dask_cpapr.cli.ingest import add_reading_arguments
from dask_cpapr.cli.options import add_missing_argument, missing_of, modes_named, number_or_auto
from dask_cpapr.cli.output import show_json, show_table
from dask_cpapr.cli.sources import opened_source, reading_like

if TYPE_CHECKING:
    import pandas as pd

_STYLES = {"count": ",", "expected": ".4g", "log_p": ".2f", "q": ".2g"}
_STYLES |= {"lower": ",.0f", "upper": ",.0f"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", nargs="+", metavar="SOURCE", help="a store, or files, read as the result's were")
    add("result", metavar="RESULT", help="a saved result or model")
    add("-k", type=int, default=100, help="cells to list (default: 100)")
    add_dispersion_argument(parser, "the result's, or 0")
    add("--fdr", type=float, metavar="X", help="list only discoveries at this false discovery rate")
    add(
        "--by",
        action="append",
        metavar="MODE",
        help="keep this mode (a name, or a position from 1) and sum the others; repeat for more",
    )
    add(
        "--direction",
        choices=("high", "low"),
        default="high",
        help="look for more events than expected, or fewer (default: high)",
    )
    add(
        "--skip-unrated",
        action="store_true",
        help="leave out the cells in which the model expects no events; otherwise they come first",
    )
    add_missing_argument(parser)
    add_reading_arguments(parser)
    add_execution_arguments(parser)


def add_dispersion_argument(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--dispersion",
        type=number_or_auto,
        metavar="X",
        help=f"a count's variance is 1 + X times its mean; or auto (default: {default})",
    )


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.analysis.anomalies import anomalies
    from dask_cpapr.io.opening import load_result_or_model
    from dask_cpapr.utils.checks import whole_number

    k = whole_number("-k", arguments.k)
    model = load_result_or_model(arguments.result, arguments.storage_options)
    names = "dispersion", "fdr", "direction", "skip_unrated", "scratch"
    options = {name: getattr(arguments, name) for name in names}
    options["missing"] = missing_of(arguments)
    earlier = reading_like(model, arguments)
    with execution_options(arguments) as where, opened_source(arguments, where, earlier) as tensor:
        by = arguments.by and modes_named(arguments.by, tensor.mode_names)
        table = anomalies(tensor, model, k=k, by=by, **options, **where)
    if not arguments.json:
        show_cells(table)
        return
    facts = {"mode_names": list(table.index.names), "anomalies": cell_facts(table)}
    show_json(facts | (table.attrs if arguments.dispersion or table.attrs["dispersion"] else {}))


def cell_facts(table: "pd.DataFrame") -> list[dict[str, Any]]:
    return [dict(zip(("labels", *table.columns), row, strict=True)) for row in _rows(table)]


def show_cells(table: "pd.DataFrame") -> None:
    styles = [_STYLES[name] if table[name].dtype.kind in "iuf" else "" for name in table.columns]
    show_table(
        [*table.index.names, *table.columns],
        [(*labels, *map(format, numbers, styles)) for labels, *numbers in _rows(table)],
        "<" * table.index.nlevels + ">" * len(styles),
    )


def _rows(table: "pd.DataFrame") -> list[tuple[Any, ...]]:
    """Each cell's labels as a tuple, and then its numbers."""
    rows = table.itertuples(name=None)
    return list(rows) if table.index.nlevels > 1 else [((label,), *rest) for label, *rest in rows]
