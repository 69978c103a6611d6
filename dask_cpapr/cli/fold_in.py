"""dask-cpapr fold-in"""

import argparse

from dask_cpapr.cli.execution import add_force_argument, execution_options
from dask_cpapr.cli.new_events import add_new_events_arguments, opened_new_events
from dask_cpapr.cli.options import missing_of, number_or_auto
from dask_cpapr.cli.output import model_facts, show_components, show_json
from dask_cpapr.cli.results import check_outputs, save_output

_LABELS_SHOWN = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="MODEL", help="save the new model here")
    add(
        "--tol",
        type=float,
        default=1e-6,
        metavar="X",
        help="the KKT violation to reach (default: 1e-6)",
    )
    add("--max-iter", type=int, default=1000, metavar="N", help="the most sweeps (default: 1000)")
    add(
        "--sparsity",
        type=number_or_auto,
        metavar="X",
        help="the charge for each nonzero entry of the new rows, or auto (default: the result's)",
    )
    add_force_argument(parser)
    add_new_events_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.analysis.fold_in import fold_in

    check_outputs(arguments, "model")
    options = {
        name: getattr(arguments, name) for name in ("tol", "max_iter", "sparsity", "scratch")
    }
    options["missing"] = missing_of(arguments)
    with (
        execution_options(arguments) as where,
        opened_new_events(arguments, where) as (tensor, model, mode),
    ):
        folded = fold_in(tensor, model, mode, **options, **where)
    save_output(folded, "model", arguments)
    if arguments.json:
        show_json(model_facts(folded) | {"mode": mode})
    else:
        show_components(folded, _LABELS_SHOWN)
