"""The command and the Python code that repeat a run."""

import shlex
from typing import Any

from dask_cpapr.model import KruskalModel
from dask_cpapr.options import NAMED_STARTS, flag_name
from dask_cpapr.result import FitResult
from dask_cpapr.store.scratch import is_temporary
from dask_cpapr.tensor import CountTensor, container_of
from dask_cpapr.utils.missing import MissingCells

_REPEATED_FLAGS = (
    *("modes", "same_labels", "between", "split", "where", "exclude"),
    *("missing", "fixed", "known", "sparsity"),
)
_OFF_AT_0 = ("search", "smoothing", "dispersion")


def source_of(result: FitResult, tensor: CountTensor | None) -> dict[str, Any]:
    """`result.source`, or else the tensor's store if it has one that will last."""
    container, paths = None if tensor is None else container_of(tensor), []
    if container is not None and not is_temporary(container.location):
        paths = [str(container.location)]
    return result.source or {"paths": paths, "is_store": True, "reading": {}}


def python_call(result: FitResult, source: dict[str, Any]) -> list[str]:
    """The lines of code that repeat the run."""
    name, options = _call(result, source)
    lines, paths = [], source["paths"]
    if paths and source["is_store"]:
        lines = [f"tensor = dask_cpapr.open_tensor({paths[0]!r})"]
    elif paths:
        reading = [f"{key}={value!r}" for key, value in source["reading"].items()]
        words = [repr(paths if len(paths) > 1 else paths[0]), "'tensor.zarr'", *reading]
        lines = _python_lines("tensor = dask_cpapr.ingest", words)

    def text(key: str, value: Any) -> str:
        if key == "init" and isinstance(value, str) and value not in NAMED_STARTS:
            return f"dask_cpapr.load_model({value!r})"
        if key == "missing" and value == ["none"]:
            return "[]"
        kept = "explore_options" if result.explore_options and key == "known" else "options"
        return f"result.{kept}[{key!r}]" if _is_object(value) else repr(value)

    words = ["tensor", *(f"{key}={text(key, value)}" for key, value in options.items())]
    return lines + _python_lines(f"dask_cpapr.{name}", words)


def command_line(result: FitResult, source: dict[str, Any]) -> list[str]:
    """The lines of the command that repeats the run; none if that needs an object in memory."""
    name, options = _call(result, source)
    if source.get("init") and not source.get("missing"):
        options.pop("missing", None)  # --init brings them
    if source.get("init") and not source.get("known"):
        options.pop("known", None)
    if any(map(_is_object, options.values())):
        return []
    command = "fit" if name == "cp_apr" else name
    words = [f"dask-cpapr {command} {shlex.join(source['paths']) or 'STORE'}"]
    for key, value in (source["reading"] | options).items():
        if isinstance(value, dict):
            value = [f"{column}={_entry(item)}" for column, item in value.items()]
        words += [_flag(key, item) for item in (value if key in _REPEATED_FLAGS else [value])]
    return " \\\n    ".join(words).split("\n")


def _call(result: FitResult, source: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The function that made the result, and its keywords, with files in place of objects."""
    options = dict(result.explore_options or result.options)
    options |= {key: source[key] for key in ("init", "missing", "known") if source.get(key)}
    if options.get("fixed"):
        options["fixed"] = [result.model.mode_names[mode] for mode in options["fixed"]]
    if charges := options.get("sparsity"):
        options["sparsity"] = {result.model.mode_names[mode]: x for mode, x in charges.items()}
    given = [(key, value) for key, value in options.items() if value is not None]
    if not result.explore_options:  # where 0 is not the default
        given = [(key, value) for key, value in given if value or key not in _OFF_AT_0]
    given.sort(key=lambda option: option[0] != "rank")
    return "explore" if result.explore_options else "cp_apr", dict(given)


def _is_object(value: Any) -> bool:
    if isinstance(value, dict):
        return any(hasattr(item, "columns") for item in value.values())
    return isinstance(value, KruskalModel | MissingCells)


def _python_lines(call: str, words: list[str]) -> list[str]:
    return [f"{call}(", *(f"    {word}," for word in words), ")"]


def _entry(value: Any) -> str:
    """What a flag has after its column or mode and "="."""
    if not isinstance(value, list | tuple):
        return str(value)
    texts = ("" if item is None else str(item) for item in value)
    return ",".join('"{}"'.format(t.replace('"', '""')) if set(t) & set(',"') else t for t in texts)


def _flag(key: str, value: Any) -> str:
    flag = flag_name(key)
    if isinstance(value, bool):
        return flag if value else f"--no-{flag[2:]}"
    text = _entry(value)
    text = "tab" if text == "\t" else text
    return f"{flag}{'=' if text.startswith('-') else ' '}{shlex.quote(text)}"
