"""Whether the template still fits, and whether the amplifier could take the artefact at all."""

import math

import numpy as np

from rtms.base.arrays import Floats
from rtms.scanner.slew import slew, slew_span

_LEAST_MISFIT_UV = 40.0
_FIRST_RESIDUE, _LEAST_MISFIT, _MOST_MISFIT = 0.1, 0.025, 0.25  # of the peak slew
_TIMES_USUAL = 2.5
_RISE = 1.02  # a block; any faster, and a movement would raise its own limit
_FADING_VOLUMES = 2
_TIES = 8


class FitTest:
    """Compares the slew that is left in a block with what is usual in this scan.

    It is made from one raw volume, whose first ``width`` columns are EEG.

    Attributes
    ----------
    peak : float
        The artefact's slew, in µV.
    clipped : int
        The number of channels that dwell on exactly their highest or lowest value.
    """

    def __init__(self, volume: Floats, width: int, rate: float) -> None:
        self._width, self._period = width, len(volume)
        self._span = max(2, slew_span(rate))  # blind to Nyquist, where no interpolation works
        self.peak = slew(volume.astype(float), width, self._span)
        self._usual = _FIRST_RESIDUE * self.peak
        eeg = volume[:, :width]
        ties = np.maximum(*((eeg == edge).sum(axis=0) for edge in (eeg.min(0), eeg.max(0))))
        self.clipped = int(np.count_nonzero((ties >= _TIES) & (ties < len(eeg))))

    def is_loud(self, artefact: Floats) -> bool:
        return slew(artefact, self._width, self._span) > self.peak / 4

    def passes(self, residue: Floats, learns: bool) -> bool:
        left = slew(residue, self._width, self._span)
        allowed = max(_TIMES_USUAL * self._usual, _LEAST_MISFIT * self.peak)
        if left > max(min(allowed, _MOST_MISFIT * self.peak), _LEAST_MISFIT_UV):
            return False
        if learns:
            fading = math.exp(-len(residue) / (_FADING_VOLUMES * self._period))
            self._usual = max(fading * self._usual, min(left, _RISE * self._usual))
        return True
