"""Widens what was found wrong with the signal to the samples that the filter spreads it over."""

import numpy as np

from rtms.base.arrays import Ints
from rtms.base.jit import kernel
from rtms.base.limits import RATE
from rtms.base.source import Marker, marks_bad, marks_seam
from rtms.base.update import Reason
from rtms.stages.ring import Ring
from rtms.stages.schedule import samples_before

_LEAD = round(0.2 * RATE)  # an artefact is noticed some time after it begins
_LONGEST_SETTLING_S = 1.9
_NO_SIGNAL = int(Reason.MISSING | Reason.SCANNER)
_SETTLING = int(Reason.SETTLING)
_LAST, _UNSETTLED = range(2)


class Rejection:
    """Gives the reasons of the samples ``delay`` earlier, which is as late as they can change."""

    def __init__(self, low_edge: float, lookahead: int, delay: int) -> None:
        self._lookahead = lookahead
        self._settling = round(min(2 / low_edge, _LONGEST_SETTLING_S) * RATE)
        self._recent = Ring(delay, (), np.uint16, fill=Reason.MISSING)
        self._state = np.array([0, self._settling])
        self._spans: list[tuple[int, int, int]] = []
        self._row = -delay

    def add_marker(self, marker: Marker) -> None:
        """Respect ``BAD_`` annotations, and the seams where recordings were joined."""
        start = samples_before(marker.time)
        if marks_seam(marker.name):
            if start > 0:
                self._spans.append((start - self._lookahead, start + self._settling, _SETTLING))
        elif marks_bad(marker.name):
            stop = max(start + 1, samples_before(marker.time + marker.duration))
            self._spans.append((start, stop, int(Reason.MARKED)))

    def process(self, reasons: Ints) -> Ints:
        recent = self._recent.reserve(len(reasons))
        _widen(reasons, recent, self._state, self._lookahead, self._settling)
        widened = recent[: len(reasons)].copy()
        first, self._row = self._row, self._row + len(reasons)
        if self._spans:
            for start, stop, reason in self._spans:
                widened[max(start - first, 0) : max(stop - first, 0)] |= reason
            self._spans = [span for span in self._spans if span[1] > self._row]
        return widened


@kernel
def _widen(reasons: Ints, recent: Ints, state: Ints, lookahead: int, settling: int) -> None:
    delay = len(recent) - len(reasons)
    for i in range(len(reasons)):
        now, reason = delay + i, reasons[i]
        begun = reason & ~state[_LAST]
        state[_LAST] = reason
        if begun & _NO_SIGNAL:
            for row in range(now - lookahead, now):
                recent[row] |= _SETTLING
        elif begun:
            for row in range(now - min(lookahead, _LEAD), now):
                recent[row] |= begun
        if reason & _NO_SIGNAL:
            state[_UNSETTLED] = settling
        elif state[_UNSETTLED]:
            state[_UNSETTLED] -= 1
            reason |= _SETTLING
        recent[now] = reason
