"""Detrended fluctuation analysis, after Peng et al. (1994)."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from rtms.base.arrays import Bools, Floats, Ints
from rtms.base.jit import kernel
from rtms.sequence.labels import as_count, as_labels, as_signal, classes_in, epochs

_FEWEST_WINDOWS = 4
_FEWEST_SCALES = 4


def dfa(labels: ArrayLike, scales: Iterable[int] | None = None) -> float:
    """Return the scaling exponent of the random walks that the labels drive.

    A walk steps up in half of the classes and down in the rest. The squared fluctuation is averaged
    over all such splits, which comes to summing it over the classes one at a time.

    Parameters
    ----------
    labels : array of int, shape (n,)
    scales : list of int, optional
        Window lengths; by default 16 from 50 to 2500, which is 0.2 to 10 s in clock mode. One that
        fits fewer than four times is left out.

    Returns
    -------
    float
        0.5 without memory, towards 1 with long-range correlation; NaN with under four scales.
    """
    labels = as_labels(labels)
    signals = ((labels == label).astype(float) for label in range(classes_in(labels)))
    return _exponent(signals, labels >= 0, _scales(scales, 50, 2500))


def signal_dfa(signal: ArrayLike, scales: Iterable[int] | None = None) -> float:
    """Return the scaling exponent of a real-valued signal, in which NaN marks a gap.

    As `dfa`, with 16 scales from 10 to 750 samples by default. White noise gives 0.5, pink noise 1
    and a random walk 1.5.
    """
    signal = as_signal(signal)
    return _exponent([signal], np.isfinite(signal), _scales(scales, 10, 750))


def _scales(given: Iterable[int] | None, shortest: int, longest: int) -> list[int]:
    scales = np.geomspace(shortest, longest, 16).round() if given is None else given
    return sorted({as_count(scale, "A scale", low=3) for scale in scales})


def _exponent(signals: Iterable[Floats], known: Bools, scales: list[int]) -> float:
    windows = {scale: epochs(known, scale)[:, 0].copy() for scale in scales}
    windows = {scale: starts for scale, starts in windows.items() if len(starts) >= _FEWEST_WINDOWS}
    variances = np.zeros(len(windows))
    for signal in signals:
        variances += [_variance(signal, starts, scale) for scale, starts in windows.items()]
    if len(windows) < _FEWEST_SCALES or not np.all(variances > 0):
        return np.nan
    return float(np.polyfit(np.log(list(windows)), np.log(variances) / 2, 1)[0])


@kernel
def _variance(signal: Floats, starts: Ints, scale: int) -> float:
    """Return the mean squared distance of the signal's running sum from each window's line."""
    centre, spread, residual = (scale - 1) / 2, scale * (scale**2 - 1) / 12, 0.0
    for start in starts:
        walk = total = moment = squares = 0.0
        for index in range(scale):
            walk += signal[start + index] - signal[start]  # an offset only tilts the line
            total += walk
            moment += walk * (index - centre)
            squares += walk * walk
        residual += squares - total**2 / scale - moment**2 / spread
    return residual / (scale * len(starts))
