"""dask-cpapr info"""

import argparse
from typing import TYPE_CHECKING, Any

from dask_cpapr.cli.execution import (
    RunKeywords,
    add_execution_arguments,
    execution_options,
    executor_of,
    location,
)
from dask_cpapr.cli.output import (
    model_facts,
    plain_options,
    result_facts,
    result_line,
    show,
    show_json,
    show_table,
    tensor_facts,
)
from dask_cpapr.errors import InputError
from dask_cpapr.methods import METHODS
from dask_cpapr.options import Options, flag_name
from dask_cpapr.utils.display import count_text, counted, events_text, shape_text, stability_text

if TYPE_CHECKING:
    from dask_cpapr.store.container import Container
    from dask_cpapr.tensor import CountTensor

# Without --rank, a row is thin if it has fewer nonzeros than this typical rank.
_USUAL_RANK = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path", metavar="PATH", help="a store, model, result, checkpoint or folder of a watch"
    )
    parser.add_argument("--verify", action="store_true", help="read all of it and check for damage")
    parser.add_argument("--rank", type=int, metavar="R", help="plan the memory of a fit at rank R")
    parser.add_argument(
        "--method",
        choices=METHODS,
        default=Options.method,
        help="the method to plan for (default: mu)",
    )
    add_execution_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.store.container import WATCH_STATE, is_store, open_container

    place = location(arguments, arguments.path)
    is_folder = place.is_local and is_store(place / WATCH_STATE)
    container = open_container(place / WATCH_STATE if is_folder else place)
    is_tensor = container.kind == "tensor"
    if arguments.rank is not None and not is_tensor:
        raise InputError(f"--rank plans the fit of a tensor, and this is a {container.kind}.")
    facts = {"kind": container.kind, "format_version": container.attributes["format_version"]}
    kinds = {"tensor": (_tensor_facts, _show_tensor), "watch": (_watch_facts, _show_watch)}
    kinds["exploration"] = _exploration_facts, _show_exploration
    find, show_facts = kinds.get(container.kind, (_fit_facts, _show_fit))
    if arguments.verify and not is_tensor:
        _verify(container)
    facts |= find(container, arguments)
    facts["verified"] = arguments.verify
    if arguments.json:
        show_json(facts)
        return
    show_facts(facts)
    if arguments.verify:
        show("Verified: no chunk is damaged.")


def _tensor_facts(container: "Container", arguments: argparse.Namespace) -> dict[str, Any]:
    from dask_cpapr.io.reading import Reading
    from dask_cpapr.tensor import density, reading_of, tensor_in, thin_rows
    from dask_cpapr.utils.checks import check_rank

    tensor = tensor_in(container)
    rank = _USUAL_RANK if arguments.rank is None else check_rank(arguments.rank)
    facts, reading = (
        tensor_facts(tensor),
        Reading.recalled(reading_of(tensor) or {"options": {}, "findings": {}}, tensor),
    )
    with execution_options(arguments) as where:
        if arguments.rank is not None:
            facts["plan"] = _plan(tensor, rank, arguments.method, where)
        if arguments.verify:
            tensor.verify(**where)
    empty, thin = zip(*(thin_rows(tensor, mode, rank) for mode in range(tensor.ndim)), strict=True)
    return facts | {
        "density": density(tensor),
        "empty_rows": empty,
        "thin_rows": thin,
        "thin_below": rank,
        "label_ranges": [None if found is None else found[[0, -1]] for found in tensor.labels],
        "options": reading.options,
        "guesses": {subject: own._asdict() for subject, own in reading.findings.guesses.items()},
    }


def _exploration_facts(container: "Container", arguments: argparse.Namespace) -> dict[str, Any]:
    from dask_cpapr.analysis.saved_fits import saved_fits_in

    fits = saved_fits_in(container.location)
    for fit in fits if arguments.verify else ():
        _verify(fit)
    saved = container.attributes
    return {"shape": saved["tensor"]["shape"], "options": saved["options"], "fits": len(fits)}


def _show_exploration(facts: dict[str, Any]) -> None:
    show(
        f"A checkpoint of explore on {shape_text(facts['shape'])}, with seed "
        f"{facts['options']['random_state']}. It holds {counted(facts['fits'], 'fit')}. Repeat the "
        "command to resume."
    )


def _verify(container: "Container") -> None:
    container.verify_metadata()
    for name in container.attributes["arrays"]:
        container.read(name)


def _plan(tensor: "CountTensor", rank: int, method: str, where: RunKeywords) -> dict[str, Any]:
    from dask_cpapr.engine.plan import plan_memory
    from dask_cpapr.problem import Problem
    from dask_cpapr.solvers.jobs import job_for

    executor = executor_of(where)
    workers = executor.workers()
    job = job_for(Problem(tensor, executor), Options(rank, method).checked())
    plan = plan_memory(job, executor, workers)
    return {
        "rank": rank,
        "method": method,
        "workers": 0 if executor.in_process else len(workers),
        "threads": executor.slots,
        "driver_bytes": plan.driver,
        "working_bytes": max(plan.working.values()),
        "room_bytes": min(worker.room for worker in workers),
        "nonzero_bytes": plan.nonzeros,
        "kept_bytes": plan.kept,
    }


def _show_tensor(facts: dict[str, Any]) -> None:
    show(
        f"Tensor {shape_text(facts['shape'])}: {facts['nnz']:,} nonzeros, total "
        f"{count_text(facts['total'])}, density {facts['density']:.2g}"
    )
    columns = (facts[n] for n in ("mode_names", "shape", "empty_rows", "thin_rows", "label_ranges"))
    rows = [
        (name, f"{size:,}", f"{empty:,}", f"{thin:,}", "" if ends is None else _range(*ends))
        for name, size, empty, thin, ends in zip(*columns, strict=True)
    ]
    show_table(("mode", "rows", "empty", "thin", "labels"), rows, "<>>>")
    if any(facts["thin_rows"]):
        rank = facts["thin_below"]
        show(f"A thin row has under {rank} nonzeros: too few to fit well at rank {rank}.")
    if facts["options"]:
        given = (f"{name}={value!r}" for name, value in facts["options"].items())
        show(f"Read with {', '.join(given)}")
    for guess in facts["guesses"].values():
        show(
            f"Detected: {guess['evidence']}"
            + (f" ({flag_name(guess['option'])})" if guess["option"] else "")
        )
    if "plan" in facts:
        _show_plan(facts["plan"])


def _range(first: object, last: object) -> str:
    return f"{first} to {last}" if first != last else str(first)


def _show_plan(plan: dict[str, Any]) -> None:
    from dask.utils import format_bytes

    place = f"{plan['workers']} workers" if plan["workers"] else f"{plan['threads']} threads"
    each = " in each worker" if plan["workers"] else ""
    rows = [
        ("models and row index on the driver", plan["driver_bytes"]),
        (f"all but the nonzeros{each}", plan["working_bytes"]),
        (f"room{each}, after the libraries", plan["room_bytes"]),
        ("nonzeros kept in memory", plan["kept_bytes"]),
        ("nonzeros streamed from the store", plan["nonzero_bytes"] - plan["kept_bytes"]),
    ]
    show()
    title = f"Memory for {plan['method']} at rank {plan['rank']} on {place}"
    show_table((title, ""), [(name, format_bytes(size)) for name, size in rows], "<>")


def _fit_facts(container: "Container", arguments: argparse.Namespace) -> dict[str, Any]:
    from dask_cpapr.store.models import read_model, read_options, read_result

    if container.kind == "result":
        result = read_result(container)
        return result_facts(result) | {"summary": result_line(result)}
    facts = model_facts(read_model(container))
    if container.kind == "checkpoint":
        sweeps, seconds = container.attributes["n_iter"], container.attributes["seconds"]
        facts |= {"n_iter": sweeps, "options": plain_options(read_options(container))}
        facts["summary"] = f"Saved after sweep {sweeps:,}, {seconds:,.1f} s into the fit"
    return facts


def _watch_facts(container: "Container", arguments: argparse.Namespace) -> dict[str, Any]:
    from dask_cpapr.cli.watch import incident_facts
    from dask_cpapr.utils.bins import BINS
    from dask_cpapr.watch.folder import read_state

    state = read_state(container)
    bin = state.bin if state.bin in BINS else None
    incidents = [incident_facts(own, bin) for own in state.incidents if not own.is_withdrawn]
    return {
        "mode": state.mode,
        "bin": state.bin,
        "total": int(state.totals.sum()),
        "incidents": incidents,
    }


def _show_watch(facts: dict[str, Any]) -> None:
    found = counted(len(facts["incidents"]), "incident")
    show(f"A watch of {counted(facts['total'], 'event')}, with {found}.")
    for incident in facts["incidents"]:
        show(incident["description"])


def _show_fit(facts: dict[str, Any]) -> None:
    show(f"{facts['kind'].capitalize()} of rank {facts['rank']}, {shape_text(facts['shape'])}")
    show(f"Modes: {', '.join(facts['mode_names'])}")
    absent, names = facts.get("absent", ()), facts.get("names", ())
    shown = [r for r in range(facts["rank"]) if not (absent and names[r] in absent)]
    if names:
        show(f"Components: {'; '.join(names[r] for r in shown)}; {len(absent) or 'none'} absent")
    show(f"Weights: {'  '.join(map(events_text, facts['weights'][shown].tolist()))}")
    if facts.get("stability") is not None:
        show(f"Stability: {'  '.join(map(stability_text, facts['stability'][shown]))}")
    if facts.get("ranks"):
        show(f"Ranks tried: {'  '.join(str(row['rank']) for row in facts['ranks'])}")
    for note in filter(None, (facts.get("rank_reason"), *facts.get("notes", ()))):
        show(note)
    if "options" in facts:
        given = (f"{name}={value}" for name, value in facts["options"].items() if value is not None)
        show(f"Options: {', '.join(given)}")
        show(facts["summary"])
