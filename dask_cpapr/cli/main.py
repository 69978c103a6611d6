"""Running a command, and turning any failure into one message and an exit status."""

import argparse
import atexit
import gc
import logging
import sys
import warnings
from collections.abc import Collection, Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from typing import Any

from dask_cpapr._version import __version__
from dask_cpapr.cli.output import GuardedStream, show_message
from dask_cpapr.errors import CPAPRError, logger
from dask_cpapr.utils.system import is_closed_pipe, stop_signals_as_interrupts

COMMANDS = {
    "explore": "find the patterns in events, and how far each can be trusted",
    "ingest": "count the events in tables, or read a tensor file, into a store",
    "info": "describe a store, a result or a checkpoint",
    "fit": "factorize a store, or any file that ingest takes",
    "select-rank": "compare ranks by held-out likelihood",
    "generate": "draw a tensor from a random model, as in the paper",
    "top": "list each component's largest labels",
    "assign": "write each event with the component that it belongs to",
    "match": "pair the components of two results, or of a result and a catalogue",
    "anomalies": "list the cells that a model explains least",
    "watch": "follow a log from run to run, and report its incidents",
    "monitor": "check new events against a model and its history",
    "forecast": "give the expected counts of the next periods",
    "fold-in": "fit new periods or rows to a model's patterns",
    "report": "write a result as one HTML page",
    "export": "write a tensor or a model in another program's format",
}
FAILED, INTERRUPTED = 1, 130


def build_parser(commands: Collection[str] = COMMANDS) -> argparse.ArgumentParser:
    """The parser, with the arguments of `commands` filled in."""
    parser = argparse.ArgumentParser(
        prog="dask-cpapr",
        description="Poisson tensor factorization (CP-APR) for sparse count data of any size.",
        epilog="Start with: dask-cpapr explore events.csv -m sender -m receiver -m sent:month "
        "--report report.html",
    )
    parser.add_argument("--version", action="version", version=f"dask-cpapr {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        # An abbreviation that works today would break when a later release adds a flag.
        subparser = subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            allow_abbrev=False,
        )
        if name in commands:
            module = import_module(f"dask_cpapr.cli.{name.replace('-', '_')}")
            module.add_arguments(subparser)
            subparser.add_argument("--json", action="store_true", help="print one JSON object")
            subparser.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # the process is ours
        # Imports make a million objects that live to the end. Searching those for garbage, again
        # and again and once more at exit, takes a fifth of a short command's time.
        gc.set_threshold(20_000, 100)
        atexit.register(gc.freeze)
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = build_parser(words[:1]).parse_args(words)
    out, err = GuardedStream(sys.stdout), GuardedStream(sys.stderr)
    with redirect_stdout(out), redirect_stderr(err):
        status = _run(arguments)
        out.flush()
        if out.error and not is_closed_pipe(out.error):
            show_message(f"error: Cannot write to standard output: {out.error}")
        err.flush()
    return status or (FAILED if out.error or err.error else 0)


def _run(arguments: argparse.Namespace) -> int:
    handler = _Messages()
    logger.addHandler(handler)
    level = logger.level
    logger.setLevel(logging.INFO)
    try:
        # A batch system's SIGTERM ends a command as cleanly as Ctrl-C does.
        with stop_signals_as_interrupts(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(arguments.run(arguments) or 0)
    except KeyboardInterrupt:
        show_message("Interrupted.")
        return INTERRUPTED
    except (CPAPRError, OSError) as error:
        show_message(f"error: {error}")
        return FAILED
    except MemoryError:
        show_message(
            "error: Out of memory. Set --memory-limit to what this process may really use."
        )
        return FAILED
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        show_message(
            ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        )


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    show_message(f"warning: {message}")
