"""An incident as plain values, as a sentence, and as a row of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dask_cpapr.utils.display import counted, events_text, printable

_COLUMNS = {
    "kind": str,
    "periods": int,
    "count": int,
    "expected": float,
    "log_p": float,
    "q": float,
}


@dataclass(frozen=True)
class Incident:
    kind: str  # "rise", "drop" or "new"
    labels: dict[str, Any]  # of the modes that are not summed over
    first: Any  # the label of its first period
    periods: int
    count: int
    expected: float
    log_p: float
    q: float
    component: int | None
    component_name: str | None  # only if the incident is a change of that whole component
    mostly: dict[str, Any]  # labels of other modes that hold nearly all of it

    def sentence(self, bin: str | None) -> str:
        """What changed, when, how many events there were, and how many were expected."""
        what = _named(self.labels) or "the total"
        if self.component_name is not None:
            what = f"component {self.component} ({printable(self.component_name)})"
        when = f"in {printable(self.first)}" if bin else f"in period {printable(self.first)}"
        if self.periods > 1 or bin in ("hour", "minute"):
            length = counted(self.periods, bin or "period").removeprefix("1 ")
            when = f"in the {length} from {period_text(self.first, bin)}"
        elif bin == "day":
            when = f"on {self.first}"
        expected = events_text(self.expected) if self.expected >= 0.05 else "almost none"
        usual = f"against {expected} expected"
        if self.kind == "new":
            usual = "far more than new labels usually have"
        mostly = f" Nearly all of the change is at {_named(self.mostly)}." if self.mostly else ""
        events = counted(self.count, "event")
        return f"{self.kind.title()}: {what} had {events} {when}, {usual}.{mostly}"


def period_text(label: Any, bin: str | None) -> str:
    if bin in ("hour", "minute"):
        return str(label).replace("T", " ") + ":00" * (bin == "hour")
    return printable(label)


def _named(labels: Mapping[str, Any]) -> str:
    return " with ".join(f"{printable(mode)} {label!r}" for mode, label in labels.items())


def incident_table(incidents: Sequence[Incident], names: Sequence[str], mode: int) -> pd.DataFrame:
    """Indexed by the modes `names`, of which `mode` has the periods."""
    keys = [incident.labels | {names[mode]: incident.first} for incident in incidents]
    # As objects, integer labels stay whole beside a missing value.
    levels = [pd.Index([key.get(name) for key in keys], dtype=object) for name in names]
    types = _COLUMNS | {"component": "Int64"}
    rows = [[getattr(incident, name) for name in types] for incident in incidents]
    table = pd.DataFrame(rows, columns=list(types)).astype(types)
    return table.set_axis(pd.MultiIndex.from_arrays(levels, names=names))
