"""What the models see of the EEG. What the stager sees of a 30 s window is part of format 2.

Both the stager and wakefulness pool the spectra of frames of 2 s. The stager's coarse features are
those that are known for the Sleep-EDF nights, and its fine ones need the signal itself. No input of
a network changes when the EEG is multiplied by a constant.

Everything here takes many windows at once, and gives each the result that it would have alone.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import accumulate, pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import rfft

from rtms.core.arrays import Bools, Floats, Ints
from rtms.core.jit import kernel
from rtms.pipeline.measure.staging.derivations import (
    STAGING_RATE,
    WINDOW_HZ,
    WINDOW_S,
    at_staging_rate,
)

SPECTRUM_EDGES = (1, 2, 4, 6, 8, 10, 12, 14, 16, 20, 25, 30, 40)
"""Below 1 Hz, amplifiers differ more than stages do."""

# The columns of the features
SIZES = slice(0, 2)
"""The amplitude, and the power below 1.5 Hz. Only their change over the run is used."""
SHAPE, COARSE = slice(2, 10), slice(0, 15)
SPECTRUM = slice(COARSE.stop, COARSE.stop + len(SPECTRUM_EDGES) - 1)
COUNT = SPECTRUM.stop + 17
INPUTS = {"night": 5 * COARSE.stop, "window": 2 * (COUNT - SIZES.stop)}
"""The kinds of network, and how many inputs each has."""

# Sleep-EDF's own high-pass, and nothing of the mains
GAIN = WINDOW_HZ**4 / (WINDOW_HZ**4 + 0.3**4) * np.clip((49 - WINDOW_HZ) / 3, 0, 1)
_DB4 = np.array(
    [
        *(0.2303778133088965, 0.7148465705529157, 0.6308807679298589, -0.027983769416859854),
        *(-0.18703481171909309, 0.030841381835560764, 0.0328830116668852, -0.010597401785069032),
    ]
)
_WAVELET = np.array((_DB4, _DB4[::-1] * np.tile([1, -1], 4)), np.float32)
_COEFFICIENTS = (100, 194, 381, 755, 1503)  # in D5 to D1
_LEVEL_STARTS = [*accumulate((_COEFFICIENTS[0], *_COEFFICIENTS), initial=0)]

FRAME_S = 2
_HZ = np.arange(91) / FRAME_S


def bands_between(*edges: Sequence[float]) -> Ints:
    """Return the first frequency of each band and the one beyond it, by number, for `power_of`."""
    return np.searchsorted(_HZ, [band for each in edges for band in pairwise(each)])


_COARSE_BANDS = [(low, high + 0.1) for low, high in pairwise((4, 8, 13, 30, 45))]
_BANDS = bands_between(*_COARSE_BANDS, SPECTRUM_EDGES, (0.5, 2, 4, 8, 11.5, 16, 30))
_LEVEL = 0.8  # in log power; one window of real EEG in 500 varies less
_MEMORIES = (2.5, 10.0, 240.0, math.inf)  # in windows of 30 s; the last one counts them
_SETTLED = 40  # windows until the run's mean is half trusted


def features_of(windows: Floats, is_cut: Bools) -> Floats:
    """Describe what `Windows.cut` gives, as ends × derivations × features.

    A row has NaNs if its window was not cut, or is no signal.
    """
    return features_of_filtered(at_staging_rate(windows, GAIN), is_cut)


def features_of_filtered(eeg: Floats, is_cut: Bools) -> Floats:
    """Do as `features_of`, for windows that have passed `at_staging_rate` with the `GAIN`."""
    features, count = np.full((*is_cut.shape, COUNT), np.nan), is_cut.sum()
    # The first and the last frame are half silence.
    padded = np.zeros((len(eeg), (WINDOW_S + FRAME_S) * STAGING_RATE), np.float32)
    padded[:, STAGING_RATE:-STAGING_RATE] = eeg
    frames = sliding_window_view(padded, FRAME_S * STAGING_RATE, axis=1)[:, ::STAGING_RATE]
    power, in_bands = (each[:count] for each in power_of(frames, _BANDS))
    wide, fine = np.split(in_bands, [len(_COARSE_BANDS)], axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        coarse = coarse_features(*wavelet_levels(eeg[:count]), np.log(wide.mean(axis=1)))
        features[is_cut] = np.hstack((coarse, _fine_features(power[:, 1:-1], fine[:, 1:-1])))
    return np.where(np.isfinite(features), features, np.nan)


def power_of(frames: Floats, bands: Ints) -> tuple[Floats, Floats]:
    """Return the power from 0 to 45 Hz and in bands, for frames of 2 s."""
    frames = np.multiply(frames, _taper(frames.shape[-1]), order="C")
    spectra, shape = rfft(frames.reshape(-1, frames.shape[-1])), frames.shape[:-1]
    power, sums = (np.empty((len(spectra), len(each)), np.float32) for each in (_HZ, bands))
    _square_and_sum(spectra, bands, power, sums)
    return power.reshape(*shape, len(_HZ)), sums.reshape(*shape, len(bands))


@kernel
def _square_and_sum(spectra: Floats, bands: Ints, power: Floats, sums: Floats) -> None:
    for frame in range(len(spectra)):
        for i in range(power.shape[1]):
            value = spectra[frame, i]
            power[frame, i] = value.real * value.real + value.imag * value.imag
        for band in range(len(bands)):
            total = np.float32(0)
            for i in range(np.uint64(bands[band, 0]), np.uint64(bands[band, 1])):
                total += power[frame, i]
            sums[frame, band] = total


@cache
def _taper(length: int) -> Floats:
    return np.hanning(length + 1)[:-1].astype(np.float32)


def is_white_noise(features: Floats) -> Bools:
    """Say where the spectrum is level from 2 to 30 Hz, as that of an open input is."""
    density = features[..., SPECTRUM] - np.log(np.diff(SPECTRUM_EDGES))
    return np.ptp(density[..., 1:-1], axis=-1) < _LEVEL


def coarse_features(energies: Floats, entropies: Floats, bands: Floats) -> Floats:
    """Combine `wavelet_levels` and the log power in 4–8, 8–13, 13–30 and 30–45 Hz."""
    size = energies[:, 1:5].mean(axis=1, keepdims=True)
    peakedness = np.log(np.log(_COEFFICIENTS) - entropies[:, 1:])
    return np.hstack((size, energies - size, bands[:, [0, 2, 3]] - bands[:, [1]], peakedness))


def wavelet_levels(eeg: Floats) -> tuple[Floats, Floats]:
    """Return the log energy and the entropy of the db4 levels A5 and D5 to D1."""
    squares = np.empty((len(eeg), _LEVEL_STARTS[-1]), np.float32)
    edged = np.empty(eeg.shape[1] + 2 * len(_DB4), np.float32)
    _square_coefficients(np.ascontiguousarray(eeg, np.float32), _WAVELET, edged, squares)
    energies = np.add.reduceat(squares, _LEVEL_STARTS[:-1], axis=1).astype(float)
    squares *= np.log(np.maximum(squares, 1e-30, out=squares))
    weighted = np.add.reduceat(squares, _LEVEL_STARTS[:-1], axis=1)
    return np.log(energies), np.log(energies) - weighted / energies


@kernel
def _square_coefficients(eeg: Floats, wavelet: Floats, edged: Floats, out: Floats) -> None:
    """Each level halves the smooth part of the last, whose edges are mirrored."""
    for row in range(len(eeg)):
        smooth, stop = eeg[row], out.shape[1]
        for _ in range(5):
            length, half = len(smooth), (len(smooth) + 7) // 2
            for i in range(length):
                edged[6 + i] = smooth[i]
            for i in range(7):
                edged[6 + length + i] = smooth[length - 1 - i]
            for i in range(6):
                edged[i] = smooth[5 - i]
            smooth, detail, stop = out[row, :half], out[row, stop - half : stop], stop - half
            for i in range(half):
                low = high = np.float32(0)
                for tap in range(8):
                    low += wavelet[0, tap] * edged[2 * i + tap]
                    high += wavelet[1, tap] * edged[2 * i + tap]
                smooth[i], detail[i] = low, high * high
        for i in range(len(smooth)):
            smooth[i] *= smooth[i]


def _fine_features(power: Floats, in_bands: Floats) -> Floats:
    """From windows × frames × frequencies: the typical spectrum, its bursts, lulls and peaks."""
    narrow, rhythms = np.split(np.log(in_bands), [len(SPECTRUM_EDGES) - 1], axis=2)
    spectrum = narrow.mean(axis=1)
    alpha_and_spindles = rhythms[..., [3, 4]] - rhythms[..., [2, 5]]
    ranked = np.sort(np.concatenate((rhythms, alpha_and_spindles), axis=2), axis=1)
    median = ranked[:, ranked.shape[1] // 2]
    return np.column_stack(
        (
            spectrum - spectrum[:, 1:10].mean(axis=1, keepdims=True),
            ranked[:, -3:].mean(axis=1) - median,
            (median - ranked[:, :7].mean(axis=1))[:, 1:],
            *_peaks(np.log(power[..., 9:38]).mean(axis=1), _HZ[9:38]),
        )
    )


def _peaks(logs: Floats, hz: Floats) -> tuple[Floats, Floats]:
    """How far alpha and sigma stand above the straight line from 5 to 18 Hz."""
    low, high = logs[:, :3].mean(axis=1, keepdims=True), logs[:, -3:].mean(axis=1, keepdims=True)
    above = logs - low - (high - low) * np.log(hz / hz[1]) / np.log(hz[-2] / hz[1])
    alpha, sigma = (hz >= 7.5) & (hz < 12), (hz >= 12) & (hz < 15.5)
    return above[:, alpha].max(axis=1), above[:, sigma].max(axis=1)


class RunningMeans:
    """Means of signals × features that forget the past at several speeds.

    Parameters
    ----------
    memories : sequence of float
        For each mean, the number of steps that it remembers.
    offsets : int
        Each step continues the means of the step that came this many before it.
    ages : bool
        Whether a signal's past also fades in the steps in which it has a NaN.
    """

    def __init__(
        self, memories: Sequence[float], shape: tuple[int, int], offsets: int, ages: bool
    ) -> None:
        self._kept, self._ages, self._steps = 1 - 1 / np.array(memories), ages, 0
        self._sums = np.zeros((offsets, len(memories), *shape))
        self._weights = np.zeros((offsets, len(memories), shape[0], 1))

    def add(self, values: Floats) -> tuple[Floats, Floats]:
        """Take steps × signals × features, and return each memory's means and their weights."""
        means = np.empty((len(self._kept), *values.shape))
        weights = np.empty((*means.shape[:-1], 1))
        state = self._kept, self._ages, self._steps, self._sums, self._weights
        _follow(np.ascontiguousarray(values, float), *state, means, weights)
        self._steps += len(values)
        return means, weights


@kernel
def _follow(
    values: Floats, kept: Floats, ages: bool, first: int, sums: Floats, totals: Floats,
    means: Floats, weights: Floats,
) -> None:  # fmt: skip
    for step in range(len(values)):
        for signal in range(values.shape[1]):
            value, is_known = values[step, signal], True
            for i in range(len(value)):
                is_known &= math.isfinite(value[i])
            for memory in range(len(kept)):
                place = (first + step) % len(sums), memory, signal
                own, total, mean = sums[place], totals[place], means[memory, step, signal]
                share = kept[memory] if is_known or ages else 1.0
                weights[memory, step, signal, 0] = total[0] = share * total[0] + is_known
                scale = 1 / total[0] if is_known else math.nan
                for i in range(len(value)):
                    own[i] = share * own[i] + (value[i] if is_known else 0.0)
                    mean[i] = own[i] * scale


class Past:
    """Running means over the last minute, five minutes and two hours, for several signals.

    The networks learnt from windows that do not overlap, so each of the ``offsets`` at which
    windows begin has its own past.
    """

    def __init__(self, signals: int, features: int = COUNT, offsets: int = 1) -> None:
        self._means = RunningMeans(_MEMORIES, (signals, features), offsets, ages=False)

    def inputs(self, features: Floats) -> dict[str, Floats]:
        """Take windows × signals × features, and return the inputs of each kind of network.

        A row with a NaN is passed over, and its inputs have a NaN too.
        """
        means, weights = self._means.add(features)
        now, (short, medium, long, _) = features[..., COARSE], means[..., COARSE]
        earlier = np.maximum(weights[-1] - 1, 0)
        trust, newness = earlier / (earlier + _SETTLED), 1 / (1 + earlier)
        changes = now - short, short - medium, medium - long, trust * (now - long)
        return {
            "night": np.dstack((now[..., SIZES.stop :], *changes, trust, newness)),
            "window": np.dstack((features[..., SIZES.stop :], means[0][..., SIZES.stop :])),
        }
