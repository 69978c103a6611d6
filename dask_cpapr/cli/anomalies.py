"""dask-cpapr anomalies"""

import argparse

from dask_cpapr.cli.execution import add_execution_arguments, execution_options
from dask_cpapr.cli.fit import add_missing_argument, missing_of
from dask_cpapr.cli.ingest import add_reading_arguments, opened_source
from dask_cpapr.cli.output import show_json, show_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a store, or any file that ingest takes")
    parser.add_argument("result", metavar="RESULT", help="a saved result or model")
    parser.add_argument("-k", type=int, default=100, help="cells to list (default: 100)")
    parser.add_argument(
        "--skip-unrated",
        action="store_true",
        help="leave out the cells to which the model gives no rate, which else come first",
    )
    add_missing_argument(parser)
    add_reading_arguments(parser)
    add_execution_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.analysis.anomalies import anomalies
    from dask_cpapr.io.ingest import load_model
    from dask_cpapr.utils.checks import whole_number

    k = whole_number("-k", arguments.k)
    model = load_model(arguments.result, storage_options=arguments.storage_options)
    options = {"skip_unrated": arguments.skip_unrated, "missing": missing_of(arguments)}
    with execution_options(arguments) as common, opened_source(arguments, common) as tensor:
        table = anomalies(tensor, model, k=k, **options, **common)
    rows = list(table.itertuples(name=None))
    if arguments.json:
        cells = [dict(zip(("labels", *table.columns), row, strict=True)) for row in rows]
        show_json({"mode_names": tensor.mode_names, "anomalies": cells})
    else:
        show_table(
            [*tensor.mode_names, *table.columns],
            [(*labels, f"{n:,}", f"{mean:.4g}", f"{log_p:.2f}") for labels, n, mean, log_p in rows],
            "<" * tensor.ndim + ">>>",
        )
