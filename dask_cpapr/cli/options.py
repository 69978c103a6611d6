"""The flags of a fit or an exploration, made from the declarations of their options."""

import argparse
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from dask_cpapr.errors import InputError
from dask_cpapr.options import flag_name


def number_or_auto(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError("expected auto, or a number such as 0.1") from None


def add_options(parser: Any, options: type, helps: Mapping[str, str] | None = None) -> None:
    """Add the flags that the class `options` declares. `helps` replaces the help of some."""
    for option in fields(options):
        if flag := option.metadata.get("flag"):
            text = flag.help + ("" if option.default is None else f" (default: {option.default})")
            how: dict[str, Any] = {"type": number_or_auto if flag.kind == "auto" else flag.kind}
            if flag.kind is bool:
                how = {"action": argparse.BooleanOptionalAction}
            elif isinstance(flag.kind, tuple):
                how = {"choices": flag.kind}
            how |= {"metavar": flag.metavar} if flag.metavar else {}
            how["help"] = (helps or {}).get(option.name, text)
            parser.add_argument(flag_name(option.name), dest=option.name, **how)
    add_missing_argument(parser)
    parser.add_argument(
        "--known",
        action="append",
        type=_for_mode,
        metavar="MODE=FILE",
        help="a catalogue of components, whose columns in that mode stay fixed; repeat for more",
    )
    parser.add_argument(
        "--sparsity",
        action="append",
        type=_charge_for_mode,
        metavar="MODE=X",
        help="the log-likelihood that a nonzero entry of that mode must earn, such as 5, or auto",
    )


def _for_mode(text: str) -> tuple[str, str]:
    mode, equals, value = text.partition("=")
    if not (mode and equals and value):
        raise argparse.ArgumentTypeError("expected a mode's name or position, =, and a value")
    return mode, value


def _charge_for_mode(text: str) -> tuple[str, float | str]:
    mode, charge = _for_mode(text)
    return mode, number_or_auto(charge)


def by_mode_name(given: Mapping[str, Any], mode_names: Sequence[str]) -> dict[str, Any]:
    """The keywords `known` and `sparsity` among `given`, with the modes' names as keys."""
    return {
        name: {modes_named([mode], mode_names)[0]: value for mode, value in given[name].items()}
        for name in ("known", "sparsity")
        if given.get(name)
    }


def given_options(arguments: argparse.Namespace, options: type) -> dict[str, Any]:
    """The keywords that the user gave flags for."""
    names = (option.name for option in fields(options) if option.metadata.get("flag"))
    given: dict[str, Any] = {name: getattr(arguments, name) for name in names}
    given["missing"] = missing_of(arguments)
    for name in ("known", "sparsity"):
        pairs = getattr(arguments, name)
        given[name] = pairs and dict(pairs)
        if pairs and len(given[name]) < len(pairs):
            raise InputError(f"--{name} names one mode twice. Give each mode once.")
    if given["known"]:  # read before a long ingest
        from dask_cpapr.io.catalogues import read_catalogues

        given["known"] = read_catalogues(given["known"], arguments.storage_options)
    return {name: value for name, value in given.items() if value is not None}


def add_missing_argument(parser: Any) -> None:
    parser.add_argument(
        "--missing",
        action="append",
        metavar="TABLE",
        help="unobserved cells: a table whose columns are modes, or diagonal; repeat for more. "
        "The default is those of a given result, and none turns them off",
    )


def missing_of(arguments: argparse.Namespace) -> list[Any] | None:
    """The tables of --missing, read before a long ingest."""
    from dask_cpapr.io.missing import read_missing

    if arguments.missing == ["none"] and not os.path.exists("none"):
        return []
    return read_missing(arguments.missing, arguments.storage_options) or None


def modes_named(texts: Sequence[str], mode_names: Sequence[str]) -> list[str]:
    """The modes that flags give by name, or by a position from 1 as -m does."""
    names = {str(number): name for number, name in enumerate(mode_names, 1)}
    names |= {name: name for name in mode_names}
    parts = [part for text in texts for part in ([text] if text in names else text.split(","))]
    if unknown := [part for part in parts if part not in names]:
        raise InputError(
            f"There is no mode {unknown[0]!r}. Give a position from 1 to {len(mode_names)} or one "
            f"of {', '.join(map(repr, mode_names))}."
        )
    return [names[part] for part in parts]
