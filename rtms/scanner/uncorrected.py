"""Notices gradients in EEG that was said to be free of them."""

import math

import numpy as np

from rtms.base.arrays import Bools, Floats, Ints
from rtms.base.jit import kernel
from rtms.base.update import Event
from rtms.scanner.slew import LOUD_UV, PAUSE_S, SHORTEST_SCAN_S, slew_span
from rtms.stages.ring import Ring

_QUIET_FOR, _LOUD_FOR = range(2)


class GradientWatch:
    """The artefact tests would get used to a steady scan, and then pass it as EEG."""

    def __init__(self, width: int, rate: float) -> None:
        self._rate = rate
        self._recent = Ring(slew_span(rate), (width,), float, fill=np.nan)
        self._pause, self._shortest = round(PAUSE_S * rate), round(SHORTEST_SCAN_S * rate)
        self._state = np.array([self._pause, 0])
        self._position = 0
        self._noticed = math.inf
        self._has_warned = False

    @property
    def status(self) -> str:
        is_on = self._state[_LOUD_FOR] > self._shortest
        return "gradients seen, but no --scanner" if is_on else ""

    def process(self, eeg: Floats) -> Bools:
        """Return which of these rows, in µV, lie in a scan."""
        in_scan = np.empty(len(eeg), bool)
        _mark(in_scan, self._recent.push(eeg), self._state, LOUD_UV, self._pause, self._shortest)
        if in_scan.any():
            self._noticed = min(self._noticed, self._position + int(in_scan.argmax()))
        self._position += len(eeg)
        return in_scan

    def take_events(self, stop: int) -> list[Event]:
        """Warn once, when the rows before ``stop`` have shown a scan."""
        if self._has_warned or stop <= self._noticed:
            return []
        self._has_warned = True
        message = "The EEG holds gradient artefact, which stays unlabelled. Add --scanner."
        return [Event((self._noticed - self._shortest) / self._rate, 0.0, message, "warning")]


@kernel
def _mark(
    in_scan: Bools, rows: Floats, state: Ints, loud: float, pause: int, shortest: int
) -> None:
    span = len(rows) - len(in_scan)
    for i in range(len(in_scan)):
        votes = 0
        for channel in range(rows.shape[1]):
            votes += abs(rows[i + span, channel] - rows[i, channel]) > loud
        state[_QUIET_FOR] = 0 if 2 * votes > rows.shape[1] else state[_QUIET_FOR] + 1
        state[_LOUD_FOR] = state[_LOUD_FOR] + 1 if state[_QUIET_FOR] < pause else 0
        in_scan[i] = state[_LOUD_FOR] > shortest
