"""The sliding average of past volumes (Allen et al. 2000), at a fractional period."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtms.base.arrays import Floats
from rtms.scanner.history import Comb, History

_LONGEST_MEMORY = 100


class Depths(NamedTuple):
    """How many volumes are averaged: in the template, and at most in its slow part."""

    template: int = 25
    memory: int = _LONGEST_MEMORY


@dataclass
class _Stretch:
    """Consecutive rows that the template may draw on."""

    start: int
    stop: int
    slip: float


class Repeat(NamedTuple):
    """An earlier copy of the present rows."""

    volumes: int
    slip: float
    """Samples by which the stream has slipped against the scanner since, as over a gap."""


class Template:
    """Predicts the artefact as the mean of the signal one, two … ``volumes`` periods ago.

    That needs the period alone, not where a volume begins. Only admitted rows are averaged.
    """

    def __init__(self, history: History, period: float, since: int, volumes: int) -> None:
        self.period, self.volumes = period, volumes
        self._history = history
        self._stretches = [_Stretch(since, history.stop, 0.0)]
        self._slip = 0.0
        self._cached: tuple[list[float], Comb] | None = None
        self._last: tuple[int, int, list[Repeat]] = (0, 0, [])
        self._offset: Floats | float = 0.0

    @property
    def unbroken_since(self) -> int:
        return self._stretches[-1].start

    @property
    def depth(self) -> int:
        """The number of volumes in the latest prediction."""
        return len(self._last[2])

    def admit(self, start: int, stop: int) -> None:
        if self._stretches[-1].stop == start:
            self._stretches[-1].stop = stop
        else:
            oldest = start - _LONGEST_MEMORY * self.period
            held = [each for each in self._stretches if each.stop > oldest]
            self._stretches = [*held, _Stretch(start, stop, self._slip)]

    def slip(self, samples: float) -> None:
        """Lengthen the lag to all rows admitted so far."""
        self._slip += samples

    def lag_of(self, repeat: Repeat) -> float:
        return repeat.volumes * self.period + repeat.slip

    def repeats(self, start: int, stop: int) -> list[Repeat]:
        """List the copies that predict these rows, the most recent first."""
        reach = self._history.reach
        return self.copies(start - reach, stop + reach, self._history.start, self.volumes)

    def copies(self, start: int, stop: int, since: int, volumes: int) -> list[Repeat]:
        """List the admitted copies of these rows from ``since`` on, up to ``volumes`` back."""
        repeats = []
        for stretch in reversed(self._stretches):
            slip = self._slip - stretch.slip
            fewest = max(1, math.ceil((stop - stretch.stop - slip) / self.period))
            most = math.floor((start - max(stretch.start, since) - slip) / self.period)
            repeats += [Repeat(back, slip) for back in range(fewest, min(most, volumes) + 1)]
        return repeats

    def predict(self, start: int, stop: int) -> Floats | None:
        """Return the artefact in the next rows, if any copy of them is held."""
        repeats = self.repeats(start, stop)
        last, self._last = self._last, (start, stop, repeats)
        if not repeats:
            return None
        if repeats != last[2]:
            self._keep_level(last, self._last)
        return self._mean(start, stop, repeats) - self._offset

    def _keep_level(self, *blocks: tuple[int, int, list[Repeat]]) -> None:
        """Cancel the step that drift would cause when a volume joins or leaves the mean."""
        shared = [repeat for repeat in blocks[0][2] if repeat in blocks[1][2]]
        if shared:
            before, after = (
                (self._mean(start, stop, repeats) - self._mean(start, stop, shared)).mean(axis=0)
                for start, stop, repeats in blocks
            )
            self._offset = self._offset + np.nan_to_num(after - before)

    def _mean(self, start: int, stop: int, repeats: list[Repeat]) -> Floats:
        lags = [self.lag_of(repeat) for repeat in repeats]
        if self._cached is None or self._cached[0] != lags:
            self._cached = lags, Comb.at(np.array(lags), self._history.reach)
        return self._history.through(self._cached[1], start, stop)
