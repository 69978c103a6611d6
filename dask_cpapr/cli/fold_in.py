"""dask-cpapr fold-in"""

import argparse

from dask_cpapr.cli.execution import execution_options
from dask_cpapr.cli.new_events import (
    add_new_events_arguments,
    check_model_path,
    opened_new_events,
    save_model,
)
from dask_cpapr.cli.output import model_facts, show_components, show_json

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
    add_new_events_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.analysis.fold_in import fold_in

    check_model_path(arguments)
    options = {name: getattr(arguments, name) for name in ("tol", "max_iter", "scratch")}
    with (
        execution_options(arguments) as common,
        opened_new_events(arguments, common) as (tensor, model, mode),
    ):
        folded = fold_in(tensor, model, mode, **options, **common)
    save_model(folded, arguments)
    if arguments.json:
        show_json(model_facts(folded) | {"mode": mode})
    else:
        show_components(folded, _LABELS_SHOWN)
