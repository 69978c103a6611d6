"""What commands do with a result or a model: check its path, save it, report it and show it."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from dask_cpapr.cli.execution import add_force_argument, execution_options, location
from dask_cpapr.cli.output import (
    result_facts,
    result_line,
    show,
    show_components,
    show_groups,
    show_json,
    show_message,
)
from dask_cpapr.cli.sources import opened_source, source_of
from dask_cpapr.errors import FitInterrupted

if TYPE_CHECKING:
    from dask_cpapr.io.reading import Reading
    from dask_cpapr.model import KruskalModel
    from dask_cpapr.problem import Resources
    from dask_cpapr.result import FitResult
    from dask_cpapr.tensor import CountTensor

_LABELS_SHOWN, _EXPLORED_SHOWN = 3, 10


def add_result_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", nargs="+", metavar="SOURCE", help="a store, or any files that ingest takes"
    )
    parser.add_argument("--out", metavar="RESULT", help="save the result here")
    parser.add_argument("--report", metavar="FILE.html", help="write the result as a page")
    add_title_argument(parser)
    add_force_argument(parser)


def add_title_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--title", metavar="TEXT", help="the report's title (default: the modes' names)"
    )


def check_outputs(arguments: argparse.Namespace, kind: str, checkpoint_kind: str = "") -> None:
    """Fail before the work if its outputs could not be written after it. --out gets a `kind`."""
    from dask_cpapr.store.container import check_writable
    from dask_cpapr.store.location import check_apart, check_file_path

    paths = {name: getattr(arguments, name, None) for name in ("out", "report", "checkpoint")}
    places = {f"--{n}": location(arguments, path) for n, path in paths.items() if path is not None}
    check_apart(places)
    if "--checkpoint" in places:
        check_writable(places["--checkpoint"], checkpoint_kind, overwrite=True)
    if "--out" in places:
        check_writable(places["--out"], kind, arguments.force)
    if "--report" in places:
        check_file_path(places["--report"], arguments.force)


def save_output(
    output: "FitResult | KruskalModel", kind: str, arguments: argparse.Namespace
) -> None:
    if arguments.out is not None:
        output.save(
            arguments.out, overwrite=arguments.force, storage_options=arguments.storage_options
        )
        show_message(f"Saved the {kind} to {arguments.out}")


def fit_and_deliver(
    fit: Callable[["CountTensor", "Resources"], "FitResult"],
    arguments: argparse.Namespace,
    checkpoint_kind: str,
    earlier: "Reading | None" = None,
) -> "FitResult":
    """Open the source, `fit` it, write the outputs and show the result."""
    from dask_cpapr.problem import Resources
    from dask_cpapr.utils.memory import parse_limit

    parse_limit(arguments.memory_limit)
    check_outputs(arguments, "result", checkpoint_kind)
    checkpoint = getattr(arguments, "checkpoint", None)
    with execution_options(arguments) as where, opened_source(arguments, where, earlier) as tensor:
        source = source_of(arguments, tensor, earlier)  # now: a failure later would lose the fit
        try:
            result = fit(tensor, Resources(**where, scratch=arguments.scratch))
        except FitInterrupted as interrupt:
            interrupt.result = replace(interrupt.result, source=source)
            if interrupt.result.n_iter:
                _keep_interrupted(interrupt, checkpoint, arguments)
            raise
        result = replace(result, source=source)
        try:
            save_output(result, "result", arguments)
            if arguments.report is not None:
                from dask_cpapr.report.page import write_report

                how = {"tensor": tensor, "title": arguments.title, "overwrite": arguments.force}
                write_report(result, arguments.report, **how, **where)
                show_message(f"Wrote the report to {arguments.report}")
        finally:  # show the result even if the disk is full
            _show_result(result, arguments)
    if not (checkpoint or arguments.json or arguments.out or arguments.report):
        show_message(
            "Nothing was saved. Add --out RESULT to keep the model, or --report FILE.html."
        )
    return result


def _keep_interrupted(
    interrupt: FitInterrupted, checkpoint: str | None, arguments: argparse.Namespace
) -> None:
    try:
        if interrupt.is_in_checkpoint:
            # --out stays free, or the same command would be refused when it resumes.
            show_message(f"The model so far is in {checkpoint}. Repeat the command to resume.")
            return
        if checkpoint is not None:
            show_message(
                "The last checkpoint could not be written. An earlier one, if any, is intact."
            )
        save_output(interrupt.result, "result", arguments)
    finally:
        _show_result(interrupt.result, arguments)


def _show_result(result: "FitResult", arguments: argparse.Namespace) -> None:
    if arguments.json:
        show_json(result_facts(result))
        return
    most = None if result.explore_options is None else _EXPLORED_SHOWN
    show_components(result.model, _LABELS_SHOWN, result, most)
    show_groups(result)
    if result.rank_reason:
        show(result.rank_reason)
    show(result_line(result))
