"""The folder of a watch: the events, the model, the page, and the state that ties them together."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.store.container import (
    WATCH_STATE,
    Container,
    ContainerWriter,
    holds_commit,
    is_store,
    open_container,
)
from dask_cpapr.store.location import Location
from dask_cpapr.watch.course import Course
from dask_cpapr.watch.tracking import TrackedIncident

KIND = "watch"


@dataclass
class WatchState:
    """Periods are numbered as their bin numbers them."""

    mode: str
    bin: str
    first: int  # the period of `totals[0]`
    totals: np.ndarray  # each period's events, when it was last checked
    fingerprint: str  # of the store, then
    checked_at: float  # in seconds since 1970
    is_last_open: bool = True  # whether the last period may lack its end
    fitted_until: int = 0  # the period after the model's last
    explored_periods: int = 0  # how many periods the rank was chosen on
    delays: list[float] = field(
        default_factory=list
    )  # in seconds, of the latest arrivals of events
    total_course: Course | None = None
    incidents: list[TrackedIncident] = field(default_factory=list)

    @property
    def stop(self) -> int:
        return self.first + len(self.totals)


@dataclass(frozen=True)
class WatchFolder:
    location: Location

    @property
    def events(self) -> Location:
        return self.location / "events.zarr"

    @property
    def model(self) -> Location:
        return self.location / "model.zarr"

    @property
    def page(self) -> Location:
        return self.location / "index.html"

    @property
    def state(self) -> Location:
        return self.location / WATCH_STATE

    def check_usable(self) -> None:
        if not self.location.is_local:
            raise InputError(
                f"{self.location} is not on a disk, so runs that overlap could not take turns. "
                "Give a local folder; the sources may be anywhere."
            )
        if self.location.is_file() or is_store(self.location):
            raise InputError(
                f"{self.location} is a {'store' if is_store(self.location) else 'file'}. Give the "
                "folder of the watch first, and then the sources."
            )
        # The state is written before either of these, so it is read after them.
        taken = [place for place in (self.model, self.page) if place.exists()]
        if taken and not holds_commit(self.state):
            raise InputError(f"{taken[0]} exists, but no watch wrote it. Give another folder.")

    def read_state(self) -> WatchState | None:
        return read_state(open_container(self.state, KIND)) if holds_commit(self.state) else None

    def write_state(self, state: WatchState) -> None:
        stored = asdict(state)
        with ContainerWriter(self.state, KIND, overwrite=True) as writer:
            writer.put("totals", stored.pop("totals"))
            if texts := [json.dumps(own) for own in stored.pop("incidents")]:
                writer.put("incidents", np.array(texts, object))
            writer.commit({"state": stored})


def read_state(container: Container) -> WatchState:
    stored: dict[str, Any] = dict(container.attributes["state"])
    texts = container.read("incidents") if "incidents" in container else ()
    stored["total_course"] = stored["total_course"] and Course(**stored["total_course"])
    incidents = [TrackedIncident.from_stored(json.loads(text)) for text in texts]
    return WatchState(**stored, totals=container.read("totals"), incidents=incidents)
