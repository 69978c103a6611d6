"""Following incidents from run to run, so that each is announced once.

Periods are numbered as their bin numbers them, which no append changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from dask_cpapr.analysis.incidents.incident import Incident
from dask_cpapr.watch.course import Course


class Finding(NamedTuple):
    """What one check saw of an incident."""

    start: int
    incident: Incident

    @property
    def stop(self) -> int:
        return self.start + self.incident.periods

    def overlaps(self, start: int, stop: int) -> bool:
        return self.start < stop and start < self.stop


@dataclass
class TrackedIncident:
    whole: Finding  # the sum of its `parts`, or what that was before late events took them all away
    parts: list[Finding]
    course: Course | None
    is_silence: bool = False  # whether it was found by the clock, with no later events
    announced_periods: int = 0

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "TrackedIncident":
        whole, *parts = (
            Finding(at, Incident(**own)) for at, own in (stored["whole"], *stored["parts"])
        )
        course = stored["course"] and Course(**stored["course"])
        return cls(whole, parts, course, stored["is_silence"], stored["announced_periods"])

    @property
    def is_withdrawn(self) -> bool:
        return not self.parts

    def is_due(self, day: int) -> bool:
        """Whether it is new, or has gone on for another `day` of periods since it was announced."""
        if self.is_withdrawn or not self.announced_periods:
            return not self.is_withdrawn
        return not self.is_silence and self.whole.incident.periods >= self.announced_periods + day

    def sentence(self, bin: str | None) -> str:
        text = self.whole.incident.sentence(bin)
        return (
            f"{text} The log seems to have stopped."
            if self.is_silence and not self.whole.incident.count
            else text
        )

    def is_same_event(self, finding: Finding) -> bool:
        spans = [self.whole, *self.parts]
        if finding.start > max(own.stop for own in spans) or finding.stop < min(
            own.start for own in spans
        ):
            return False
        one, other = self.whole.incident, finding.incident
        if (one.kind == "drop") != (other.kind == "drop"):
            return False
        # A check may describe an event by another series than the check before it did.
        return _lies_in(one, other) or _lies_in(other, one)

    def sum_up(self) -> None:
        """After all checks of a run. Until then, it also matches the periods that it had."""
        if self.parts:
            start, incidents = (
                min(self.parts, key=lambda part: part.start),
                [part.incident for part in self.parts],
            )
            total = replace(
                start.incident,
                periods=max(part.stop for part in self.parts) - start.start,
                count=sum(own.count for own in incidents),
                expected=sum(own.expected for own in incidents),
                log_p=min(own.log_p for own in incidents),
                q=min(own.q for own in incidents),
            )
            self.whole = Finding(start.start, total)


def _lies_in(part: Incident, whole: Incident) -> bool:
    if not whole.labels:
        return not part.labels
    return whole.labels.items() <= (part.labels | part.mostly).items()


def record_check(
    tracked: list[TrackedIncident], checked: range, found: Sequence[tuple[Finding, Course]]
) -> None:
    """Replace what is known of the periods `checked`. Late events can undo a drop, but no rise."""
    before = list(tracked)
    for own in before:
        if own.whole.incident.kind == "drop":
            own.parts = [
                part for part in own.parts if not part.overlaps(checked.start, checked.stop)
            ]
    for finding, course in found:
        if same := next((own for own in before if own.is_same_event(finding)), None):
            others = [p for p in same.parts if not p.overlaps(finding.start, finding.stop)]
            same.parts, same.course = [*others, finding], course
        else:
            tracked.append(TrackedIncident(finding, [finding], course))
