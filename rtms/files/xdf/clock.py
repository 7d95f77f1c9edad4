"""From a stream's own stamps to the clock of the computer that recorded it."""

from collections.abc import Sequence

import numpy as np

from rtms.base.arrays import Floats

RESET_S = 1.0
"""Clocks drift by microseconds between two measurements; a step like this is another clock."""
_NEIGHBOURS = 3


class StreamClock:
    """Follows one stream through a file, from its first chunk to its last.

    ``offsets`` are the recorder's measurements: a time on the stream's clock, and what to add to
    it. They are noisy, so a line is fitted to each stretch between resets of that clock.
    """

    def __init__(self, offsets: Sequence[tuple[float, float]], rate: float) -> None:
        self._times, values = np.array(offsets or [(0.0, 0.0)]).T
        _mend_wild(self._times, values)
        resets = (np.diff(self._times) < 0) | (np.abs(np.diff(values)) > RESET_S)
        stretches = np.split(np.arange(len(values)), np.flatnonzero(resets) + 1)
        lines = [_line(self._times[each], values[each]) for each in stretches]
        self._fitted, self._slopes = np.concatenate(lines, axis=1)
        self._step = 1 / rate if rate else 0.0
        self._last = 0.0

    def place(self, stamps: Floats, offsets_passed: int) -> Floats:
        """Convert the stamps of the next chunk, which follows so many measurements in the file."""
        stamps = self._complete(stamps)
        # After a reset the same reading can come twice, so look only nearby in the file.
        first = max(offsets_passed - _NEIGHBOURS, 0)
        since = stamps[:, None] - self._times[first : offsets_passed + _NEIGHBOURS]
        nearest = first + np.abs(since).argmin(axis=1)
        drift = self._slopes[nearest] * (stamps - self._times[nearest])
        return stamps + self._fitted[nearest] + drift

    def _complete(self, stamps: Floats) -> Floats:
        """A sample without a stamp comes one step after the one before."""
        known = np.concatenate([[self._last], stamps])
        index = np.arange(len(known))
        anchor = np.maximum.accumulate(np.where(np.isfinite(known), index, 0))
        known = known[anchor] + (index - anchor) * self._step
        self._last = known[-1]
        return known[1:]


def _mend_wild(times: Floats, values: Floats) -> None:
    """A lone measurement far from the rest is a failed one, unless the clock itself jumped."""

    def agree(first: int, second: int) -> bool:
        return bool(abs(values[first] - values[second]) <= RESET_S)

    for at in range(1, len(values) - 1):
        if agree(at - 1, at + 1) and not agree(at - 1, at):
            times[at], values[at] = times[[at - 1, at + 1]].mean(), values[at - 1]
    for end, inner, beyond in ((0, 1, 2), (-1, -2, -3)) if len(values) > 2 else ():
        is_on_time = abs(times[end] - 2 * times[inner] + times[beyond]) <= RESET_S
        if is_on_time and agree(inner, beyond) and not agree(end, inner):
            values[end] = values[inner]


def _line(times: Floats, values: Floats) -> Floats:
    """Return the fitted value and the slope at each time. Medians ignore the outliers."""
    half = len(times) // 2
    slope = 0.0
    if half > 1 and (apart := times[half:] - times[:-half]).all():
        slope = np.median((values[half:] - values[:-half]) / apart)
    drift = slope * (times - times[0])
    return np.stack([np.median(values - drift) + drift, np.full(len(times), slope)])
