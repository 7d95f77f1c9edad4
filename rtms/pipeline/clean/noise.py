"""Recognises noise by its spectrum, for montages that are too sparse to show a field.

An electrode that is off the skin gives steady noise whose power follows a power law. EEG has
peaks and bends in its spectrum, and it waxes and wanes. Real EEG can still look like noise for
some seconds, so the more plausible the signal is, the longer the test takes: 7, 20 or 120 s.
A signal is less plausible if it is large, faint or white, or if its channels share nothing.
"""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import rfft

from rtms.core.arrays import Floats, Ints, Ring
from rtms.core.limits import RATE
from rtms.pipeline.product import product

_SECOND = round(RATE)
_HOP = _SECOND // 2
_FRAMES = np.array([13, 39, 239])  # of 1 s that overlap by half, in windows of 7, 20 and 120 s
_EDGES_HZ = (1, 2, 4, 6, 8, 10, 12, 15, 19, 24, 31, 40)
_MIDDLE_HZ = 12  # parts the low half of the spectrum from the high half
_PASSED = 0.35  # of the source's rate; above this, its filter and the resampler bend the spectrum
_LOG_BIAS, _LOG_VARIANCE = np.euler_gamma, np.pi**2 / 6  # of the logarithm of a periodogram

_NO_POWER = 1e-12

_FITS, _REFUTES = 2.9, (4.8, 3.8, 3.8)  # the misfit of noise is 2 on average
_LEEWAY = 1.5  # the shortest window ends a longer one's verdict, if it is this much clearer
_LOUD, _LARGE, _FAINT = 4.0, 1.3, 0.2  # µV/√Hz in the high half, and for faint in the low half
_WHITE = 0.8  # the high half's amplitude over the low half's
_UNRELATED = 0.3  # how far the sum of the channels' powers may be from the power of their sum


class NoiseTest:
    """Says once a second whether the channels hold nothing but noise."""

    def __init__(self, channels: int, source_rate: float) -> None:
        edges = [edge for edge in _EDGES_HZ if edge <= _PASSED * source_rate]
        self._hz, hz = slice(edges[0], edges[-1]), np.arange(edges[0], edges[-1])
        bands = np.array([(low <= hz) & (hz < high) for low, high in pairwise(edges)], float)
        widths = bands.sum(axis=1)
        is_low = np.array(edges[1:]) <= _MIDDLE_HZ
        halves = np.column_stack((widths * is_low, widths * ~is_low))
        self._bins = halves.sum(axis=0)
        self._bands, self._halves = bands.T / widths, halves / self._bins
        self._taper = np.hanning(_SECOND + 1)[:-1].astype(np.float32)
        # The frames are differenced first, so that offsets and drift do not leak.
        gain = (2 * np.sin(np.pi * hz / RATE)) ** 2 * RATE / 2 * (self._taper**2).sum()
        self._offsets = _LOG_BIAS - np.log(gain) @ self._bands
        weights = np.diag(np.sqrt(widths + 1))
        law = weights @ np.column_stack((np.ones(len(bands)), np.log(hz) @ self._bands))
        self._off_the_law = weights @ (np.eye(len(bands)) - law @ np.linalg.pinv(law))
        self._signal = Ring(_SECOND + _HOP + 1, (channels,), np.float32)
        self._terms = Ring(_FRAMES[-1] - 1, (channels + 1, len(bands) + 4), float)
        self._is_noise = False

    def process(self, signal: Floats, start: int) -> list[bool]:
        """Return a verdict for each second of the run that ends in these rows."""
        recent, phase = self._signal.push(signal), start % _SECOND
        if not (seconds := (phase + len(signal)) // _SECOND):
            return []
        steps = np.diff(recent[_SECOND - phase :], axis=0)
        frames = sliding_window_view(steps, _SECOND, axis=0)[::_HOP][: 2 * seconds]
        waves = rfft(frames * self._taper)[..., self._hz]
        power = np.abs(np.concatenate((waves, waves.sum(axis=1, keepdims=True)), axis=1)) ** 2
        spectra = product(np.log(power + _NO_POWER), self._bands) + self._offsets
        levels = spectra @ self._halves
        terms = np.concatenate((spectra, levels, levels**2), axis=2)
        sums = self._terms.push(terms).cumsum(axis=0)
        ends = np.arange(_FRAMES[-1], len(sums), 2)
        means = (sums[ends] - sums[ends - _FRAMES[:, None]]) / _FRAMES[:, None, None, None]
        windows = self._windows(means[0])
        by_window = self._misfits(means[:, :, :-1])
        misfits = np.maximum(by_window[windows, np.arange(seconds)], by_window[0] - _LEEWAY)
        misfits[2 * (start // _SECOND + np.arange(seconds)) < _FRAMES[windows] - 1] = np.nan
        verdicts = []
        for misfit, window in zip(misfits.tolist(), windows.tolist(), strict=True):
            self._is_noise = misfit < (_REFUTES[window] if self._is_noise else _FITS)
            verdicts.append(self._is_noise)
        return verdicts

    def _misfits(self, means: Floats) -> Floats:
        """Take windows × seconds × channels × terms, and say how unlike noise the channels are.

        Bends in the spectrum and changes of its level each add 1 for noise. The taper makes
        neighbouring frequencies and frames count for less. A flat channel does not count.
        """
        spectra, levels, squares = means[..., :-4], means[..., -4:-2], means[..., -2:]
        bends = ((spectra @ self._off_the_law) ** 2).sum(axis=3) / (spectra.shape[3] - 2)
        changes = (squares - levels**2) @ self._bins / 2
        misfits = (bends * _FRAMES[:, None, None] / 2 + changes / 1.6) / _LOG_VARIANCE
        is_live = changes > 1e-6
        with np.errstate(invalid="ignore"):
            return (misfits * is_live).sum(axis=2) / is_live.sum(axis=2)

    def _windows(self, means: Floats) -> Ints:
        """Choose each second's window, from the terms of the channels and of their sum."""
        powers = np.exp(means[..., -4:-2])
        each, of_sum = powers[:, :-1], powers[:, -1]
        low, high = np.sqrt(np.median(each, axis=1).T)
        is_unrelated = (abs(each.sum(axis=1) / of_sum - 1) < _UNRELATED).all(axis=1)
        is_unrelated &= (each.max(axis=1) < (1 - _UNRELATED) * of_sum).all(axis=1)
        is_unusual = (high > _LARGE) | (high > _WHITE * low)
        return np.where((high > _LOUD) | (low < _FAINT), 0, 2 - is_unusual - is_unrelated)
