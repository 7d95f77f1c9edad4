"""Predicts the gradient artefact from a sliding average of past volumes (Allen et al. 2000).

The period of the volumes need not be a whole number of samples.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtms.core.arrays import Floats, Ints
from rtms.core.jit import kernel, subkernel

_MOST_BYTES = 2**30
_KAISER_BETA = 8.0
_MOST_VOLUMES = 100


class Comb(NamedTuple):
    """A filter that sums a signal's copies at several fractional lags."""

    longest: Ints
    """For each copy, the whole lag of its first weight."""
    weights: Floats

    @classmethod
    def at(cls, lags: Floats, reach: int) -> "Comb":
        """Average the copies, each read by a windowed sinc of ``reach`` samples to either side."""
        whole = np.floor(lags).astype(np.int64)
        distances = np.arange(reach, -reach, -1) - (lags - whole)[:, None]
        weights = np.sinc(distances) * np.i0(_KAISER_BETA * np.sqrt(1 - (distances / reach) ** 2))
        weights[np.abs(weights) < 1e-9] = 0  # a whole lag then costs one product
        return cls(whole + reach, weights / weights.sum(axis=1, keepdims=True) / len(lags))

    def read(self, ring: Floats, start: int, count: int) -> Floats:
        """Return ``count`` filtered rows from ``start`` on, of float32 rows that wrap around."""
        return _sum_of_copies(ring, start - self.longest, self.weights, count)


class RawBuffer:
    """A ring of rows, addressed by their number since the first."""

    def __init__(self, width: int, rate: float) -> None:
        self.width, self.rate = width, rate
        # At low rates the artefact reaches up to Nyquist, which takes a longer sinc.
        self.reach = 16 if rate <= 1000 else 8 if rate < 4000 else 4
        self.start = self.stop = 0
        self._ring: Floats = np.zeros((round(rate), width), np.float32)
        self.through(Comb.at(np.ones(1), 1), 0, 1)  # compile now, and not as a scan begins

    def reserve(self, seconds: float) -> None:
        """Keep at least this much from now on, as far as a gigabyte holds it."""
        length = min(round(seconds * self.rate), _MOST_BYTES // self._ring[0].nbytes)
        if length > len(self._ring):
            kept = self.take(self.start, self.stop)
            self._ring = np.zeros((length, kept.shape[1]), np.float32)
            self._ring[np.arange(self.start, self.stop) % length] = kept

    def append(self, rows: Floats) -> None:
        self._ring[np.arange(self.stop, self.stop + len(rows)) % len(self._ring)] = rows
        self.stop += len(rows)
        self.start = max(self.start, self.stop - len(self._ring))

    def take(self, start: int, stop: int, columns: Ints | None = None) -> Floats:
        """Copy these rows; one that is no longer held reads as the oldest that is."""
        rows = np.maximum(np.arange(start, stop), self.start) % len(self._ring)
        return self._ring[rows] if columns is None else self._ring[rows[:, None], columns]

    def through(self, comb: Comb, start: int, stop: int) -> Floats:
        return comb.read(self._ring, start, stop - start)


@kernel
def _sum_of_copies(ring: Floats, firsts: Ints, weights: Floats, count: int) -> Floats:
    length, width = ring.shape
    values, total = ring.reshape(-1), np.zeros(count * width)
    for copy in range(len(firsts)):
        for tap in range(weights.shape[1]):
            if weights[copy, tap]:
                first = (firsts[copy] + tap) % length * width
                unwrapped = min(len(total), len(values) - first)
                _add(total[:unwrapped], weights[copy, tap], values[first:])
                _add(total[unwrapped:], weights[copy, tap], values)
    return total.reshape(count, width)


@subkernel
def _add(total: Floats, weight: float, values: Floats) -> None:
    for i in range(len(total)):
        total[i] += weight * values[i]


class Depths(NamedTuple):
    """How many volumes are averaged: in the template, and at most in its slow part."""

    template: int = 25
    slow_template: int = _MOST_VOLUMES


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

    def __init__(self, history: RawBuffer, period: float, since: int, volumes: int) -> None:
        self.period, self.volumes = period, volumes
        self._history = history
        self._stretches = [_Stretch(since, history.stop, 0.0)]
        self._slip = 0.0
        self._cached: tuple[list[float], Comb] | None = None
        self._last: tuple[int, int, list[Repeat]] = (0, 0, [])
        self._offset: Floats = np.zeros(history.width)
        self._offset_ends = 0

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
            oldest = start - _MOST_VOLUMES * self.period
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
        artefact = self._mean(start, stop, repeats)
        return artefact - self._fading(start, stop) if start < self._offset_ends else artefact

    def _fading(self, start: int, stop: int) -> Floats:
        left = np.maximum(self._offset_ends - np.arange(start, stop), 0) / self._history.rate
        return left[:, None] * self._offset

    def _keep_level(self, *frames: tuple[int, int, list[Repeat]]) -> None:
        """Spread over a second the step that drift causes when a volume joins or leaves the mean.

        To cancel it for good would add up an offset, since a gap causes two steps in each volume.
        """
        shared = [repeat for repeat in frames[0][2] if repeat in frames[1][2]]
        if shared:
            before, after = (
                (self._mean(start, stop, repeats) - self._mean(start, stop, shared)).mean(axis=0)
                for start, stop, repeats in frames
            )
            now = frames[1][0]
            self._offset = self._fading(now, now + 1)[0] + np.nan_to_num(after - before)
            self._offset_ends = now + round(self._history.rate)

    def _mean(self, start: int, stop: int, repeats: list[Repeat]) -> Floats:
        lags = [self.lag_of(repeat) for repeat in repeats]
        if self._cached is None or self._cached[0] != lags:
            self._cached = lags, Comb.at(np.array(lags), self._history.reach)
        return self._history.through(self._cached[1], start, stop)
