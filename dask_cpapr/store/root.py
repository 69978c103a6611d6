"""A store's own `zarr.json`, which names the current version, and the names of versions."""

import json
import re
import secrets
import time
import zlib
from typing import Any

from dask_cpapr.errors import StoreError
from dask_cpapr.store.location import Location, damaged

METADATA = "zarr.json"
VERSION = re.compile(r"data-[0-9a-f]{16}")
#: Without a lock, only its age tells that a write was abandoned.
ABANDONED_SECONDS = 24 * 3600

Root = dict[str, Any] | None


def read_root(store: Location) -> Root:
    """The attributes; None if there is no Zarr group at `store`."""
    if (text := (store / METADATA).read_if_present()) is None:
        return None
    try:
        return dict(json.loads(text).get("attributes", {}))
    except (ValueError, AttributeError, TypeError):
        raise damaged(store / METADATA, "is not valid Zarr metadata") from None


def group_metadata(attributes: dict[str, Any]) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(document, indent=1, allow_nan=False).encode()


def checksum(attributes: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(attributes, sort_keys=True).encode())


def versions_in(root: Root) -> list[str]:
    """The current version, and then the last ones that were replaced, newest first."""
    return [root["data"], *root.get("replaced", ())] if root and root.get("data") else []


def new_id() -> str:
    """Sixteen hexadecimal digits, of which the first eight are the time."""
    return f"{int(time.time()):08x}{secrets.token_hex(4)}"


def age(name: str) -> float:
    """The seconds since the id at the end of `name` was made; huge for release 0.2's random ids."""
    return abs(time.time() - int(name[-16:-8], 16))


def require_current(version: Location) -> None:
    """Call when a file of `version` is missing: that is damage only if it is the current one."""
    if versions_in(read_root(version.parent))[:1] != [version.name]:
        raise StoreError(
            f"{version.parent} was replaced or deleted after it was opened, and the version that "
            "was being read has been removed. Open it again. To give readers more time, raise the "
            "setting cpapr.old-versions for the program that writes it."
        )
