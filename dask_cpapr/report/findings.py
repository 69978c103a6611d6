"""A result as a few findings: a name and a sentence for each group of components."""

from typing import NamedTuple

import numpy as np

from dask_cpapr.groups import grouped_model
from dask_cpapr.model import is_dead
from dask_cpapr.report.views import ModelView, ModeView, listed_text, share_text
from dask_cpapr.result import FitResult
from dask_cpapr.utils.names import shortened
from dask_cpapr.utils.order import falling_order, rounded

_MOST = 0.8  # the share of the events that a sentence describes
_NAMED = 3  # labels of a mode


class GroupFinding(NamedTuple):
    group: int
    name: str
    components: list[int]  # the largest first
    share: float  # of all events
    description: str
    is_unstable: bool  # whether most of its events are in unstable components

    @property
    def sentence(self) -> str:
        return f"{share_text(self.share)} of the events: {self.description}."


def findings_of(result: FitResult, view: ModelView, groups: np.ndarray) -> list[GroupFinding]:
    """The stable ones first. Groups without events are left out."""
    found = []
    whole = ModelView(grouped_model(result.model, groups), reading=result.reading)
    for group in np.flatnonzero(~is_dead(whole.events) & (whole.events > 0)).tolist():
        members = np.flatnonzero(groups == group)
        members = members[falling_order(view.events[members])]
        name = view.names[members[0]] if len(members) == 1 else whole.names[group]
        modes = sorted(whole.modes, key=lambda mode: mode.is_time)
        clauses = [(_when if mode.is_time else _which)(mode, group) for mode in modes]
        is_unstable = np.average(view.is_unstable[members], weights=view.events[members]) > 0.5
        facts = float(whole.shares[group]), "; ".join(clauses), bool(is_unstable)
        found.append(GroupFinding(group, name, members.tolist(), *facts))
    return sorted(found, key=lambda finding: finding.is_unstable)


def _shares(mode: ModeView, group: int) -> np.ndarray:
    return np.asarray(mode.factor[:, group] / mode.factor[:, group].sum())


def _which(mode: ModeView, group: int) -> str:
    shares, name = _shares(mode, group), shortened(mode.name)
    needed = int(np.sort(shares)[::-1].cumsum().searchsorted(_MOST - 1e-9)) + 1
    rows = mode.top_rows(group, min(needed, _NAMED), has_small=True)
    labels, share = [shortened(row.label) for row in rows], sum(row.share for row in rows)
    if needed > _NAMED:
        return f"{name} is mostly one of {needed:,}, led by {listed_text(labels)}"
    either = listed_text(labels, word="or")
    return f"{name} is {either}" if share >= 0.995 else f"{name} is mostly {either} ({share:.0%})"


def _when(mode: ModeView, group: int) -> str:
    shares, name = _shares(mode, group), shortened(mode.name)
    # The shortest run of periods that holds most of the events.
    before = np.append(0, shares.cumsum())
    stops = before.searchsorted(before[:-1] + _MOST - 1e-9)
    start = int(np.where(stops <= mode.size, stops - np.arange(mode.size), np.inf).argmin())
    rows = start, stops[start] - 1, int(rounded(shares).argmax())
    first, last, peak = (mode.period_name(mode.label(row)) for row in rows)
    if first == last:
        return f"{name} is mostly {peak}"
    if stops[start] - start <= 0.6 * mode.size:
        return f"{name} is mostly {first} to {last}, with a peak at {peak}"
    if shares.max() * mode.size < 2:
        return f"{name} is spread evenly"
    return f"{name} peaks at {peak}"
