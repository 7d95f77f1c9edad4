"""What a run says about itself, in ``run.json`` and in each outlet's description."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from rtms.base.arrays import Floats

FORMAT = 1


@dataclass(frozen=True, eq=False)
class RunInfo:
    """The fixed facts of a run."""

    version: str
    settings: dict[str, Any]
    source: dict[str, Any]
    """``name``, ``rate`` in Hz and ``kind``: ``file``, ``stream`` or ``simulated``."""
    channels: list[str]
    source_channels: list[str]
    left_out: list[list[str]]
    """The name of each channel that is not used, and why."""
    positions: Floats
    """Channels × 3 on the unit sphere: x is right, y the nose, z up."""
    classes: list[str]
    maps: Floats
    """Classes × channels, zero-mean and of unit norm."""
    metrics: list[str]
    delay_ms: float
    start_utc: str | None = None
    start_lsl: float | None = None
    references: Floats | None = None
    """Where each channel has a reference of its own, as sleep derivations do, its position."""
    notes: list[str] = field(default_factory=list)
    """Warnings about the set-up, as sentences."""

    def describe_channels(self) -> list[str]:
        """Say which channels are used, which are not, and why."""
        by_reason: dict[str, list[str]] = {}
        for name, reason in self.left_out:
            by_reason.setdefault(reason, []).append(name or "(unnamed)")
        return [
            f"Using {len(self.channels)} channels: {', '.join(self.channels)}.",
            *(f"Not using {', '.join(names)}: {reason}." for reason, names in by_reason.items()),
        ]

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT} | {each.name: getattr(self, each.name) for each in fields(self)}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        values = {each.name: document[each.name] for each in fields(cls) if each.name in document}
        for name in ("positions", "maps"):
            values[name] = np.array(values[name], dtype=float)
        if values.get("references") is not None:
            values["references"] = np.array(values["references"], dtype=float)
        return cls(**values)


def is_blinded(info: RunInfo) -> bool:
    """Whether to keep the feedback from the operator: beside its metric, it shows up a sham."""
    return bool(info.settings.get("participant"))
