"""Vigilance and relative band powers, from epochs of the EEG before the band-pass."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.fft import rfft

from rtms.core.arrays import FFT_LANES, Floats, Ints, Ring
from rtms.core.jit import kernel, summing_kernel
from rtms.core.limits import MIN_CHANNELS, RATE
from rtms.core.metrics import BANDS
from rtms.core.update import NOT_EEG, Reason

EPOCH_S = 2.0
_VIGILANCE_EPOCHS = 3
_BATCH = 256  # channels of all epochs that are transformed at once
_MEASURES = 1 + len(BANDS)
_UNCLEAN = int(~(Reason.SETTLING | Reason.UNCERTAIN))  # those two concern only labels
_LEAST_CLEAN = 0.5
_RAMP = round(0.12 * RATE)  # beside an artefact; a step would spread slow waves into alpha


class Epochs:
    """Measures an epoch of a fixed length: its vigilance, then its power in each band.

    Vigilance comes from the clean part, unless ``only_whole``. The band powers need the whole
    epoch, because a gap lowers the share of delta.
    """

    def __init__(self, seconds: float, only_whole: bool = False) -> None:
        self._spoiling = _UNCLEAN if only_whole else NOT_EEG
        self.length = int(seconds * RATE + 1e-6)
        self._taper = np.hamming(self.length)
        f = np.fft.rfftfreq(self.length, 1 / RATE).round(9)
        bands = [(f >= low) & (f < high) for low, high in BANDS.values()]
        selections = np.array([(f >= 7) & (f <= 13), (f >= 1) & (f < 7), *bands], dtype=float)
        with np.errstate(invalid="ignore"):  # a very short epoch has no bin in a band
            selections[:2] /= selections[:2].sum(axis=1, keepdims=True)
        self._selections = selections[:, f < max(high for _, high in BANDS.values())].copy()

    def measure(self, eeg: Floats, reasons: Ints, starts: Sequence[int]) -> Floats:
        """Return one row per epoch. It is NaN if any of it is not EEG, or half is rejected."""
        measures, width = np.full((len(starts), _MEASURES), np.nan), eeg.shape[1]
        unclean = _UNCLEAN if width >= MIN_CHANNELS else _UNCLEAN & ~int(Reason.CHANNELS)
        at_once = max(_BATCH // width, 1)
        for first in range(0, len(starts), at_once):
            batch = np.array(starts[first : first + at_once], np.int64)
            weights, clean = np.empty((len(batch), self.length)), np.empty(len(batch))
            _weigh(reasons, batch, unclean, self._spoiling, weights, clean)
            count, channels = len(batch) * width, np.zeros(len(batch), np.int64)
            traces = np.zeros((count + -count % FFT_LANES, self.length), np.float32)
            _prepare(eeg, batch, weights, clean, self._taper, traces, channels)
            _sum_bands(rfft(traces), self._selections, width, channels, clean, measures[first:])
        return measures


class RollingSpectrum:
    """Averages band powers over the window's epochs, and vigilance over those or the last three."""

    def __init__(
        self, channels: int, epoch_s: float, window_s: float, vigilance_over_window: bool
    ) -> None:
        self._epochs = Epochs(epoch_s, only_whole=vigilance_over_window)
        self._eeg = Ring(self._epochs.length, (channels,), np.float32)
        self._reasons = Ring(self._epochs.length, (), np.uint16, fill=Reason.MISSING)
        in_window = max(1, round(window_s / epoch_s))
        self._last = in_window if vigilance_over_window else _VIGILANCE_EPOCHS, in_window
        self._recent = Ring(max(self._last), (_MEASURES,), float, fill=np.nan)
        self._present = np.full(_MEASURES, np.nan)
        self._run_sums, self._run_counts = np.zeros((2, _MEASURES))

    def process(self, eeg: Floats, reasons: Ints, epoch_ends: Sequence[int], ends: Ints) -> Floats:
        """Measure the epochs that end in this chunk, and return the metrics at each of ``ends``."""
        eeg, reasons = self._eeg.push(eeg), self._reasons.push(reasons)
        if not epoch_ends:
            return self._present[None].repeat(len(ends), axis=0)
        measured = self._epochs.measure(eeg, reasons, epoch_ends)
        states = np.empty((1 + len(measured), _MEASURES))
        states[0] = self._present
        _pool_each(self._recent.push(measured), *self._last, states[1:])
        sums = np.vstack((self._run_sums, np.nan_to_num(measured)))
        self._run_sums = sums.cumsum(axis=0)[-1]  # one by one, which rounds alike in any chunks
        self._run_counts += np.isfinite(measured).sum(axis=0)
        self._present = states[-1]
        return states[np.searchsorted(epoch_ends, ends, "right")]

    def whole_run(self) -> Floats:
        return pool(self._run_sums[None] / np.where(self._run_counts, self._run_counts, np.nan))


def pool(epochs: Floats) -> Floats:
    """Return the spectral metrics of the valid ones among these measured epochs."""
    pooled = np.empty((1, _MEASURES))
    _pool_each(epochs, len(epochs), len(epochs), pooled)
    return pooled[0]


@kernel
def _pool_each(epochs: Floats, last_for_vigilance: int, last_for_power: int, out: Floats) -> None:
    """Give one row for each of the last ``len(out)`` epochs, from the valid ones up to it."""
    for row in range(len(out)):
        pooled, valid, power = out[row], 0, 0.0
        for column in range(_MEASURES):
            pooled[column] = 0
        for age in range(max(last_for_vigilance, last_for_power)):
            epoch = epochs[row - len(out) - age]
            if age < last_for_vigilance and not math.isnan(epoch[0]):
                pooled[0] += epoch[0]
                valid += 1
            if age < last_for_power and not math.isnan(epoch[1]):
                for band in range(1, _MEASURES):
                    pooled[band] += epoch[band]
                    power += epoch[band]
        for column in range(_MEASURES):
            pooled[column] /= power if column else valid


@kernel
def _weigh(
    reasons: Ints, starts: Ints, unclean: int, spoiling: int, weights: Floats, clean: Floats
) -> None:
    """Give the samples weights that fall to 0 in artefacts, and each epoch its clean share."""
    count = weights.shape[1]
    for epoch in range(len(starts)):
        own, weight, flags = reasons[starts[epoch] : starts[epoch] + count], weights[epoch], 0
        for i in range(count):
            weight[i], flags = not own[i] & unclean, flags | own[i] & unclean
        clean[epoch] = 0.0 if flags & spoiling else weight.mean() if flags else 1.0
        for i in range(1, count if flags else 0):
            weight[i] = min(weight[i], weight[i - 1] + 1 / _RAMP)
            weight[-1 - i] = min(weight[-1 - i], weight[-i] + 1 / _RAMP)


@summing_kernel
def _prepare(
    eeg: Floats, starts: Ints, weights: Floats, clean: Floats, taper: Floats, traces: Floats,
    channels: Ints,
) -> None:  # fmt: skip
    """Detrend and taper each epoch's channels into ``traces``, and count those that have no NaN.

    The other channels are zero.
    """
    count, width = len(taper), eeg.shape[1]
    for epoch in range(len(starts)):
        rows, weight = eeg[starts[epoch] :], weights[epoch]
        used = middle = spread = 0.0
        for i in range(count):
            used += weight[i]
            middle += weight[i] * i
            spread += weight[i] * i * i
        middle /= used
        for channel in range(width if clean[epoch] >= _LEAST_CLEAN else 0):
            trace, mean, slope = traces[epoch * width + channel], 0.0, 0.0
            for i in range(count):
                trace[i] = rows[i, channel]
            for i in range(count):
                value = trace[i] * weight[i] if weight[i] else 0.0
                mean, slope = mean + value, slope + value * (i - middle)
            mean, slope = mean / used, slope / (spread - used * middle**2)
            is_whole = math.isfinite(mean)
            channels[epoch] += is_whole
            for i in range(count):
                value = (trace[i] - mean - slope * (i - middle)) * taper[i] * weight[i]
                trace[i] = value if is_whole and weight[i] else 0.0


@summing_kernel
def _sum_bands(
    spectra: Floats, selections: Floats, width: int, channels: Ints, clean: Floats, measures: Floats
) -> None:
    """The first two ``selections`` give alpha and slow power, and the others the bands.

    The power is that against the average. Too few channels for a field keep their reference.
    """
    for epoch in range(len(channels)):
        alpha, slow, row = 0.0, 0.0, measures[epoch]
        share = 1 / channels[epoch] if width >= MIN_CHANNELS else 0.0
        for band in range(1, _MEASURES):
            row[band] = 0
        for frequency in range(selections.shape[1]):
            power = real = imaginary = 0.0
            for channel in range(width):
                value = spectra[epoch * width + channel, frequency]
                real, imaginary = real + value.real, imaginary + value.imag
                power += np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
            power -= share * (real**2 + imaginary**2)
            alpha += selections[0, frequency] * power
            slow += selections[1, frequency] * power
            for band in range(1, _MEASURES):
                row[band] += selections[1 + band, frequency] * power / channels[epoch]
        row[0] = math.sqrt(alpha / slow)
        is_valid = slow > 0 and (channels[epoch] >= MIN_CHANNELS or width < MIN_CHANNELS)
        for column in range(_MEASURES):
            if not is_valid or (column and clean[epoch] < 1):
                row[column] = math.nan
