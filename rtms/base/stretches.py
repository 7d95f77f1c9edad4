"""Unbroken runs of a condition."""

import numpy as np

from rtms.base.arrays import Bools, Ints


def stretches(flags: Bools) -> Ints:
    """Return the start and the stop of each run of true values, a row a run."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
