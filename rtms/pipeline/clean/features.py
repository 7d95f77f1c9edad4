"""Computes the features by which channels and artefacts are judged.

These are the signal in two frequency bands, and the scalp fields of the eyes.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from rtms.core.arrays import Bools, Floats, Ring
from rtms.core.jit import kernel
from rtms.core.limits import RATE
from rtms.montage.layout import Layout

TICK = 5
"""Rows between decisions. A tick ends with each row whose number is 4, 9, 14 and so on."""
TICKS_PER_S = RATE / TICK
SLOPE, FAST = range(2)
SPAN_TICKS = 3
"""How many ticks a sample stays in the bands."""

_EYES = np.array([[-0.35, 0.9, -0.26], [0.35, 0.9, -0.26]])
_TEMPLES = np.array([[-0.72, 0.64, -0.26], [0.72, 0.64, -0.26]])
_FALL_OFF = 0.5  # radians over which the field drops to 1/e
_AT_FP1 = 0.58  # radians from the nearer eye
_NEAR = 0.6  # of the field at Fp1

# A model of brain activity: smooth over the scalp, with local noise and an arbitrary reference
_SMOOTHNESS, _LOCAL_NOISE, _COMMON_MODE = 0.5, 0.1, 100.0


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
    """Samples two short filters once per tick. Neither passes offsets or mains.

    ``SLOPE`` is the change over 16 ms of the signal below about 25 Hz. It weighs slow waves down,
    so that its size differs little between waking and deep sleep. ``FAST`` is 25–45 and 65–95 Hz,
    where muscle outweighs the brain.
    """

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self._recent = Ring(_LENGTH - 1, (channels,), np.float32)

    def process(self, signal: Floats, start: int) -> Floats:
        """Return ticks × 2 × channels, in µV, for rows that are numbered from ``start``."""
        bands = np.empty(((start % TICK + len(signal)) // TICK, 2, self._channels), np.float32)
        _filter(self._recent.push(signal), TICK - 1 - start % TICK, bands)
        return bands


@kernel
def _filter(recent: Floats, first: int, bands: Floats) -> None:
    """The rows of the first tick begin at ``first``."""
    for tick in range(len(bands)):
        rows = recent[first + tick * TICK :]
        for c in range(rows.shape[1]):
            slope = fast = np.float32(0)
            for lag in range(1, _LENGTH):
                # Both filters sum to zero, so taking off the newest value keeps precision.
                change = rows[_LENGTH - 1 - lag, c] - rows[_LENGTH - 1, c]
                slope, fast = slope + _SLOPE_TAPS[lag] * change, fast + _FAST_TAPS[lag] * change
            bands[tick, SLOPE, c], bands[tick, FAST, c] = slope, fast


def blink_field(positions: Floats) -> Floats:
    """Return a blink's size at these points of the unit sphere; it is about 1 at Fp1."""
    angles = np.arccos(np.clip(positions @ _EYES.T, -1, 1)).min(axis=1)
    return np.exp((_AT_FP1 - angles) / _FALL_OFF)


def saccade_field(positions: Floats) -> Floats:
    """Return the field of a look to the left, which has opposite signs at the two temples."""
    return np.exp(-np.arccos(np.clip(positions @ _TEMPLES.T, -1, 1)) / _FALL_OFF) @ [1.0, -1.0]


def field_in(layout: Layout, field: Callable[[Floats], Floats]) -> Floats:
    """Return a field as the channels record it, each against its own reference if it has one."""
    return field(layout.positions) - (0 if layout.references is None else field(layout.references))


def near_eyes(positions: Floats) -> Bools:
    """Say which electrodes see a blink as far larger than any brain wave."""
    return blink_field(positions) > _NEAR


def brain_covariance(positions: Floats) -> Floats:
    """Return a model of how brain activity covaries between these points of the unit sphere."""
    smooth = np.exp((positions @ positions.T - 1) / _SMOOTHNESS)
    return smooth + _LOCAL_NOISE * np.eye(len(positions)) + _COMMON_MODE


def eye_filter(field: Floats, positions: Floats, in_use: Bools) -> Floats:
    """Return two rows: the zero-mean field of unit norm, and weights that pass it at unit gain.

    The weights pass the least brain activity. For a blink, they set Fp1 and Fp2 against their
    neighbours, where a K-complex is as large. Both rows are zero if the channels miss the field.
    """
    rows = np.zeros((2, len(field)))
    field, positions = field[in_use], positions[in_use]
    if len(field) and field.std() > 1e-6:
        field = field - field.mean()
        field /= np.linalg.norm(field)
        weights = np.linalg.solve(brain_covariance(positions), field)
        weights -= weights.mean()
        rows[:, in_use] = field, weights / (weights @ field)
    return rows
