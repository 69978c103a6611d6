"""Progress bars on standard error."""

import sys
from typing import Any

from tqdm.auto import tqdm


def wants_progress(progress: bool | None) -> bool:
    if progress is not None:
        return bool(progress)
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(enabled: bool, description: str, total: int | None, **options: Any) -> tqdm:
    """A bar that appears once the work has proved long, and goes when it ends."""
    defaults = {"delay": 0.5, "leave": False, "unit": " blocks", "dynamic_ncols": True}
    return tqdm(desc=description, total=total, disable=not enabled, **(defaults | options))
