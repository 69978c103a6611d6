"""How a tensor's source was read. Stores and results keep this, to read later files alike."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from dask_cpapr.errors import InputError, warn
from dask_cpapr.io.context import Findings, Guess
from dask_cpapr.io.options import ReadOptions, option
from dask_cpapr.utils.bins import BINS, bin_of
from dask_cpapr.utils.labels import Labelled


@dataclass
class Reading:
    options: dict[str, Any] = field(default_factory=dict)
    findings: Findings = field(default_factory=Findings)
    #: Whether this was only inferred from the names and labels of the modes.
    is_inferred: bool = False

    @classmethod
    def of(cls, options: ReadOptions, findings: Findings) -> "Reading":
        # The tensor has the names of its modes, and the findings have its sets of labels.
        names = [name for name in options.given() if name not in ("mode_names", "same_labels")]
        kept = {name: getattr(options, name) for name in names}
        return cls(
            kept | ({"undirected": findings.undirected} if options.undirected else {}), findings
        )

    @classmethod
    def recalled(cls, stored: dict[str, Any] | None, owner: Labelled) -> "Reading":
        """What a tensor or a result has `stored`, or else what its modes suggest."""
        if stored is not None:
            findings = Findings(**stored["findings"])
            findings.ruled_out = dict(findings.ruled_out)
            findings.guesses = {n: Guess(*own) for n, own in stored.get("guesses", {}).items()}
            findings.last_yearless = dict(stored.get("last_yearless", {}))
            return cls(dict(stored["options"]), findings)
        if any(labels is None for labels in owner.labels):
            return cls(is_inferred=True)
        pairs = zip(owner.mode_names, owner.labels, strict=True)
        specs, bins = zip(*(_inferred_mode(name, labels) for name, labels in pairs), strict=True)
        findings = Findings(list(bins), _equal_labels(owner.labels, bins))
        return cls({"modes": list(specs)}, findings, is_inferred=True)

    def stored(self) -> dict[str, Any] | None:
        if self.is_inferred:
            return None
        findings = asdict(self.findings)
        del findings["undirected"]  # it is among the options
        # Release 0.2 refuses another finding, so these lie beside them.
        later = {name: findings.pop(name) for name in ("guesses", "last_yearless")}
        later["guesses"] = {subject: list(own) for subject, own in later["guesses"].items()}
        return {"options": self.options, "findings": findings, **later}

    def for_later_events(self, *, may_grow: bool = True) -> "Reading":
        """Without the options that only chose which of the earlier events to keep."""
        unused = ["min_count", "between"] + ["shape"] * may_grow
        return replace(self, options={n: v for n, v in self.options.items() if n not in unused})

    def completed(self, given: ReadOptions) -> ReadOptions:
        """`given`, with the remembered value of each option that it leaves open."""
        stated, own = given.stated(), dict(self.options)
        if self.is_inferred and "modes" in stated:
            return given
        if "modes" in stated and len(stated["modes"]) != len(self.findings.bins or stated["modes"]):
            raise InputError(
                f"{option('modes')} names {len(stated['modes'])} columns, but the tensor has "
                f"{len(self.findings.bins or ())} modes. Name one for each, or leave it out."
            )
        if shared := [modes for modes in self.findings.label_sets or () if len(modes) > 1]:
            own["same_labels"] = shared
        inherited = set(own) - set(stated)
        return ReadOptions(**(own | stated), inherited=inherited, is_guessed=self.is_inferred)


def warn_if_read_differently(own: dict[str, Any] | None, fitted: dict[str, Any] | None) -> None:
    """Given the stored readings of two tables, whose counts a result is to compare."""
    if not (own and fitted and own["findings"]["bins"] and fitted["findings"]["bins"]):
        return
    ours, theirs = (
        {"timezone": o.get("timezone") or "UTC", "undirected": "undirected" in o}
        for o in (own["options"], fitted["options"])
    )
    for name in (name for name in ours if ours[name] != theirs[name]):
        warn(
            f"The tensor and the result's own were ingested with a different {option(name)}: "
            f"{ours[name]} and {theirs[name]}. Their cells do not match, so ingest them alike."
        )


def _inferred_mode(name: str, labels: Any) -> tuple[str, str | None]:
    """The entry of `modes` that would make a mode with this name and these labels, and its bin."""
    stem, _, tail = name.rpartition(":")
    if stem and tail in BINS:
        return name, tail
    bin = bin_of(labels)
    return f"{name}:{bin}" if bin else name, bin


def _equal_labels(labels: Sequence[Any], bins: Sequence[str | None]) -> list[list[int]]:
    sets: dict[int, list[int]] = {}
    for mode, own in enumerate(labels):
        is_same = (bins[n] == bins[mode] and np.array_equal(labels[n], own) for n in sets)
        first = next((n for n, same in zip(sets, is_same, strict=True) if same), mode)
        sets.setdefault(first, []).append(mode)
    return list(sets.values())
