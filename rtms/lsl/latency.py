"""Quantiles of a night's delays, in constant memory."""

import math
from bisect import bisect_left
from itertools import accumulate

_SHORTEST_S = 1e-6
_BINS_PER_E = 50
_BINS = 1100
_MOST_PARTS = 4
"""More chunks on each other's heels are a backlog, whose delay must be counted."""


class Delays:
    """A histogram with bins 2 % wide, from a microsecond to an hour."""

    def __init__(self) -> None:
        self._counts = [0] * _BINS
        self._early = 0

    def add(self, seconds: float) -> None:
        if _SHORTEST_S < seconds < math.inf:
            self._counts[min(int(math.log(seconds / _SHORTEST_S) * _BINS_PER_E), _BINS - 1)] += 1
        else:
            self._early += 1

    def quantiles_ms(self) -> dict[str, float] | None:
        """Return the median and p99, or None if the source's stamps lie in the future."""
        totals = list(accumulate(self._counts))
        if totals[-1] <= 100 * self._early:
            return None
        return {
            name: round(1000 * _SHORTEST_S * math.exp((index + 0.5) / _BINS_PER_E), 3)
            for name, share in (("median", 0.5), ("p99", 0.99))
            for index in [bisect_left(totals, share * totals[-1])]
        }


class Stopwatch:
    """Times each chunk up to the push of all that it made final.

    `latency` counts from the stamp of its newest sample, and `processing` from its arrival.
    """

    def __init__(self) -> None:
        self.latency, self.processing = Delays(), Delays()
        self._newest = self._pushed = math.nan
        self._parts = 0

    def add(self, newest: float, arrival: float, pushed: float) -> None:
        """Take a chunk's three times, all on one clock.

        liblsl may give a chunk out in parts, and only the last has its newest sample. A part
        is known by coming much sooner after the one before than the time that it spans.
        """
        self.processing.add(pushed - arrival)
        self._parts += 1
        is_part = arrival - self._pushed < (newest - self._newest) / 2
        if not math.isnan(self._pushed) and (not is_part or self._parts >= _MOST_PARTS):
            self.latency.add(self._pushed - self._newest)
            self._parts = 0
        self._newest, self._pushed = newest, pushed
