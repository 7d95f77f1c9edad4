"""The step that turns checked EEG into labelled samples."""

from collections import deque

import numpy as np

from rtms.core.arrays import Delay, Floats, Ints, Records
from rtms.core.jit import kernel
from rtms.core.limits import RATE
from rtms.core.schedule import samples_before
from rtms.core.settings import Settings
from rtms.core.source import Marker, marks_bad, marks_seam
from rtms.core.update import SAMPLE, Reason
from rtms.pipeline.label.backfit import Backfitter
from rtms.pipeline.label.bandpass import BandPass
from rtms.pipeline.label.rules import rules_for
from rtms.pipeline.step import ChannelChange, CleanRows, LabelledRows, Step

_LEAD = round(0.2 * RATE)  # an artefact is noticed some time after it begins
_LONGEST_SETTLING_S = 1.9
_NO_SIGNAL = int(Reason.MISSING | Reason.SCANNER)
_SETTLING = int(Reason.SETTLING)
_STATE = np.dtype(
    [(name, "i8") for name in ("last", "unsettled", "oldest", "lookahead", "settling")]
)


class Rejection:
    """Gives the reasons of the samples ``delay`` earlier, which is as late as they can change."""

    def __init__(
        self, low_edge: float, lookahead: int, delay: int, edge: int | None = None
    ) -> None:
        settling = round(min(2 / low_edge, _LONGEST_SETTLING_S) * RATE)
        self._around_seam = (edge, edge) if edge else (lookahead, settling)
        self._recent = np.full(delay, Reason.MISSING, np.uint16)
        self._state = np.array([(0, edge or settling, 0, lookahead, settling)], _STATE)
        self._spans: list[tuple[int, int, int]] = []
        self._row = -delay

    def add_marker(self, marker: Marker) -> None:
        """Respect ``BAD_`` annotations, and the seams where recordings were joined."""
        start = samples_before(marker.time)
        if marks_seam(marker.name):
            if start > 0:
                before, after = self._around_seam
                self._spans.append((start - before, start + after, _SETTLING))
        elif marks_bad(marker.name):
            stop = max(start + 1, samples_before(marker.time + marker.duration))
            self._spans.append((start, stop, int(Reason.MARKED)))

    def process(self, reasons: Ints, samples: Records) -> None:
        """Take the newest reasons, and give as many late samples theirs."""
        _widen(reasons, samples, self._recent, self._state)
        self._row += len(reasons)
        if self._spans:
            first = self._row - len(reasons)
            for start, stop, reason in self._spans:
                samples["reason"][max(start - first, 0) : max(stop - first, 0)] |= reason
            self._spans = [span for span in self._spans if span[1] > self._row]


@kernel
def _widen(reasons: Ints, samples: Records, recent: Ints, states: Records) -> None:
    """``recent`` is a ring, in which a negative index reads back from its end."""
    state = states[0]
    for i in range(len(reasons)):
        now, reason = state.oldest, reasons[i]
        begun = reason & ~state.last
        state.last = reason
        if begun & _NO_SIGNAL:
            for row in range(now - state.lookahead, now):
                recent[row] |= _SETTLING
        elif begun:
            for row in range(now - min(state.lookahead, _LEAD), now):
                recent[row] |= begun
        if reason & _NO_SIGNAL:
            state.unsettled = state.settling
        elif state.unsettled:
            state.unsettled -= 1
            reason |= _SETTLING
        samples[i]["reason"], recent[now] = recent[now], reason
        state.oldest = now + 1 if now + 1 < len(recent) else 0


class Labeller(Step):
    """Band-pass → average reference → GFP and peaks → backfit → labelling rule.

    Samples come out in order from the first, ``delay`` samples after they went in. With an
    ``edge``, the signal comes filtered, and only that many rows beside a seam are unlabelled.
    """

    def __init__(
        self, maps: Floats, others: int, settings: Settings, edge: int | None = None
    ) -> None:
        classes, channels = maps.shape
        lookahead = round(settings.lookahead * RATE / 1000)
        self._filter = (
            Delay(lookahead, (channels,), np.float32).process
            if edge
            else BandPass(channels, settings.band, lookahead).process
        )
        self._edge, self._rows = edge, 0
        self._backfitter, self._classes = Backfitter(maps, first_row=-lookahead), classes
        rejection_delay = lookahead + Backfitter.delay
        self._rejection = Rejection(settings.band[0], lookahead, rejection_delay, edge)
        self._rules = rules_for(settings, classes)
        self.delay = rejection_delay + sum(rule.delay for rule in self._rules)
        self._eeg = Delay(self.delay, (channels,), np.float32)
        self._filtered = Delay(self.delay - lookahead, (channels,), np.float32)
        self._others = Delay(self.delay, (others,), float).process if others else None
        self._last_signal: Floats = np.zeros((1, channels), np.float32)
        self._other_channels, self._changes = others, deque[ChannelChange]()
        self.delay_s = self.delay / RATE

    def process(self, rows: CleanRows) -> LabelledRows:
        for marker in rows.marks.markers:
            self._rejection.add_marker(marker)
        self._changes += rows.marks.changes
        count, others, first = len(rows.eeg), rows.others, rows.first - self.delay
        samples = np.empty(count, SAMPLE)
        correlations = np.empty((count, self._classes), np.float32)
        if count:
            self._last_signal, self._rows = rows.signal, rows.end
        filtered = self._filter(rows.signal)
        self._rejection.process(rows.reasons, samples)
        self._backfit(rows.first, filtered, samples, correlations)
        for rule in self._rules:
            samples, correlations = rule.process(samples, correlations)
        eeg, filtered = self._eeg.process(rows.eeg), self._filtered.process(filtered)
        others = self._others(others) if self._others else others
        labelled = LabelledRows(
            first, samples, correlations, eeg, filtered, others, rows.marks, rows
        )
        if first < 0:  # these rows are from before the first sample
            labelled.cut(slice(-first, None))
            labelled.first = 0
        return labelled

    def flush(self) -> LabelledRows:
        """Give the last rows. Their look-ahead is missing, so they are unlabelled."""
        signal = np.tile(self._last_signal[-1], (self.delay, 1))
        reasons = np.full(self.delay, Reason.MISSING, np.uint16)
        if self._edge:  # a filtered signal needs no look-ahead, and so ends as at a seam
            self._rejection.add_marker(Marker(self._rows / RATE, "boundary"))
            reasons[:] = 0
        others = np.zeros((self.delay, self._other_channels))
        labelled = self.process(CleanRows(self._rows, signal, signal, others, reasons))
        labelled.origin = None
        return labelled

    def _backfit(self, first: int, *arrays: Floats | Records) -> None:
        """Fit up to each row at which a channel is left out or taken back, and then the rest."""
        while self._changes and self._changes[0].row < self._rows:
            row, channel, fault = self._changes.popleft()
            self._backfitter.process(*(each[: row - first] for each in arrays))
            self._backfitter.use(channel, fault is None)
            first, arrays = row, tuple(each[row - first :] for each in arrays)
        self._backfitter.process(*arrays)
