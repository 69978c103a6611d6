"""dask-cpapr top"""

import argparse

from dask_cpapr.cli.execution import add_storage_argument
from dask_cpapr.cli.output import model_facts, show_components, show_groups, show_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a result, model, checkpoint or ktensor")
    parser.add_argument("-k", type=int, default=10, help="labels per mode (default: 10)")
    parser.add_argument(
        "--by",
        choices=("share", "distinctive"),
        default="share",
        help="list the largest labels, or those that set a component apart (default: share)",
    )
    add_storage_argument(parser.add_argument)


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.io.opening import load_result_or_model
    from dask_cpapr.model import as_model
    from dask_cpapr.result import FitResult
    from dask_cpapr.utils.checks import whole_number

    k = whole_number("-k", arguments.k)
    saved = load_result_or_model(arguments.result, arguments.storage_options)
    model, result = as_model(saved), saved if isinstance(saved, FitResult) else None
    if arguments.json:
        facts = model_facts(model) | {"top": model.top(k, by=arguments.by).to_dict("records")}
        if result is not None:
            facts["groups"] = result.groups
        if result is not None and result.stability is not None:
            facts["stability"] = result.stability
        show_json(facts)
    else:
        show_components(model, k, result, is_distinctive=arguments.by == "distinctive")
        if result is not None:
            show_groups(result)
