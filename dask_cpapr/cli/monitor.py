"""dask-cpapr monitor"""

import argparse
from typing import TYPE_CHECKING, Any

from dask_cpapr.cli.anomalies import add_dispersion_argument, cell_facts, show_cells
from dask_cpapr.cli.execution import add_force_argument, execution_options
from dask_cpapr.cli.incidents import INCIDENT_STATUS, add_incident_arguments, ignored_of
from dask_cpapr.cli.new_events import add_new_events_arguments, opened_new_events
from dask_cpapr.cli.options import missing_of
from dask_cpapr.cli.output import show, show_json, show_table
from dask_cpapr.cli.results import check_outputs, save_output
from dask_cpapr.utils.display import counted

if TYPE_CHECKING:
    from dask_cpapr.result import MonitorResult


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--history", metavar="STORE", help="the store of the earlier events; incidents need it")
    add_incident_arguments(parser)
    add_dispersion_argument(parser, "auto")
    parser.set_defaults(dispersion="auto")
    add("-k", type=int, default=20, help="rows to print of each list; --json has all (default: 20)")
    add(
        "--exit-code",
        action="store_true",
        help=f"end with status {INCIDENT_STATUS} if there is an alarm",
    )
    add("--out", metavar="MODEL", help="save the folded-in model here")
    add_force_argument(parser)
    add_new_events_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from dask_cpapr.analysis.monitor import monitor
    from dask_cpapr.options import check_dispersion
    from dask_cpapr.tensor import open_tensor
    from dask_cpapr.utils.checks import between_0_and_1, whole_number

    k, fdr = whole_number("-k", arguments.k), between_0_and_1("--fdr", arguments.fdr)
    check_dispersion("dispersion", arguments.dispersion)
    check_outputs(arguments, "model")
    history = None
    if arguments.history is not None:
        history = open_tensor(arguments.history, storage_options=arguments.storage_options)
    options = {"history": history, "fdr": fdr, "dispersion": arguments.dispersion}
    options |= {"missing": missing_of(arguments), "scratch": arguments.scratch}
    options["ignore"] = ignored_of(arguments)
    with (
        execution_options(arguments) as where,
        opened_new_events(arguments, where, history) as (tensor, model, mode),
    ):
        found = monitor(tensor, model, mode, **options, **where)
    assert found.tested_events is not None
    try:
        save_output(found.model, "model", arguments)
    finally:  # show the alarms even if the disk is full
        if arguments.json:
            events = found.tested_events + found.untested_events
            facts = {"mode_names": tensor.mode_names, "mode": mode, "events": events, "fdr": fdr}
            facts |= {"dispersion": found.dispersion, "alarms": cell_facts(found.alarms)}
            facts["new_labels"] = found.new_labels.to_dict("records")
            facts["incidents"] = _incident_facts(found)
            show_json(facts | {"untested_events": found.untested_events})
        else:
            _show(found, found.tested_events, fdr, k)
    return INCIDENT_STATUS if arguments.exit_code and len(found.alarms) else 0


def _incident_facts(found: "MonitorResult") -> list[dict[str, Any]] | None:
    if found.incidents is None:
        return None
    table = found.incidents.astype(object).assign(description=list(found.descriptions))
    return cell_facts(table.where(table.notna(), None))


def _show(found: "MonitorResult", events: int, fdr: float, k: int) -> None:
    alarms, labels = found.alarms, found.new_labels
    if found.incidents is not None:
        show(f"{counted(len(found.incidents), 'incident')} against the forecast.\n")
        for sentence in found.descriptions[:k]:
            show(sentence)
        _show_rest(len(found.incidents) - k)
        if len(found.incidents):
            show()
    show(
        f"{counted(len(alarms), 'alarm')} in {counted(events, 'event')}, "
        f"at a false discovery rate of {fdr:g} and a dispersion of {found.dispersion:.2g}."
    )
    if len(alarms):
        show()
        show_cells(alarms[:k])
        _show_rest(len(alarms) - k)
    if len(labels):
        show(
            f"\nNot tested: {counted(found.untested_events, 'event')} under "
            f"{counted(len(labels), 'label')} that the model has never seen.\n"
        )
        rows = labels[:k].itertuples(index=False, name=None)
        show_table(list(labels), [(mode, label, f"{n:,}") for mode, label, n in rows], "<<>")
        _show_rest(len(labels) - k)


def _show_rest(rows: int) -> None:
    if rows > 0:
        show(f"And {rows:,} more. To see them, raise -k or add --json.")
