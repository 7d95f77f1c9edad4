"""GFP peaks, and the first label of each sample."""

import math

import numpy as np

from rtms.base.arrays import Floats, Ints, Records
from rtms.base.jit import kernel
from rtms.base.limits import RATE
from rtms.base.update import SAMPLE, UNLABELLED, Reason
from rtms.stages.ring import Ring

_MISSING = int(Reason.MISSING)
_NO_FIELD = int(Reason.MISSING | Reason.SCANNER)


class PeakDetector:
    """Marks strict local maxima of the GFP, one sample late, and gives each its best map."""

    delay = 1

    def __init__(self, classes: int, first_row: int) -> None:
        self._gfp = Ring(2, (), np.float32, fill=np.nan)
        self._correlations = Ring(1, (classes,), np.float32, fill=np.nan)
        self._row = first_row - self.delay

    def process(self, gfp: Floats, correlations: Floats, reasons: Ints) -> tuple[Records, Floats]:
        """Return samples and their correlations. ``reasons`` are already one sample late."""
        samples = np.empty(len(gfp), SAMPLE)
        correlations = self._correlations.delay(correlations)
        _describe(samples, self._row, self._gfp.push(gfp), correlations, reasons)
        self._row += len(gfp)
        return samples, correlations


@kernel
def _describe(samples: Records, row: int, gfp: Floats, correlations: Floats, reasons: Ints) -> None:
    for i in range(len(samples)):
        sample, reason = samples[i], reasons[i]
        best = 0
        for label in range(1, correlations.shape[1]):
            if correlations[i, label] > correlations[i, best]:
                best = label
        if not reason and not math.isfinite(correlations[i, best]):  # every channel is the same
            reason = _MISSING
        if reason & _NO_FIELD:
            correlations[i] = math.nan
        sample["time"] = (row + i) / RATE
        sample["label"] = UNLABELLED if reason else best
        sample["gfp"] = math.nan if reason & _NO_FIELD else gfp[i + 1]
        sample["corr"] = math.nan if reason else correlations[i, best]
        sample["peak"] = not reason and gfp[i] < gfp[i + 1] > gfp[i + 2]
        sample["reason"] = reason
