"""What is drawn from the other recording's channels: band envelopes and interictal discharges."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len
from scipy.signal import butter, hilbert, sosfiltfilt

from rtms.base.arrays import Bools, Floats
from rtms.base.stretches import stretches
from rtms.study.covmap.blocks import Block, widen

BANDS = {
    "theta": (4.0, 8.0),
    "alpha": (9.0, 12.0),
    "beta": (13.0, 30.0),
    "low_gamma": (30.0, 70.0),
    "high_gamma": (70.0, 150.0),
}
DISCHARGE_BAND = (25.0, 80.0)
LEAST_DISCHARGE_RATE = 100.0

_ONSET_Z, _DISCHARGE_S, _AROUND_S = 3.0, (0.02, 0.1), 2.5
_AT_ONCE = 16  # channels in double precision


class Survey(NamedTuple):
    """Of each channel: its share of live samples, and its amplitude in the discharges' band."""

    live: Floats
    mean: Floats
    sd: Floats


def envelopes(block: Block, band: tuple[float, float]) -> Floats:
    """Band-pass, rectify, low-pass at half the low edge, and take the log; channels × rows."""
    # Of first order, since any steeper low-pass overshoots below zero, where there is no log.
    smooth = butter(1, band[0] / 2, fs=block.rate, output="sos")
    smoothed = (
        sosfiltfilt(smooth, np.abs(passed), padtype="even") for passed in _passed(block, band)
    )
    grid = block.grid
    values = np.array([np.interp(grid, block.times, x) for group in smoothed for x in group])
    return np.log(np.maximum(values, np.finfo(float).tiny))


def survey(blocks: Iterable[Block], channels: int) -> Survey:
    total, (count, sums, squares) = 0, np.zeros((3, channels))
    for block in blocks:
        counted = block.own & ~block.broken
        live = counted & ~block.dead
        total += int(counted.sum())
        count += live.sum(axis=1)
        for channel, amplitude in enumerate(_amplitudes(block)):
            sums[channel] += amplitude[live[channel]].sum()
            squares[channel] += np.square(amplitude[live[channel]]).sum()
    mean, power = np.array([sums, squares]) / np.maximum(count, 1)
    return Survey(count / max(total, 1), mean, np.sqrt(np.maximum(power - mean**2, 0)))


def discharges(block: Block, usual: Survey, peak_z: float) -> tuple[Bools, Floats]:
    """Return the samples within 2.5 s of a discharge, and the number that each channel has.

    As in the paper, the amplitude is over 3 SD for 20 to 100 ms. Noise does that somewhere in a
    large grid nearly all the time, so it must also reach ``peak_z``.
    """
    found, counts, own = np.zeros(len(block.times), bool), np.zeros(len(block.signals)), block.own
    for channel, amplitude in enumerate(_amplitudes(block)):
        z = (amplitude - usual.mean[channel]) / usual.sd[channel]
        z[block.dead[channel] | block.broken] = 0
        for start, stop in stretches(z > _ONSET_Z) if z.max() >= peak_z else ():
            peak = z[start:stop].max()
            seconds = np.sum(z[start:stop] > peak / 8) / block.rate  # a huge one's tails aside
            if peak >= peak_z and _DISCHARGE_S[0] <= seconds <= _DISCHARGE_S[1]:
                found[start:stop] = True
                counts[channel] += own[start]
    return widen(found, _AROUND_S, block.rate), counts


def _amplitudes(block: Block) -> Iterable[Floats]:
    if block.rate >= LEAST_DISCHARGE_RATE:
        low, high = DISCHARGE_BAND
        length = len(block.times)
        for passed in _passed(block, (low, min(high, 0.45 * block.rate))):
            yield from np.abs(hilbert(passed, next_fast_len(length))[:, :length])


def _passed(block: Block, band: tuple[float, float]) -> Iterable[Floats]:
    sections = butter(2, band, "bandpass", fs=block.rate, output="sos")
    for first in range(0, len(block.signals), _AT_ONCE):
        yield sosfiltfilt(sections, block.signals[first : first + _AT_ONCE].astype(float))
