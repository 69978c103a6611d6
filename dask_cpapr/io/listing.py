"""From paths, globs, folders and URLs to the files that they name."""

import glob
import json
import os
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any
from urllib.parse import unquote

from dask_cpapr.errors import InputError, StoreError
from dask_cpapr.store.location import Location, explained
from dask_cpapr.utils.checks import StorageOptions

# Marks, locks and temporary folders, but not a partition such as _day=3; and our own folders.
_HIDDEN = re.compile(
    r"[._][^=]*|\..*|~\$.*|Thumbs\.db|desktop\.ini|.*_\$folder\$|dask-cpapr-.*/|.*\.zarr/"
)
_TABLE_FORMATS = {"_delta_log": "a Delta Lake", ".hoodie": "a Hudi"}


def find_files(paths: Sequence[Any], storage_options: StorageOptions) -> list[Location]:
    """The files that `paths` name, each once."""
    found: dict[str, Location] = {}
    for path in paths:
        for location in _expand(Location.parse(path, storage_options)):
            if found.setdefault(location.resolved().url, location) is not location:
                raise InputError(f"{location} is given twice, which would double its counts.")
    files = list(found.values())
    if files != [Location.parse(paths[0])]:  # one file that is named may be read alone
        _refuse_versioned_tables(files)
    return files


def is_hidden(path: str) -> bool:
    """Whether a path within an archive is one such as _SUCCESS or __MACOSX/._events.csv."""
    return any(_HIDDEN.fullmatch(part) for part in re.findall(r"[^/]+/?", path))


def versioned_table(source: object, kind: str) -> InputError:
    return InputError(
        f"{source} is {kind} table, whose files also hold rows that were deleted or replaced. Open "
        "it with its own library and pass the live rows as an Arrow table or stream, such as "
        "deltalake.DeltaTable(path).to_pyarrow_dataset().to_table(), or export them."
    )


def _refuse_versioned_tables(files: Sequence[Location]) -> None:
    parents = {file.parent for file in files if file.name.endswith(".parquet") and not file.is_http}
    roots: dict[str, Location] = {}
    for folder in parents:
        for _ in range(4):  # Hudi names its partitions freely
            while "=" in folder.name or folder.name == "data":
                roots[folder.url], folder = folder, folder.parent
            roots[folder.url], folder = folder, folder.parent
    for root in (root for root in roots.values() if "=" not in root.name and root.name):
        for mark, kind in _TABLE_FORMATS.items():
            if _is_folder(root / mark):
                raise versioned_table(root, kind)
        if (root / "data").url in roots:
            with explained("read", root):
                if any(name.endswith("metadata.json") for name in (root / "metadata").entries()):
                    raise versioned_table(root, "an Iceberg")


def _is_folder(location: Location) -> bool:
    """One may be allowed to read a folder, but not those above it."""
    try:
        return location.file_type() == "directory"
    except StoreError as error:
        if isinstance(error.__cause__, PermissionError):
            return False
        raise


def _committed(fs: Any, entries: list[dict[str, Any]]) -> set[str] | None:
    """The names of the files that Spark has committed here or below, if it keeps a list of them.

    The others are left from failed tasks, or were replaced.
    """
    paths = {entry["name"].rstrip("/").rpartition("/")[2]: entry["name"] for entry in entries}
    logs = [path for name, path in paths.items() if name.startswith("_committed_")]
    if "_spark_metadata" in paths:
        logs += [
            own
            for own in fs.ls(paths["_spark_metadata"], detail=False)
            if re.search(r"/\d+(\.compact)?$", own)
        ]
    added: set[str] = set()
    removed: set[str] = set()
    for path in logs:
        try:
            lines = fs.cat_file(path).splitlines()
            for record in (json.loads(line) for line in lines if line.startswith(b"{")):
                own = removed if record.get("action") == "delete" else added
                own.update(
                    [unquote(record["path"]).rpartition("/")[2]]
                    if "path" in record
                    else record.get("added", ())
                )
                removed.update(record.get("removed", ()))
        except ValueError:
            added = set()
            break
    if (logs or "_spark_metadata" in paths) and not added:
        raise InputError(
            f"Spark's list of the live files beside {next(iter(paths.values()))} cannot be read. "
            "Read the folder with Spark and write it again, or name the live files one by one."
        )
    return added - removed if added else None


def _expand(location: Location) -> list[Location]:
    if location.is_http or (file_type := location.file_type()) not in (None, "directory"):
        return [location]
    with explained("read", location):
        fs, path = location.filesystem()
        if file_type == "directory":
            paths, problem = set(_matches(fs, path, ["**"])), "is a folder with no files in it"
        elif glob.has_magic(path):
            parts = path.split("/")
            first = next(at for at, part in enumerate(parts) if glob.has_magic(part))
            paths = set(_matches(fs, "/".join(parts[:first]), parts[first:]))
            problem = "matches no file"
        else:
            paths, problem = set(), "does not exist"
    if not paths:
        raise InputError(f"{location} {problem}. Check the path.")
    if location.is_local:
        # A file that is also reached through a link, such as latest/, counts once.
        real = {os.path.realpath(found): found for found in sorted(paths, reverse=True)}
        return [Location(found) for found in sorted(real.values())]
    # The URL may hold a host or a login that the file system's own paths lack.
    if location.url.endswith(path):
        prefix = location.url.removesuffix(path)
        return [Location(prefix + found, location.options) for found in sorted(paths)]
    return [Location(fs.unstrip_protocol(found), location.options) for found in sorted(paths)]


def _matches(
    fs: Any,
    folder: str,
    parts: list[str],
    links: tuple[str, ...] = (),
    live: set[str] | None = None,
) -> Iterator[str]:
    """The files below `folder` that match a pattern, given as its parts between slashes.

    fsspec's `find` and `glob` would skip a folder that cannot be listed, and lose its events.
    `links` are the targets of the links that led here, and `live` what Spark has committed.
    """
    part, *rest = parts
    if rest and not glob.has_magic(part):
        yield from _matches(fs, f"{folder}/{part}", rest, links, live)
        return
    if rest and part == "**":
        yield from _matches(fs, folder, rest, links, live)
    try:
        entries = fs.ls(folder or fs.root_marker, detail=True)
    except (FileNotFoundError, NotADirectoryError):
        return
    live = committed if (committed := _committed(fs, entries)) is not None else live
    for entry in entries:
        path = entry["name"].rstrip("/")
        name, is_link = path.rpartition("/")[2], bool(entry.get("islink")) and os.path.isdir(path)
        is_folder = is_link or entry["type"] == "directory"
        is_asked_for = not glob.has_magic(part) or part.startswith((".", "_"))
        if path == folder.rstrip("/") or not fnmatchcase(name, part):
            continue
        if _HIDDEN.fullmatch(name + "/" * is_folder) and not is_asked_for:
            continue
        if not is_folder and live is not None and name.startswith("part-") and name not in live:
            continue
        if not is_folder:
            # An object store marks a folder by an empty object whose name ends in a slash.
            yield from () if rest or entry["name"].endswith("/") else (path,)
        elif (rest or part == "**") and not (is_link and os.path.realpath(path) in links):
            inner = (*links, os.path.realpath(path)) if is_link else links
            yield from _matches(fs, path, parts if part == "**" else rest, inner, live)
