"""Vigilance and relative band powers, from epochs of the EEG before the band-pass."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from rtms.base.arrays import Floats, Ints
from rtms.base.jit import summing_kernel
from rtms.base.limits import MIN_CHANNELS, RATE
from rtms.base.metrics import BANDS
from rtms.base.update import Reason
from rtms.stages.ring import Ring

EPOCH_S = 2.0
_VIGILANCE_EPOCHS = 3
_SPOILS_AN_EPOCH = int(~(Reason.SETTLING | Reason.UNCERTAIN))  # those two concern only labels


class Epochs:
    """Measures an epoch of a fixed length: its vigilance, then its power in each band."""

    def __init__(self, seconds: float) -> None:
        self.length = int(seconds * RATE + 1e-6)
        self._taper = np.hamming(self.length)
        f = np.fft.rfftfreq(self.length, 1 / RATE).round(9)
        bands = [(f >= low) & (f < high) for low, high in BANDS.values()]
        selections = np.array([(f >= 7) & (f <= 13), (f >= 1) & (f < 7), *bands], dtype=float)
        with np.errstate(invalid="ignore"):  # a very short epoch has no bin in a band
            selections[:2] /= selections[:2].sum(axis=1, keepdims=True)
        self._bins = np.count_nonzero(f < max(high for _, high in BANDS.values()))
        self._selections = selections[:, : self._bins]

    def measure(self, eeg: Floats, reasons: Ints) -> Floats:
        """Return NaNs if any sample is missing or rejected."""
        measures = np.full(1 + len(BANDS), np.nan)
        if np.bitwise_or.reduce(reasons) & _SPOILS_AN_EPOCH:
            return measures
        prepared, channels = _prepare(eeg, self._taper)
        power = _power(np.fft.rfft(prepared, axis=0), self._bins)
        alpha, slow, *bands = self._selections @ power
        if channels >= MIN_CHANNELS and slow > 0:
            measures[0], measures[1:] = math.sqrt(alpha / slow), np.divide(bands, channels)
        return measures


def pool(epochs: Floats, last_for_vigilance: int | None = None) -> Floats:
    """Return the spectral metrics of the valid ones among these measured epochs."""
    vigilance = epochs[-(last_for_vigilance or len(epochs)) :, 0]
    power = np.nansum(epochs[:, 1:], axis=0)
    with np.errstate(invalid="ignore"):
        return np.array([np.nansum(vigilance) / np.isfinite(vigilance).sum(), *power / power.sum()])


class RollingSpectrum:
    """Vigilance over the last three epochs, and band powers over the window's."""

    def __init__(self, channels: int, epoch_s: float, window_s: float) -> None:
        self._epochs = Epochs(epoch_s)
        self._eeg = Ring(self._epochs.length, (channels,), np.float32)
        self._reasons = Ring(self._epochs.length, (), np.uint16, fill=Reason.MISSING)
        self._in_window = max(1, round(window_s / epoch_s))
        self._recent: deque[Floats] = deque(maxlen=max(self._in_window, _VIGILANCE_EPOCHS))
        self._present = np.full(1 + len(BANDS), np.nan)
        self._run_sums, self._run_count = np.zeros(1 + len(BANDS)), 0

    def process(self, eeg: Floats, reasons: Ints, epoch_ends: Sequence[int], ends: Ints) -> Floats:
        """Measure the epochs that end in this block, and return the metrics at each of ``ends``."""
        eeg, reasons = self._eeg.push(eeg), self._reasons.push(reasons)
        rows = np.tile(self._present, (len(ends), 1))
        for end in epoch_ends:
            epoch = slice(end, end + self._epochs.length)
            self._add(self._epochs.measure(eeg[epoch], reasons[epoch]))
            rows[ends >= end] = self._present
        return rows

    def whole_run(self) -> Floats:
        with np.errstate(invalid="ignore"):
            return pool(self._run_sums[None] / self._run_count)

    def _add(self, measures: Floats) -> None:
        self._recent.append(measures)
        recent = np.array(self._recent)
        recent[: -self._in_window, 1:] = np.nan
        self._present = pool(recent, _VIGILANCE_EPOCHS)
        if not math.isnan(measures[0]):
            self._run_sums += measures
            self._run_count += 1


@summing_kernel
def _prepare(eeg: Floats, taper: Floats) -> tuple[Floats, int]:
    """Detrend, re-reference and taper. Channels with a NaN become zero; return how many do not."""
    count, width = eeg.shape
    middle = (count - 1) / 2
    mean, slope = np.zeros(width), np.zeros(width)
    for i in range(count):
        for channel in range(width):
            mean[channel] += eeg[i, channel]
            slope[channel] += eeg[i, channel] * (i - middle)
    mean /= count
    slope /= count * (count**2 - 1) / 12
    is_whole = np.isfinite(mean)
    channels = is_whole.sum()
    out = np.empty((count, width), np.float32)
    field = np.empty(width)
    for i in range(count):
        total = 0.0
        for channel in range(width):
            detrended = eeg[i, channel] - mean[channel] - slope[channel] * (i - middle)
            field[channel] = detrended if is_whole[channel] else 0.0
            total += field[channel]
        average = total / channels
        for channel in range(width):
            out[i, channel] = (field[channel] - average) * taper[i] * is_whole[channel]
    return out, channels


@summing_kernel
def _power(spectra: Floats, bins: int) -> Floats:
    power = np.zeros(bins)
    for frequency in range(bins):
        for value in spectra[frequency]:
            power[frequency] += np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
    return power
