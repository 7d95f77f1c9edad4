"""How many classes? Criteria that weigh what each further map explains."""

from collections.abc import Sequence

import numpy as np

from rtms.base.arrays import Floats

CLEAR_ELBOW = 2.0
"""Krzanowski and Lai's criterion where the next map brings half of what the last one did."""


def cross_validation(gev: float, count: int, channels: int) -> float:
    """Return Pascual-Marqui's criterion as a share of the variance; the lowest is best.

    It is NaN once the maps have used up the channels' degrees of freedom.
    """
    freedom = channels - 1
    return (1 - gev) * (freedom / (freedom - count)) ** 2 if count < freedom else float("nan")


def krzanowski_lai(gevs: Sequence[float] | Floats, count: int, channels: float) -> float:
    """Return Krzanowski and Lai's criterion; the highest is best.

    ``gevs`` are those of ``count`` − 1, ``count`` and ``count`` + 1 maps. The criterion is the
    fall in dispersion that the last map brought ÷ the fall that the next one brings.
    """
    dispersion = (1 - np.asarray(gevs)) * np.arange(count - 1, count + 2) ** (2 / channels)
    last, following = -np.diff(dispersion)
    return float(max(last, 0) / max(abs(following), 1e-9))
