"""dask-cpapr top"""

import argparse

from dask_cpapr.cli.execution import add_storage_argument
from dask_cpapr.cli.output import model_facts, show_components, show_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a result, model, checkpoint or ktensor")
    parser.add_argument("-k", type=int, default=10, help="labels per mode (default: 10)")
    add_storage_argument(parser.add_argument)


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.io.ingest import load_model
    from dask_cpapr.utils.checks import whole_number

    k = whole_number("-k", arguments.k)
    model = load_model(arguments.result, storage_options=arguments.storage_options)
    if arguments.json:
        show_json(model_facts(model) | {"top": model.top(k).to_dict("records")})
    else:
        show_components(model, k)
