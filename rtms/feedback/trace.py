"""The trained metric as it is fed back: paused around artefacts, and smoothed."""

import math
from collections import deque

import numpy as np

from rtms.base.arrays import Ints, Records
from rtms.base.jit import kernel
from rtms.base.limits import RATE
from rtms.base.update import Reason
from rtms.stages.schedule import samples_before

SPOILING = int(~Reason.UNCERTAIN)
"""A sample that the labelling rule leaves open is still good EEG."""


class Trace:
    """Baseline and training both pass through this, so that like is ranked against like.

    A row is paused while its window holds a single flagged sample. Leaving those samples out is
    not enough: an artefact begins before it is noticed, and it chooses which samples remain.
    """

    def __init__(self, window_s: float, smoothing_s: float) -> None:
        self._window = round(window_s * RATE)
        self._smoothing_s = smoothing_s
        self._rows = 0
        self._spoilt: deque[list[int]] = deque([[-1, 0]])  # no window may start before the run
        self._time, self._value = 0.0, math.nan

    def watch(self, samples: Records) -> None:
        """Note the flagged stretches among the next samples."""
        for start, stop in _flagged(samples, self._rows).tolist():
            if self._spoilt and self._spoilt[-1][1] == start:
                self._spoilt[-1][1] = stop
            else:
                self._spoilt.append([start, stop])
        self._rows += len(samples)

    def next(self, time: float, metric: float) -> float:
        """Take the next row's metric. The smoothing starts anew after a pause, which is NaN."""
        if not (self._is_clean(samples_before(time)) and math.isfinite(metric)):
            self._value = math.nan
        elif math.isnan(self._value) or not self._smoothing_s:
            self._value = metric
        else:
            weight = 1 - math.exp((self._time - time) / self._smoothing_s)
            self._value += weight * (metric - self._value)
        self._time = time
        return self._value

    def _is_clean(self, end: int) -> bool:
        while self._spoilt and self._spoilt[0][1] <= end - self._window:
            self._spoilt.popleft()
        return not self._spoilt or self._spoilt[0][0] >= end


@kernel
def _flagged(samples: Records, first_row: int) -> Ints:
    """Return the start and stop of each flagged stretch."""
    spans, count = np.empty((len(samples) // 2 + 1, 2), np.int64), 0
    for i in range(len(samples)):
        if samples[i]["reason"] & SPOILING:
            if not count or spans[count - 1, 1] != first_row + i:
                spans[count, 0] = first_row + i
                count += 1
            spans[count - 1, 1] = first_row + i + 1
    return spans[:count]
