"""The one shape of a step, the block that passes between steps, and the queue of their events."""

import heapq
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rtms.core.arrays import Floats, Ints, Records
from rtms.core.schedule import Tick
from rtms.core.source import Marker
from rtms.core.update import SAMPLE, Event

_NO_SIGNAL, _NO_REASONS = np.empty((0, 0), np.float32), np.empty(0, np.uint16)
_NO_SAMPLES = np.empty(0, SAMPLE)


class ChannelChange(NamedTuple):
    """A channel is left out or taken back."""

    row: int
    """The row of its block at which that was decided."""
    channel: int
    fault: str | None
    """``flat``, ``railed``, ``NaN`` or ``noisy``; None if the channel is taken back."""


class Block:
    """Consecutive samples on their way through the steps. A block may have no samples at all.

    Each step fills in what it knows, so the attributes are listed in the order of the steps.
    """

    source: Floats = _NO_SIGNAL
    """All of the source's columns in their own units, until the scanner step."""
    source_scales: Floats = _NO_SIGNAL
    """The µV in one unit of each of those columns; NaN if it is not a voltage."""
    signal: Floats = _NO_SIGNAL
    """The same as ``eeg``, but finite and therefore safe to filter, until the labeller."""
    changes: Sequence[ChannelChange] = ()
    blinks: Sequence[int] = ()
    """The rows, counted from the run's start, from which a blink was subtracted."""
    glances: Sequence[int] = ()
    """The rows, counted likewise, that may hold a sideways look too small to reject."""
    samples: Records = _NO_SAMPLES
    correlations: Floats = _NO_SIGNAL
    filtered: Floats = _NO_SIGNAL
    """These three are the labeller's results, as in `Update`."""
    ahead: "Block | None" = None
    """The labeller's input, which is ahead of these samples by the labeller's delay."""
    ticks: Sequence[Tick] = ()
    """The metric rows that these samples complete."""
    end: int = 0
    """The number of labelled samples in the run, up to and with these."""
    metrics: Records = _NO_SAMPLES
    """One row per tick. A column is NaN until its step has written it."""

    def __init__(
        self,
        eeg: Floats,
        reasons: Ints = _NO_REASONS,
        markers: Sequence[Marker] = (),
        stamps: Floats | None = None,
    ) -> None:
        self.eeg = eeg
        """Samples × channels, in µV from the unit scaler on. NaN is a missing value."""
        self.reasons = reasons
        """For each sample, the `Reason` flags that keep it from being labelled."""
        self.markers = markers
        """They are never held back, so each step has them no later than the samples they mark."""
        self.stamps = stamps
        """The source's timestamps, which the timeline reads; in the end, the labelled samples'."""

    def cut(self, rows: slice) -> None:
        """Keep only these of the labelled samples."""
        self.eeg, self.filtered = self.eeg[rows], self.filtered[rows]
        self.samples, self.correlations = self.samples[rows], self.correlations[rows]


class Step:
    """A part of the pipeline. Its results must not depend on where the blocks begin and end."""

    delay_s: float = 0.0
    """How far its output is behind its input."""

    def process(self, block: Block) -> Block:
        """Return what this block makes final. A step may change the block and return it."""
        raise NotImplementedError

    def flush(self) -> Block | None:
        """Return what the step still holds at the end of the run."""
        return None

    def status(self) -> dict[str, Any]:
        """Add to the present state that displays are sent."""
        return {}

    def summary(self) -> dict[str, Any]:
        """Add to the run's summary."""
        return {}


class EventQueue:
    """Every step puts its events here, and they leave in an order that the EEG alone decides.

    An event waits until the output has passed the sample that gave rise to it. By then every
    step has seen that sample, so no event that belongs earlier can still come.
    """

    def __init__(self) -> None:
        self._waiting: list[tuple[float, Event]] = []
        self.on_trigger: Callable[[Event], Event] = lambda event: event

    def add(self, event: Event, known_at: float | None = None) -> None:
        """Add an event that the EEG up to ``known_at`` seconds has shown; by default, its onset."""
        heapq.heappush(self._waiting, (event.onset if known_at is None else known_at, event))

    def send(self, trigger: Event) -> None:
        """Add a trigger, and first give it to `on_trigger`, since it cannot wait for its turn."""
        self.add(self.on_trigger(trigger))

    def take(self, before: float) -> list[Event]:
        """Remove and return the events that were known before this time."""
        events = []
        while self._waiting and self._waiting[0][0] < before:
            events.append(heapq.heappop(self._waiting)[1])
        return events
