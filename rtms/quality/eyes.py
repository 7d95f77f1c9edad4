"""Where on the scalp a blink shows."""

import numpy as np

from rtms.base.arrays import Bools, Floats

_EYES = np.array([[-0.35, 0.9, -0.26], [0.35, 0.9, -0.26]])
_FALL_OFF = 0.5  # radians over which the field drops to 1/e
_AT_FP1 = 0.58  # radians from the nearer eye
_NEAR = 0.6  # of the field at Fp1

# A model of brain activity: smooth over the scalp, with local noise and an arbitrary reference
_SMOOTHNESS, _LOCAL_NOISE, _COMMON_MODE = 0.5, 0.1, 100.0


def blink_field(positions: Floats) -> Floats:
    """Return a blink's size at these points of the unit sphere; it is about 1 at Fp1."""
    angles = np.arccos(np.clip(positions @ _EYES.T, -1, 1)).min(axis=1)
    return np.exp((_AT_FP1 - angles) / _FALL_OFF)


def near_eyes(positions: Floats) -> Bools:
    """Say which electrodes see a blink as far larger than any brain wave."""
    return blink_field(positions) > _NEAR


def blink_filter(field: Floats, positions: Floats) -> Floats:
    """Return zero-sum weights that pass ``field`` at unit gain and the least brain activity.

    In effect they set Fp1 and Fp2 against their neighbours, where a K-complex is as large.
    """
    brain = np.exp((positions @ positions.T - 1) / _SMOOTHNESS)
    weights = np.linalg.solve(brain + _LOCAL_NOISE * np.eye(len(field)) + _COMMON_MODE, field)
    weights -= weights.mean()
    return weights / (weights @ field)
