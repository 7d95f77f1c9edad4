"""Average reference, global field power, and each sample's correlation with each map."""

import math

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.jit import summing_kernel


class Backfitter:
    """Fits the maps over the channels that are in use."""

    def __init__(self, maps: Floats) -> None:
        self._all_maps = maps
        self._in_use = np.ones(maps.shape[1])
        self._maps = np.ascontiguousarray(maps, dtype=float)

    def use(self, channel: int, in_use: bool) -> None:
        """Leave a channel out or take it back, and project the maps onto those that remain."""
        self._in_use[channel] = in_use
        with np.errstate(invalid="ignore", divide="ignore"):  # no channel may be left
            means = (self._all_maps * self._in_use).sum(axis=1) / self._in_use.sum()
            maps = (self._all_maps - means[:, None]) * self._in_use
            self._maps = np.ascontiguousarray(maps / np.linalg.norm(maps, axis=1, keepdims=True))

    def process(self, filtered: Floats) -> tuple[Floats, Floats]:
        """Re-reference in place; return the GFP and the absolute correlations."""
        gfp = np.empty(len(filtered), np.float32)
        correlations = np.empty((len(filtered), len(self._maps)), np.float32)
        _fit(filtered, self._maps, self._in_use, gfp, correlations)
        return gfp, correlations


@summing_kernel
def _fit(filtered: Floats, maps: Floats, in_use: Floats, gfp: Floats, correlations: Floats) -> None:
    count, width = filtered.shape
    field = np.empty(width)
    used = in_use.sum()
    for i in range(count):
        total = power = 0.0
        for channel in range(width):
            total += filtered[i, channel] * in_use[channel]
        mean = total / used
        for channel in range(width):
            field[channel] = (filtered[i, channel] - mean) * in_use[channel]
            power += field[channel] ** 2
        for channel in range(width):
            filtered[i, channel] = field[channel] if in_use[channel] else math.nan
        gfp[i] = math.sqrt(power / used)
        scale = 1 / math.sqrt(power)
        for label in range(len(maps)):
            projection = 0.0
            for channel in range(width):
                projection += maps[label, channel] * field[channel]
            correlations[i, label] = abs(projection) * scale
