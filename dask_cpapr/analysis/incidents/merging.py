"""Keeping one deviation for each event.

A flood in one cell also raises its labels and the total, and a storm lowers every cell. The series
that describes an event best is the one whose single ratio explains most of the likelihood.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

from dask_cpapr.analysis.incidents.runs import Deviation
from dask_cpapr.analysis.series.recent import Grouping, Recent, distinct

# A deviation is an event of its own if this share of it is left once the better ones are taken out.
_OWN_SHARE = 0.5
_OWN_SCORE = 3.0  # or this many standard deviations
# A part stands out from a change of the whole if its ratio is this many times as extreme.
_STANDS_OUT = 4.0
_NARROWER = 1.02  # of two series that explain about as much, the one with more labels says more
_COMPONENT = 0.8  # and a label or the total is easier to read than a component


class DeviationCells:
    """Where deviations lie among the cells, and how much of one another they hold."""

    def __init__(self, recent: Recent) -> None:
        self._recent, self._matrix = recent, cache(Grouping.matrix)
        self._other_order = np.arange(recent.cells.shape[1])
        if recent.pair:
            swapped = recent.cells.copy()
            swapped[list(recent.pair)] = swapped[list(recent.pair[::-1])]
            self._other_order = distinct(swapped)[1]

    def of(self, deviation: Deviation) -> np.ndarray:
        matrix = self._matrix(deviation.grouping)
        return np.asarray(matrix.indices[slice(*matrix.indptr[deviation.series :][:2])])

    def excess(self, deviation: Deviation, periods: range | None = None) -> np.ndarray:
        """Each cell's count less its usual share of the forecast, by default over the whole run."""
        cells, periods = self.of(deviation), deviation.periods if periods is None else periods
        usual = self._recent.usual[cells] + 1e-9
        counts = self._recent.new.counts[cells][:, periods.start : periods.stop].sum(axis=1)
        expected = deviation.means[periods.start - deviation.start :][: len(periods)].sum()
        return np.asarray(counts - usual / usual.sum() * expected)

    def share_in(self, part: Deviation, others: Sequence[Deviation]) -> float:
        """The share of the excess of `part` that lies in the cells and periods of `others`."""
        ends = {part.start, part.periods.stop}
        ends |= {end for d in others for end in (d.start, d.periods.stop) if end in part.periods}
        inside, whole, cuts = 0.0, 0.0, sorted(ends)
        for periods in map(range, cuts, cuts[1:]):
            excess = self.excess(part, periods)
            masks = [self._is_inside(part, d) for d in others if periods.start in d.periods]
            inside += excess.sum(where=np.any(masks, axis=0))
            whole += excess.sum()
        return inside / whole if whole else 0.0

    def meets(self, one: Deviation, other: Deviation) -> bool:
        is_during = one.start < other.periods.stop and other.start < one.periods.stop
        if one.sign != other.sign or not is_during:
            return False
        return bool(self._is_inside(*sorted((one, other), key=lambda d: len(self.of(d)))).any())

    def _is_inside(self, part: Deviation, whole: Deviation) -> np.ndarray:
        cells, series = self.of(part), whole.grouping.of_cell
        both = series[cells], series[self._other_order[cells]]
        return np.asarray(np.any(np.equal(both, whole.series), axis=0))


def merged(deviations: Sequence[Deviation], cells: DeviationCells) -> list[Deviation]:
    """One deviation for each event, with the strongest evidence of all that describe it."""
    kept, narrow = dict[Deviation, Deviation](), list[Deviation]()

    def strengthen(deviation: Deviation, by: Deviation) -> None:
        if by.by_chance < kept[deviation].by_chance:
            kept[deviation] = replace(deviation, log_p=by.log_p, by_chance=by.by_chance)

    for deviation in sorted(deviations, key=_gain, reverse=True):
        better = [other for other in narrow if cells.meets(deviation, other)]
        if not better or _is_own_event(deviation, 1 - cells.share_in(deviation, better)):
            kept[deviation] = deviation
            narrow += [deviation] * bool(deviation.grouping.modes)
        elif len(better) == 1 or cells.share_in(deviation, better[:1]) > 1 - _OWN_SHARE:
            strengthen(better[0], deviation)
    # A change of the total or of a component takes in its parts, whichever was found first.
    for whole in [deviation for deviation in kept if not deviation.grouping.modes]:
        for part in list(kept) if whole in kept else ():
            if part is not whole and _is_part(part, whole, cells):
                strengthen(whole, kept.pop(part))
    return list(kept.values())


def _gain(deviation: Deviation) -> float:
    count, mean = deviation.counts.sum(), deviation.means.sum() * (not deviation.is_newcomer) + 0.5
    grouping = deviation.grouping
    weight = (
        _COMPONENT if grouping.size > 1 and not grouping.modes else _NARROWER ** len(grouping.modes)
    )
    return float(special.kl_div(count + 0.5, mean) * weight)


def _is_own_event(deviation: Deviation, left: float) -> bool:
    return bool(left >= _OWN_SHARE or -left * special.ndtri_exp(deviation.log_p) >= _OWN_SCORE)


def _is_part(part: Deviation, whole: Deviation, cells: DeviationCells) -> bool:
    stands_out = (part.ratio / whole.ratio) ** part.sign >= _STANDS_OUT
    if not cells.meets(part, whole) or (stands_out and abs(part.excess) >= abs(whole.excess) / 10):
        return False
    left = 1 - cells.share_in(part, [whole])
    return not _is_own_event(part, left)
