"""Pulse and motion correction by regression on carbon-wire loops (van der Meer et al. 2016)."""

import math
from typing import NamedTuple

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.jit import kernel, subkernel

_FIT_BAND_HZ = (2.0, 25.0)
_BASELINE_HZ = 0.01  # takes the loops' offsets off, and hardly turns the phase at 2 Hz
_FIT_RATE = 125.0
_LAG_S = 0.012
_FORGETTING_S = 60.0  # the time constant with which old samples leave the fit
_LEARNING_S = 1.5
_REFIT_S = 0.1
_RIDGE = 1e-4
_LARGEST_ERROR_UV = 100.0  # so that a blink or an electrode's pop cannot bend the weights


class _Filters(NamedTuple):
    """One value per column in each field. The band-pass takes off two levels, then smooths."""

    baseline: Floats
    slow: Floats
    slower: Floats
    smooth: Floats
    smoother: Floats
    samples: Floats


class LoopRegression:
    """Subtracts from each channel what the loops, now and 12 ms ago, predict of it.

    The weights are least squares over the last minute or so, in the microstate band. They are
    applied to the unfiltered loops, so the EEG is neither filtered nor delayed.
    """

    def __init__(self, width: int, loops: int, rate: float) -> None:
        self._width, self._rate = width, rate
        self._stride = max(1, round(rate / _FIT_RATE))
        corners = np.array([_BASELINE_HZ, *_FIT_BAND_HZ])
        self._gains = -np.expm1(-2 * np.pi * corners / rate)
        self._filters = np.full((len(_Filters._fields), width + 2 * loops), np.nan)
        self._earlier = np.full((max(1, round(_LAG_S * rate)), loops), np.nan)
        self._products = np.zeros((2 * loops, width + 2 * loops))
        self._weights = np.zeros((2 * loops, width))
        self._position = self._learnt = self._fitted = 0
        self._lacks_signal = False

    @property
    def is_ready(self) -> bool:
        return self._fitted >= _LEARNING_S * self._rate

    @property
    def status(self) -> str:
        if self._lacks_signal:
            return "no signal from the loops"
        return "pulse removed with loops" if self.is_ready else "learning the pulse from the loops"

    def process(self, frame: Floats) -> Floats:
        """Take rows of EEG and loops, and return the EEG: NaN until the weights are known."""
        limit = _LARGEST_ERROR_UV if self.is_ready else math.inf
        eeg, learnt = _regress(
            frame, self._position, self._stride, limit, self._gains,
            self._filters, self._earlier, self._products, self._weights,
        )  # fmt: skip
        if not self.is_ready:
            eeg[:] = np.nan
        self._position += len(frame)
        self._learnt += learnt
        self._lacks_signal = not learnt and bool(np.isfinite(frame).any())
        if self._learnt - self._fitted >= _REFIT_S * self._rate:
            self._refit()
        return eeg

    def _refit(self) -> None:
        cross, own = self._products[:, : self._width], self._products[:, self._width :]
        powers = np.diag(own)
        ridge = np.diag(np.where(powers > 0, _RIDGE * powers, 1.0))
        self._weights[:] = np.linalg.solve(own + ridge, cross)
        self._products *= math.exp((self._fitted - self._learnt) / (_FORGETTING_S * self._rate))
        self._fitted = self._learnt


@kernel
def _regress(
    frame: Floats, position: int, stride: int, limit: float, gains: Floats,
    table: Floats, earlier: Floats, products: Floats, weights: Floats,
) -> tuple[Floats, int]:  # fmt: skip
    """Correct a frame and add it to the products; count its rows that had a signal."""
    width, columns = weights.shape[1], frame.shape[1]
    eeg, learnt = frame[:, :width].copy(), 0
    filters = _Filters(table[0], table[1], table[2], table[3], table[4], table[5])
    baseline = filters.baseline
    row, banded = np.empty(table.shape[1]), np.empty(table.shape[1])
    for i in range(len(frame)):
        slot = (position + i) % len(earlier)
        for column in range(columns):
            row[column] = frame[i, column]
        for loop in range(columns - width):
            row[columns + loop], earlier[slot, loop] = earlier[slot, loop], row[width + loop]
        _follow_baseline(row, gains[0], filters)
        _band_pass(row, gains[1], gains[2], filters, banded)
        has_signal = False
        for regressor in range(len(weights)):
            value = row[width + regressor] - baseline[width + regressor]
            if abs(value) > 0:  # neither missing nor flat
                has_signal = True
                for channel in range(width):
                    eeg[i, channel] -= weights[regressor, channel] * value
        if not has_signal:
            for channel in range(width):
                eeg[i, channel] = np.nan
        elif (position + i) % stride == 0:
            _accumulate(banded, weights, limit, products)
        learnt += has_signal
    return eeg, learnt


@subkernel
def _follow_baseline(row: Floats, least_gain: float, filters: _Filters) -> None:
    """Advance each baseline by a sample. After a NaN, all of a column's filters start again."""
    baseline, slow, slower, smooth, smoother, samples = filters
    for c in range(len(row)):
        if np.isnan(baseline[c]):
            baseline[c] = slow[c] = row[c]
            slower[c] = smooth[c] = smoother[c] = samples[c] = 0
    for c in range(len(row)):
        samples[c] += 1
        baseline[c] += max(least_gain, 1 / samples[c]) * (row[c] - baseline[c])


@subkernel
def _band_pass(
    row: Floats, slow_gain: float, smooth_gain: float, filters: _Filters, banded: Floats
) -> None:
    """Advance each band-pass by a sample, in loops that are small enough to be vectorised."""
    _, slow, slower, smooth, smoother, _ = filters
    for c in range(len(row)):
        slow[c] += slow_gain * (row[c] - slow[c])
        value = row[c] - slow[c]
        slower[c] += slow_gain * (value - slower[c])
        banded[c] = value - slower[c]
    for c in range(len(row)):
        smooth[c] += smooth_gain * (banded[c] - smooth[c])
        smoother[c] += smooth_gain * (smooth[c] - smoother[c])
        banded[c] = smoother[c]


@subkernel
def _accumulate(banded: Floats, weights: Floats, limit: float, products: Floats) -> None:
    regressors, width = weights.shape
    for column in range(width, len(banded)):
        if np.isnan(banded[column]):
            banded[column] = 0
    for channel in range(width):
        predicted = 0.0
        for regressor in range(regressors):
            predicted += weights[regressor, channel] * banded[width + regressor]
        error = banded[channel] - predicted
        banded[channel] = predicted + (min(max(error, -limit), limit) if error == error else 0)
    for regressor in range(regressors):
        for column in range(len(banded)):
            products[regressor, column] += banded[width + regressor] * banded[column]
