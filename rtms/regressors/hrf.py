"""SPM's canonical haemodynamic response function (Friston et al. 1998)."""

import math

import numpy as np

from rtms.base.arrays import Floats

LENGTH_S = 32.0
_PEAK_SHAPE, _UNDERSHOOT_SHAPE, _UNDERSHOOT_RATIO = 6, 16, 1 / 6


def spm_hrf(dt: float) -> Floats:
    """Return the response at 0, ``dt``, 2 ``dt`` … 32 s, scaled to a sum of one."""
    times = np.arange(int(LENGTH_S / dt) + 1) * dt
    response = _gamma(times, _PEAK_SHAPE) - _UNDERSHOOT_RATIO * _gamma(times, _UNDERSHOOT_SHAPE)
    return response / response.sum()


def convolve(values: Floats, dt: float) -> Floats:
    """Convolve each column, sampled every ``dt`` seconds and zero before its start, with the HRF.

    The result has the shape of ``values``. A NaN spreads over the 32 s that follow it.
    """
    values, response = np.asarray(values, dtype=float), spm_hrf(dt)
    if values.size == 0:
        return values
    return np.apply_along_axis(np.convolve, 0, values, response)[: len(values)]


def _gamma(times: Floats, shape: int) -> Floats:
    return times ** (shape - 1) * np.exp(-times) / math.gamma(shape)
