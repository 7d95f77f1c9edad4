"""The recent raw signal, readable between its samples."""

from typing import NamedTuple

import numpy as np

from rtms.base.arrays import Floats, Ints
from rtms.base.jit import kernel

_MOST_BYTES = 2**30
_KAISER_BETA = 8.0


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


class History:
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


@kernel
def _add(total: Floats, weight: float, values: Floats) -> None:
    for i in range(len(total)):
        total[i] += weight * values[i]
