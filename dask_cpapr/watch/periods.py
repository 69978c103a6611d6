"""The periods of a watched store, and the clock that they are on."""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property

import numpy as np
import pandas as pd

from dask_cpapr.analysis.series.timeline import Timeline
from dask_cpapr.errors import InputError
from dask_cpapr.io.reading import Reading
from dask_cpapr.tensor import CountTensor, margin, reading_of
from dask_cpapr.utils.bins import DAY, bin_named
from dask_cpapr.utils.checks import mode_number


@dataclass(frozen=True)
class WatchedPeriods:
    tensor: CountTensor
    mode: int
    bin: str
    now: float  # in seconds since 1970

    @classmethod
    def of(cls, tensor: CountTensor, along: str | None, now: float) -> "WatchedPeriods":
        bins = Reading.recalled(reading_of(tensor), tensor).findings.bins or ()
        binned = {mode: bin for mode, bin in enumerate(bins) if bin and not bin_named(bin).cycle}
        if along is not None:
            modes = [mode_number(along, tensor.mode_names)]
        else:
            modes = [mode for mode in binned if not bin_named(binned[mode]).width] or list(binned)
        if len(modes) > 1:
            names = " or ".join(repr(tensor.mode_names[mode]) for mode in modes)
            raise InputError(f"Name the mode of the periods with --along: {names}.")
        if not modes or modes[0] not in binned:
            problem = "the events have none" if along is None else f"{along!r} is not one"
            raise InputError(
                f"A watch needs a mode of periods, and {problem}. Bin a column of dates, as in "
                "-m time:hour or -m time:day."
            )
        return cls(tensor, modes[0], binned[modes[0]], now)

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.tensor.labels[self.mode], self.tensor.shape[self.mode])

    @cached_property
    def first(self) -> int:
        """The number of the period in row 0."""
        return int(bin_named(self.bin).periods_of(self.timeline.labels_of(np.array([0])))[0])

    @cached_property
    def totals(self) -> np.ndarray:
        """Each period's events, without stray dates that lie far ahead of the rest and of today."""
        totals = margin(self.tensor, self.mode)
        if self.timeline.bin:
            rows, tomorrow = (
                np.flatnonzero(totals),
                self.timeline.row_at(np.array([int(self.clock) + DAY]))[0],
            )
            is_stray = (np.diff(rows) > self.timeline.enough) & (rows[1:] > tomorrow)
            return totals[: rows[is_stray.argmax()] + 1] if is_stray.any() else totals
        return totals

    @cached_property
    def clock(self) -> float:
        """Now, in the seconds of the log's own clock. If its zone is unknown, the earlier guess."""
        zone = (reading_of(self.tensor) or {}).get("options", {}).get("timezone")
        now = datetime.fromtimestamp(self.now, UTC)
        own = pd.Timestamp(now).tz_convert(zone) if zone else now.astimezone()
        offset = own.utcoffset()
        seconds = offset.total_seconds() if offset else 0
        return self.now + (seconds if zone else min(0, seconds))

    def age(self, row: int) -> float:
        """The seconds since the period in `row` ended."""
        return float(self.clock - self.timeline.starts(np.array([row + 1]))[0])
