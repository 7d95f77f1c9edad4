"""Array types, and buffers of the recent past. Signals are samples × channels, in µV."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Records = NDArray[Any]
"""A structured array, such as the samples or the metric rows."""

FFT_LANES = 8
"""An FFT that gets its rows in full groups of so many rounds alike in any batch."""


def stretches(flags: Bools) -> Ints:
    """Return the start and the stop of each run of true values, one row per run."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


class Ring:
    """Keeps the last ``history`` rows, and hands them out with the new ones as one plain view.

    The rows move back to the front only when the end of the buffer is reached, which costs a
    constant amount per row.
    """

    def __init__(self, history: int, shape: tuple[int, ...], dtype: DTypeLike, fill: Any = 0):
        self._history = history
        self._buffer = np.full((2 * history + 256, *shape), fill, dtype)
        self._stop = history

    def reserve(self, count: int) -> NDArray[Any]:
        """Return the history followed by ``count`` rows for the caller to write."""
        history, stop = self._history, self._stop
        if stop + count > len(self._buffer):
            past = self._buffer[stop - history : stop]
            if 2 * history + count > len(self._buffer):
                self._buffer = np.empty((2 * history + count, *past.shape[1:]), past.dtype)
            self._buffer[:history] = past
            stop = history
        self._stop = stop + count
        return self._buffer[stop - history : stop + count]

    def push(self, block: NDArray[Any]) -> NDArray[Any]:
        """Return the history followed by the block. The view is valid until the next call."""
        rows = self.reserve(len(block))
        rows[self._history :] = block
        return rows


class Delay:
    """Delays rows by ``history`` rows. No row is overwritten, so the output needs no copy."""

    def __init__(self, history: int, shape: tuple[int, ...], dtype: DTypeLike):
        self._history = history
        self._unused = np.zeros((history, *shape), dtype)

    def process(self, block: NDArray[Any]) -> NDArray[Any]:
        """Return as many rows as the block has."""
        history, rows, count = self._history, self._unused, len(block)
        if history + count > len(rows):
            held = rows[:history]
            rows = np.empty((history + max(count, history, 256), *held.shape[1:]), held.dtype)
            rows[:history] = held
        rows[history : history + count] = block
        self._unused = rows[count:]
        return rows[:count]
