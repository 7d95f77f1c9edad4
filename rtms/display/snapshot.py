"""What one frame shows, whether it comes from a monitor or from a run folder."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.info import RunInfo
from rtms.base.update import Event

SPANS = (1.0, 2.0, 3.0, 5.0, 10.0, 20.0, 30.0)
"""The seconds of signal that the time axis can show."""
STATE_COLUMNS = ("label", "gfp", "peak")
TRENDS = ("entropy_rate", "vigilance", "sleep_stage", "feedback")
FREQUENT_EVENTS = ("volume", "trigger")
"""Kinds of event that would bury all others on the scale of a whole run."""


class Link(Enum):
    """How the display stands to the EEG."""

    STORED = auto()
    LIVE = auto()
    SEARCHING = auto()
    STARTING = auto()
    STALLED = auto()
    LOST = auto()
    MONITOR_LOST = auto()
    ENDED = auto()

    @property
    def has_data(self) -> bool:
        return self in (Link.STORED, Link.LIVE)

    @property
    def is_fault(self) -> bool:
        return self in (Link.STALLED, Link.LOST, Link.MONITOR_LOST)


@dataclass(frozen=True, eq=False)
class History:
    """The whole run in a bounded number of points. A new one is made for every change."""

    length: float = 0.0
    time: Floats = field(default_factory=lambda: np.empty(0))
    columns: Mapping[str, Floats] = field(default_factory=dict)
    events: Sequence[Event] = ()


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Without data there are no samples and no values: old ones are never shown as present."""

    name: str
    link: Link
    info: RunInfo | None = None
    time: float = 0.0
    """Seconds of EEG at the right edge of the signal."""
    states: Floats = field(default_factory=lambda: np.empty((0, len(STATE_COLUMNS))))
    """The samples up to `time`, by `STATE_COLUMNS`."""
    eeg: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """The filtered signal up to `time`, in µV. It may be shorter than `states`."""
    events: Sequence[Event] = ()
    values: Mapping[str, float] = field(default_factory=dict)
    status: Mapping[str, Any] = field(default_factory=dict)
    history: History = field(default_factory=History)
    silence: float = math.nan
    """Seconds since the last sample came, if this display has seen one."""
    span: float = 3.0
    paused: bool = False
    notice: str = ""
    """The passing answer to a key."""

    def value(self, metric: str) -> float:
        """Return the metric's present value, or NaN if it has none that can be drawn."""
        value = self.values.get(metric, math.nan)
        return value if math.isfinite(value) else math.nan
