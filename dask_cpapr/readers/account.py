"""What was read, left out and assumed."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from dask_cpapr.display import count_text, counted, printable, shape_text
from dask_cpapr.errors import warn
from dask_cpapr.tensor import CountTensor, density, thin_rows

logger = logging.getLogger("dask_cpapr")

ZERO_COUNT = "a count of 0"
# No rank is known yet, so rows are measured against a usual one.
_THIN = 10
_MOST_REMARKS = 10


@dataclass
class Account:
    rows: int = 0
    mirrored: int = 0  # entries that a symmetric file implies
    left_out: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def give_warnings(self) -> None:
        for message in _few(self.warnings):
            warn(printable(message))

    def facts(self, tensor: CountTensor) -> dict[str, Any]:
        rows = [thin_rows(tensor, mode, _THIN) for mode in range(tensor.ndim)]
        kept = self.rows + self.mirrored - self.left_out.total()
        return {
            **{name: getattr(tensor, name) for name in ("shape", "nnz", "total", "mode_names")},
            "density": density(tensor),
            "rows_read": self.rows,
            "rows_left_out": dict(+self.left_out),
            "duplicates_summed": kept - tensor.nnz,
            "empty_rows": [empty for empty, _ in rows],
            "thin_rows": [thin for _, thin in rows],
            "notes": _few(self.notes),
            "warnings": _few(self.warnings),
        }

    def log(self, tensor: CountTensor) -> None:
        if not logger.isEnabledFor(logging.INFO):
            return
        facts = self.facts(tensor)
        reasons = [f"{rows:,} with {reason}" for reason, rows in facts["rows_left_out"].items()]
        lines = [
            *facts["notes"],
            f"Read {counted(self.rows, 'row')}; left out {', '.join(reasons) or 'none'}; "
            f"summed {counted(facts['duplicates_summed'], 'duplicate')}.",
            f"Shape {shape_text(tensor.shape)}, {counted(tensor.nnz, 'nonzero')}, "
            f"total {count_text(tensor.total)}, density {facts['density']:.3g}.",
        ]
        for name, size, empty, thin in zip(
            tensor.mode_names, tensor.shape, facts["empty_rows"], facts["thin_rows"], strict=True
        ):
            if empty or thin:
                lines.append(
                    f"  {name}: of {counted(size, 'row')}, {empty:,} empty and {thin:,} thin "
                    f"(under {_THIN} nonzeros)"
                )
        for line in lines:
            logger.info("%s", printable(line))


def _few(remarks: list[str]) -> list[str]:
    """A thousand files must not make a thousand lines."""
    distinct = list(dict.fromkeys(remarks))
    more = len(distinct) - _MOST_REMARKS
    return distinct[:_MOST_REMARKS] + ([f"And {more:,} more remarks."] if more > 0 else [])
