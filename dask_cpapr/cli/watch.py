"""dask-cpapr watch"""

import argparse
import sys
import time
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from dask_cpapr.cli.execution import add_execution_arguments, execution_options, location
from dask_cpapr.cli.incidents import INCIDENT_STATUS, add_incident_arguments, ignored_of
from dask_cpapr.cli.ingest import add_reading_arguments
from dask_cpapr.cli.options import modes_named
from dask_cpapr.cli.output import show, show_json
from dask_cpapr.utils.display import counted

if TYPE_CHECKING:
    from dask_cpapr.watch.folder import WatchFolder
    from dask_cpapr.watch.run import WatchOutcome
    from dask_cpapr.watch.tracking import TrackedIncident


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "folder",
        metavar="FOLDER",
        help="for the events, the model and the page; the first run makes it",
    )
    add(
        "source",
        nargs="+",
        metavar="SOURCE",
        help="files, folders, globs or URLs; only what is new is read",
    )
    add_incident_arguments(parser)
    add("--along", metavar="MODE", help="the mode of the periods, if several have dates")
    add("--rank", type=int, metavar="R", help="the number of components (default: chosen)")
    add("--max-time", type=float, metavar="SECONDS", help="the longest that a fit may take")
    add("--seed", type=int, default=0, metavar="S", help="the seed of the fits (default: 0)")
    add_reading_arguments(parser)
    add_execution_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from dask_cpapr.io.options import ReadOptions
    from dask_cpapr.options import ExploreOptions
    from dask_cpapr.problem import Resources
    from dask_cpapr.utils.checks import between_0_and_1
    from dask_cpapr.watch.folder import WatchFolder
    from dask_cpapr.watch.run import WatchOptions, watch

    def along(mode_names: Sequence[str]) -> str | None:
        return None if arguments.along is None else modes_named([arguments.along], mode_names)[0]

    def announce(outcome: "WatchOutcome") -> bool:
        _show(outcome, folder, arguments.json)
        sys.stdout.flush()
        return getattr(sys.stdout, "error", None) is None

    folder = WatchFolder(location(arguments, arguments.folder))
    fitting = ExploreOptions(
        rank=arguments.rank, max_time=arguments.max_time, random_state=arguments.seed
    )
    options = WatchOptions(
        ReadOptions.among(vars(arguments)),
        fitting.checked(),
        along,
        ignored_of(arguments),
        between_0_and_1("--fdr", arguments.fdr),
        arguments.chunk_size,
    )
    with execution_options(arguments) as where:
        resources = Resources(**where, scratch=arguments.scratch)
        outcome = watch(folder, arguments.source, options, resources, time.time, announce)
    return INCIDENT_STATUS if outcome.incidents else 0


def incident_facts(tracked: "TrackedIncident", bin: str | None) -> dict[str, Any]:
    facts = asdict(tracked.whole.incident) | {"description": tracked.sentence(bin)}
    return {name: value for name, value in facts.items() if name != "component_name"}


def _show(outcome: "WatchOutcome", folder: "WatchFolder", as_json: bool) -> None:
    incidents, bin = outcome.incidents, outcome.bin
    if as_json:
        found = [
            incident_facts(own, bin) | {"continues": bool(own.announced_periods)}
            for own in incidents
        ]
        facts = {
            "first_run": outcome.is_first,
            "new_events": outcome.new_events,
            "incidents": found,
        }
        show_json(facts | {"page": str(folder.page)})
        return
    for own in incidents:
        show(
            own.sentence(bin)
            + " This incident has gone on since it was announced." * bool(own.announced_periods)
        )
    events = counted(outcome.new_events, "event")
    if outcome.is_first:
        show(f"Learned what is usual from {events}. Run this again to check new ones.")
    elif not incidents and sys.stdout.isatty():  # cron mails whatever is printed
        show(f"No new incident in {events}." if outcome.new_events else "Nothing new.")
    if incidents or outcome.is_first:
        show(f"See {folder.page}")
