"""Bridges short losses of samples, and counts all losses."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtms.core.arrays import Bools, Floats, Records
from rtms.core.jit import kernel
from rtms.core.limits import RATE
from rtms.core.source import marks_jump
from rtms.core.update import Event, Reason
from rtms.pipeline.step import Block, EventQueue, Step

LONGEST_S = 0.05
_MOST_SHARE = 0.25  # beyond this the lines would make the microstates, so bridging pauses
_RESERVE = 4  # longest bridges that may follow each other closely
_NOTABLE_SHARE = 0.05
_MISSING = int(Reason.MISSING)


class Bridge(Step):
    """Draws a straight line across rows in which every channel is NaN, if they are few.

    It delays nothing but those rows, which wait for the next sample.

    Attributes
    ----------
    longest : int
        The most rows that are bridged.
    spans : deque of (int, int)
        The start and stop of each bridge in 250 Hz rows, for `BridgeMarks` to take.
    """

    def __init__(self, channels: int, rate: float, is_on: bool) -> None:
        self.longest = math.ceil(LONGEST_S * rate) if is_on else 0
        self.spans: deque[tuple[int, int]] = deque()
        self._rate = rate
        self._held: Block | None = None
        self._before: Floats = np.full(channels, np.nan)
        self._position = self._last_stop = 0
        self._credit = self._most_credit = float(_RESERVE * self.longest)
        self._jumps: deque[int] = deque(maxlen=64)

    def process(self, block: Block) -> Block:
        for marker in block.markers:
            if marks_jump(marker.name):
                self._jumps.append(round(marker.time * self._rate))
        if self.longest and len(block.eeg):
            if self._held or _may_have_losses(block.eeg, self._before):
                self._bridge(block)
            self._position += len(block.eeg)
        return block

    def flush(self) -> Block | None:
        held, self._held = self._held, None
        return held

    def _bridge(self, block: Block) -> None:
        if self._held:
            block.eeg = np.vstack((self._held.eeg, block.eeg))
            block.reasons = np.hstack((self._held.reasons, block.reasons))
            self._held = None
        eeg = block.eeg
        for start, stop in _lost_runs(eeg):
            before = eeg[start - 1] if start else self._before
            if is_lost(before) or stop - start > self.longest or block.reasons[start:stop].any():
                continue
            if stop == len(eeg):
                self._held = Block(eeg[start:], block.reasons[start:])
                block.eeg, block.reasons = eeg[:start], block.reasons[:start]
            elif self._allows(self._position + start, self._position + stop):
                eeg[start:stop] = np.linspace(before, eeg[stop], stop - start + 2)[1:-1]
        if len(block.eeg):
            self._before[:] = block.eeg[-1]

    def _allows(self, start: int, stop: int) -> bool:
        earned = (start - self._last_stop) * _MOST_SHARE / (1 - _MOST_SHARE)
        self._credit, self._last_stop = min(self._credit + earned, self._most_credit), stop
        if self._credit < stop - start or any(start <= row < stop for row in self._jumps):
            return False
        self._credit -= stop - start
        # Like a reason, the mark goes to the rows whose nearest sample is among these.
        first, end = (math.ceil((row - 0.5) * RATE / self._rate) for row in (start, stop))
        self.spans.append((first, end))
        return True


def is_lost(rows: NDArray[Any]) -> Bools:
    """Tell the rows in which every channel is NaN, but for a reference that is always zero."""
    is_nan = np.isnan(rows)
    return is_nan.any(axis=-1) & (is_nan | (rows == 0)).all(axis=-1)


@kernel
def _may_have_losses(eeg: Floats, last: Floats) -> bool:
    """If there are none, also keep the last row, from which the next bridge may start."""
    for row in range(len(eeg)):
        if math.isnan(eeg[row, 0]):
            return True
    for c in range(len(last)):
        last[c] = eeg[-1, c]
    return False


def _lost_runs(eeg: Floats) -> Iterator[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(is_lost(eeg), prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)


class BridgeMarks(Step):
    """Marks the labelled samples that were bridged, and warns at the first."""

    def __init__(self, bridge: Bridge, events: EventQueue) -> None:
        self._spans, self._events = bridge.spans, events
        self._has_warned = False

    def process(self, block: Block) -> Block:
        while self._spans and self._spans[0][0] < block.end:
            (start, stop), first = self._spans.popleft(), block.end - len(block.samples)
            if stop > block.end:
                self._spans.appendleft((block.end, stop))
            if start < stop and not self._has_warned:
                self._has_warned = True
                words = "Samples are being lost. Losses of up to 50 ms are bridged."
                self._events.add(Event(start / RATE, 0.0, words, "warning"))
            block.samples["bridged"][start - first : stop - first] = True
        return block


class LossCount(Step):
    """Says how many of the labelled samples were bridged, and how many have no signal."""

    def __init__(self, events: EventQueue) -> None:
        self._events = events
        self._rows = self._bridged = self._missing = 0

    def process(self, block: Block) -> Block:
        bridged, missing = count_losses(block.samples)
        self._rows += len(block.samples)
        self._bridged += bridged
        self._missing += missing
        return block

    def flush(self) -> None:
        if self._bridged:
            words = describe_losses(self._rows, self._bridged, self._missing)
            self._events.add(Event(self._rows / RATE, 0.0, words, "warning"))

    def status(self) -> dict[str, Any]:
        if not self._bridged:
            return {}
        share = self._bridged / self._rows
        level = "warning" if share > _NOTABLE_SHARE else "good"
        return {"indicator:bridged": {"text": f"{100 * share:.2g} % bridged", "level": level}}

    def summary(self) -> dict[str, Any]:
        return summarise_losses(self._bridged, self._missing)


@kernel
def count_losses(samples: Records) -> tuple[int, int]:
    """Return how many of these samples are bridged, and how many have no signal."""
    bridged = missing = 0
    for i in range(len(samples)):
        bridged += samples[i]["bridged"]
        missing += samples[i]["reason"] & _MISSING != 0
    return bridged, missing


def summarise_losses(bridged: int, missing: int) -> dict[str, float]:
    return {"lost_s": (bridged + missing) / RATE, "bridged_s": bridged / RATE}


def describe_losses(rows: int, bridged: int, missing: int) -> str:
    """Say in a sentence how many of a run's 250 Hz rows were bridged, and how many are gaps."""
    rest = f" Another {missing / RATE:.4g} s have no signal." if missing else ""
    return (
        f"{bridged / RATE:.4g} s of samples ({100 * bridged / rows:.2g} %) were lost in short "
        f"stretches, and are bridged by straight lines.{rest}"
    )
