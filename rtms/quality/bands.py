"""The two views of the signal on which channels and artefacts are judged."""

from functools import reduce

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.jit import kernel
from rtms.base.limits import RATE

TICK = 5
"""Rows between decisions. A tick ends with each row whose number is 4, 9, 14 and so on."""
TICKS_PER_S = RATE / TICK
SLOPE, FAST = range(2)
SPAN_TICKS = 3
"""How many ticks a sample stays in the bands."""

_RING = 16


def _taps(zeros_hz: tuple[float, ...], unit_gain_hz: float) -> Floats:
    """Return the shortest symmetric FIR that removes these frequencies."""
    pairs = [np.array([1, -2 * np.cos(2 * np.pi * hz / RATE), 1]) for hz in zeros_hz]
    taps = reduce(np.convolve, pairs)
    return taps / abs(np.polyval(taps, np.exp(2j * np.pi * unit_gain_hz / RATE)))


_MAINS_HZ = (50, 60, 100, 120)
_SMOOTH = _taps(_MAINS_HZ, 0)
_SLOPE_TAPS = np.convolve(_SMOOTH, [1, 0, 0, 0, -1]).astype(np.float32)
_FAST_TAPS = _taps((0, 0, *_MAINS_HZ), 35).astype(np.float32)
_LENGTH = len(_FAST_TAPS)


class Bands:
    """Samples two short filters once a tick. Neither passes offsets or mains.

    ``SLOPE`` is the change over 16 ms of the signal below about 25 Hz. It weighs slow waves down,
    so that its size differs little between waking and deep sleep. ``FAST`` is 25–45 and 65–95 Hz,
    where muscle outweighs the brain.
    """

    def __init__(self, channels: int) -> None:
        self._ring = np.zeros((_RING, channels), np.float32)

    def process(self, signal: Floats, start: int) -> Floats:
        """Return ticks × 2 × channels, in µV, for rows that are numbered from ``start``."""
        ticks = (start + len(signal)) // TICK - start // TICK
        bands = np.zeros((ticks, 2, signal.shape[1]), np.float32)
        _filter(signal, start, self._ring, bands)
        return bands


@kernel
def _filter(signal: Floats, start: int, ring: Floats, bands: Floats) -> None:
    tick = 0
    for row in range(len(signal)):
        now = start + row
        newest = ring[now % _RING]
        for c in range(len(newest)):
            newest[c] = signal[row, c]
        if (now + 1) % TICK:
            continue
        slope, fast = bands[tick, SLOPE], bands[tick, FAST]
        for lag in range(1, _LENGTH):
            past = ring[(now - lag) % _RING]
            for c in range(len(newest)):
                change = past[c] - newest[c]  # both filters sum to zero; this keeps precision
                slope[c] += _SLOPE_TAPS[lag] * change
                fast[c] += _FAST_TAPS[lag] * change
        tick += 1
