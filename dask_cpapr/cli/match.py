"""dask-cpapr match"""

import argparse
from typing import TYPE_CHECKING, Any

from dask_cpapr.cli.execution import add_storage_argument, location
from dask_cpapr.cli.options import modes_named
from dask_cpapr.cli.output import show, show_json, show_table
from dask_cpapr.utils.display import counted, printable

if TYPE_CHECKING:
    import pandas as pd


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("a", metavar="RESULT", help="a result, model, checkpoint or ktensor")
    add("b", metavar="OTHER", help="another of those, or a catalogue as FILE or MODE=FILE")
    add(
        "-m",
        "--mode",
        "--modes",
        dest="modes",
        action="append",
        metavar="MODE",
        help="compare only this mode: a name, or a position from 1; repeat for more",
    )
    add_storage_argument(add)


def run(arguments: argparse.Namespace) -> None:
    from dask_cpapr.analysis.matching import match
    from dask_cpapr.io.formats.tensor_toolbox import is_ktensor
    from dask_cpapr.io.opening import load_model
    from dask_cpapr.store.container import names_a_store

    how: dict[str, Any] = {"storage_options": arguments.storage_options}
    model, other = load_model(arguments.a, **how), arguments.b
    mode, equals, path = other.partition("=")
    if equals and (mode in model.mode_names or mode.isdigit()):
        other = {modes_named([mode], model.mode_names)[0]: path}
    elif names_a_store(other, **how) or is_ktensor(location(arguments, other)):
        other = load_model(other, **how)
    modes = arguments.modes and modes_named(arguments.modes, model.mode_names)
    table = match(model, other, modes=modes, **how)
    if arguments.json:
        show_json({"matches": table.astype(object).where(table.notna(), None).to_dict("records")})
    else:
        _show(table)


def _show(table: "pd.DataFrame") -> None:
    def titles(side: str) -> "pd.Series":
        keys = table[side].astype("string")
        names = table.get(f"{side}_name")
        return keys if names is None else (keys + " (" + names + ")").fillna(keys)

    a, b, numbers = titles("a"), titles("b"), table.loc[:, "score":"mix"].iloc[:, :-1]
    pairs = table.index[a.notna() & b.notna()]
    rows = [(a[row], b[row], *(f"{x:.3f}" for x in numbers.loc[row])) for row in pairs]
    show_table(["a", "b", *numbers], rows, "<<" + ">" * numbers.shape[1])
    for side, lone in (("a", a[b.isna()]), ("b", b[a.isna()])):
        if len(lone):
            names = ", ".join(map(printable, lone))
            show(f"\nNo partner for {counted(len(lone), 'component')} of {side}: {names}")
    for row in table.index[table["mix"].notna()]:
        show(
            f"\nComponent {printable(a[row])} is nearly a mix: {printable(table['mix'][row])} "
            f"scores {table['mix_score'][row]:.3f}. It may be no pattern of its own."
        )
