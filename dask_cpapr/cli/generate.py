"""dask-cpapr generate"""

import argparse
from contextlib import ExitStack

from dask_cpapr.cli.execution import add_execution_arguments, add_force_argument, execution_options
from dask_cpapr.cli.ingest import sizes
from dask_cpapr.cli.output import show_outcome, tensor_facts
from dask_cpapr.utils.display import shape_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="where to write the tensor")
    parser.add_argument(
        "--shape", type=sizes, required=True, metavar="I,J,K", help="the size of each mode"
    )
    parser.add_argument(
        "--rank", type=int, required=True, metavar="R", help="components of the true model"
    )
    parser.add_argument(
        "--events",
        type=_large_number,
        required=True,
        metavar="N",
        help="the sum of the counts, such as 480000 or 1e9",
    )
    parser.add_argument("--truth", metavar="MODEL", help="also save the true model here")
    parser.add_argument("--seed", type=int, metavar="S", help="the seed, to repeat a draw")
    parser.add_argument("--chunk-size", type=int, metavar="N", help="nonzeros per chunk")
    parser.add_argument(
        "--scratch", metavar="FOLDER", help="for temporary files (default: beside the store)"
    )
    add_force_argument(parser)
    add_execution_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.analysis.generator import generate
    from dask_cpapr.store.container import ContainerWriter
    from dask_cpapr.store.location import Location, check_apart
    from dask_cpapr.store.models import put_model
    from dask_cpapr.utils.checks import check_seed

    seed = check_seed(arguments.seed)
    store = Location.parse(arguments.store, arguments.storage_options)
    with ExitStack() as stack:
        writer = None
        if arguments.truth is not None:  # claimed first, so that a bad path fails before the work
            place = Location.parse(arguments.truth, arguments.storage_options)
            check_apart({"STORE": store, "--truth": place})
            writer = stack.enter_context(ContainerWriter(place, "model", overwrite=arguments.force))
        tensor, truth = generate(
            arguments.shape,
            arguments.rank,
            arguments.events,
            store=arguments.store,
            chunk_size=arguments.chunk_size,
            random_state=seed,
            scratch=arguments.scratch,
            overwrite=arguments.force,
            **stack.enter_context(execution_options(arguments)),
        )
        if writer is not None:
            writer.commit(put_model(writer, truth))
    facts = tensor_facts(tensor) | {"store": str(store), "seed": seed, "weights": truth.weights}
    size = f"{shape_text(tensor.shape)}, {tensor.nnz:,} nonzeros, total {tensor.total:,}"
    show_outcome(arguments, facts, f"Wrote {store}: {size} (seed {seed})")


def _large_number(text: str) -> int:
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError("expected a whole number, such as 480000 or 1e9")
