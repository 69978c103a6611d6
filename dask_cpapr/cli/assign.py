"""dask-cpapr assign"""

import argparse
from typing import TYPE_CHECKING

from dask_cpapr.cli.execution import (
    add_execution_arguments,
    add_force_argument,
    execution_options,
    executor_of,
    location,
)
from dask_cpapr.cli.ingest import add_reading_arguments
from dask_cpapr.cli.output import show_outcome
from dask_cpapr.errors import InputError
from dask_cpapr.utils.display import counted

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from dask_cpapr.model import KruskalModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        nargs="+",
        metavar="SOURCE",
        help="tables of events, which are read as the result's own were",
    )
    add("result", metavar="RESULT", help="a saved result or model")
    add("--out", required=True, metavar="FILE", help="a .csv, .csv.gz or .parquet file to write")
    add(
        "--component",
        action="append",
        metavar="N",
        help="keep only the rows of this component: its number from 0 or its name; repeat for more",
    )
    add_force_argument(parser)
    add_reading_arguments(parser)
    add_execution_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.analysis.assign import Assigner
    from dask_cpapr.io.annotate import annotate_files
    from dask_cpapr.io.listing import find_files
    from dask_cpapr.io.opening import load_result_or_model
    from dask_cpapr.io.options import ReadOptions
    from dask_cpapr.store.container import names_a_store
    from dask_cpapr.store.location import Location, check_file_path

    storage_options, out = arguments.storage_options, location(arguments, arguments.out)
    if stores := [path for path in arguments.source if names_a_store(path, storage_options)]:
        raise InputError(
            f"{stores[0]} is a store, which holds counts and not their rows. Give the files that "
            "it was made from, or export it as Parquet first."
        )
    given = ReadOptions.among(vars(arguments))
    given.refuse(["min_count", "keep_totals", "same_labels"], "the model decides the labels")
    check_file_path(out, arguments.force)
    assigner = Assigner.of(load_result_or_model(arguments.result, storage_options))
    wanted = [_component_number(text, assigner.model) for text in arguments.component or ()]
    written = 0

    def choose(added: "pd.DataFrame") -> "np.ndarray":
        nonlocal written
        is_kept = added["component"].isin(wanted).to_numpy(bool) | (not wanted)
        written += int(is_kept.sum())
        return is_kept

    with execution_options(arguments) as where:
        annotate_files(
            find_files(arguments.source, storage_options),
            out,
            assigner.model,
            assigner.reading,
            assigner,
            choose,
            given=given,
            executor=executor_of(where),
            scratch=Location.optional(arguments.scratch, storage_options),
            overwrite=arguments.force,
        )
    assigner.warn_if_none_is_known()
    unassigned = assigner.rows - assigner.assigned
    text = f"Wrote {written:,} of {counted(assigner.rows, 'row')} to {out}"
    if unassigned:
        text += f"\nRows without a component, as for an unknown label: {unassigned:,}"
    facts = {"rows": assigner.rows, "unassigned": unassigned, "written": written}
    show_outcome(arguments, {"path": str(out)} | facts, text)


def _component_number(text: str, model: "KruskalModel") -> int:
    if text.isdecimal() and int(text) < model.rank:
        return int(text)
    if text in (names := model.names):
        return names.index(text)
    raise InputError(
        f"There is no component {text!r}. Give a number from 0 to {model.rank - 1}, or a name as "
        "dask-cpapr top shows it."
    )
