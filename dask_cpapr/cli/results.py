"""What the commands that fit do with their result: save it, write its report, and show it."""

import argparse
from typing import TYPE_CHECKING, Any

from dask_cpapr.cli.execution import add_force_argument
from dask_cpapr.cli.output import (
    result_facts,
    result_line,
    show,
    show_components,
    show_json,
    show_message,
)

if TYPE_CHECKING:
    from dask_cpapr.result import FitResult
    from dask_cpapr.tensor import CountTensor

_LABELS_SHOWN, _EXPLORED_SHOWN = 3, 10


def add_result_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="RESULT", help="save the result here")
    parser.add_argument("--report", metavar="FILE.html", help="write the result as a page")
    add_title_argument(parser)
    add_force_argument(parser)


def add_title_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--title", metavar="TEXT", help="the report's title (default: the modes' names)"
    )


def check_outputs(arguments: argparse.Namespace, checkpoint: str | None = None) -> None:
    """Fail before the work if a result could not be written after it."""
    from dask_cpapr.store.container import check_writable
    from dask_cpapr.store.location import Location, check_apart, check_file_path

    paths = {"--out": arguments.out, "--report": arguments.report, "--checkpoint": checkpoint}
    places = {
        flag: Location.parse(path, arguments.storage_options)
        for flag, path in paths.items()
        if path is not None
    }
    check_apart(places)
    if "--checkpoint" in places:
        check_writable(places["--checkpoint"], "checkpoint", overwrite=True)
    if "--out" in places:
        check_writable(places["--out"], "result", arguments.force)
    if "--report" in places:
        check_file_path(places["--report"], arguments.force)


def deliver(
    result: "FitResult",
    tensor: "CountTensor",
    arguments: argparse.Namespace,
    common: dict[str, Any],
    *,
    is_kept: bool = False,
) -> None:
    """Write the outputs and show the result. With `is_kept`, a checkpoint holds it already."""
    try:
        if arguments.out is not None:
            save_result(result, arguments)
        if arguments.report is not None:
            from dask_cpapr.report.page import write_report

            how = {"tensor": tensor, "title": arguments.title, "overwrite": arguments.force}
            write_report(result, arguments.report, **how, **common)
            show_message(f"Wrote the report to {arguments.report}")
    finally:  # show the result even if the disk is full
        show_result(result, arguments)
    if not (is_kept or arguments.json) and arguments.out is None and arguments.report is None:
        show_message(
            "Nothing was saved. Add --out RESULT to keep the model, or --report FILE.html."
        )


def save_result(result: "FitResult", arguments: argparse.Namespace) -> None:
    how = {"overwrite": arguments.force, "storage_options": arguments.storage_options}
    result.save(arguments.out, **how)
    show_message(f"Saved the result to {arguments.out}")


def show_result(result: "FitResult", arguments: argparse.Namespace) -> None:
    if arguments.json:
        show_json(result_facts(result))
        return
    most = None if result.explore_options is None else _EXPLORED_SHOWN
    show_components(result.model, _LABELS_SHOWN, result, most)
    show(result_line(result))
