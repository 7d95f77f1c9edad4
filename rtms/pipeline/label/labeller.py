"""The step that turns checked EEG into labelled samples."""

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
from rtms.pipeline.step import Block, Step

_LEAD = round(0.2 * RATE)  # an artefact is noticed some time after it begins
_LONGEST_SETTLING_S = 1.9
_NO_SIGNAL = int(Reason.MISSING | Reason.SCANNER)
_SETTLING = int(Reason.SETTLING)
_LAST, _UNSETTLED, _OLDEST, _LOOKAHEAD, _SETTLING_ROWS = range(5)


class Rejection:
    """Gives the reasons of the samples ``delay`` earlier, which is as late as they can change."""

    def __init__(
        self, low_edge: float, lookahead: int, delay: int, edge: int | None = None
    ) -> None:
        settling = round(min(2 / low_edge, _LONGEST_SETTLING_S) * RATE)
        self._around_seam = (edge, edge) if edge else (lookahead, settling)
        self._recent = np.full(delay, Reason.MISSING, np.uint16)
        self._state = np.array([0, edge or settling, 0, lookahead, settling])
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
def _widen(reasons: Ints, samples: Records, recent: Ints, state: Ints) -> None:
    """``recent`` is a ring, in which a negative index reads back from its end."""
    for i in range(len(reasons)):
        now, reason = state[_OLDEST], reasons[i]
        begun = reason & ~state[_LAST]
        state[_LAST] = reason
        if begun & _NO_SIGNAL:
            for row in range(now - state[_LOOKAHEAD], now):
                recent[row] |= _SETTLING
        elif begun:
            for row in range(now - min(state[_LOOKAHEAD], _LEAD), now):
                recent[row] |= begun
        if reason & _NO_SIGNAL:
            state[_UNSETTLED] = state[_SETTLING_ROWS]
        elif state[_UNSETTLED]:
            state[_UNSETTLED] -= 1
            reason |= _SETTLING
        samples[i]["reason"], recent[now] = recent[now], reason
        state[_OLDEST] = now + 1 if now + 1 < len(recent) else 0


class Labeller(Step):
    """Band-pass → average reference → GFP and peaks → backfit → labelling rule.

    Samples come out in order from the first, ``delay`` samples after they went in. With an
    ``edge``, the signal comes filtered, and only that many rows beside a seam are unlabelled.
    """

    def __init__(self, maps: Floats, settings: Settings, edge: int | None = None) -> None:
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
        self._recent_eeg = np.zeros((self.delay, channels), np.float32)
        self._recent_filtered = np.zeros((self.delay - lookahead, channels), np.float32)
        self._last_signal: Floats = np.zeros((1, channels), np.float32)
        self._priming = self.delay
        self.delay_s = self.delay / RATE

    def process(self, block: Block) -> Block:
        for marker in block.markers:
            self._rejection.add_marker(marker)
        if not (count := len(block.eeg)):
            labelled = Block(block.eeg, markers=block.markers)
            labelled.ahead = block
            return labelled
        self._last_signal = block.signal
        filtered = self._filter(block.signal)
        samples = np.empty(count, SAMPLE)
        correlations = np.empty((count, self._classes), np.float32)
        self._rejection.process(block.reasons, samples)
        if block.changes:
            self._backfit_in_parts(block, filtered, samples, correlations)
        else:
            self._backfitter.process(filtered, samples, correlations)
        for rule in self._rules:
            samples, correlations = rule.process(samples, correlations)
        eeg = np.empty(filtered.shape, np.float32)
        _hold_back(block.eeg, eeg, filtered, self._recent_eeg, self._recent_filtered, self._rows)
        self._rows += count
        labelled = Block(eeg, markers=block.markers)
        labelled.samples, labelled.correlations = samples, correlations
        labelled.filtered, labelled.ahead = filtered, block
        if self._priming:  # these rows are from before the first sample
            labelled.cut(slice(self._priming, None))
            self._priming -= min(self._priming, count)
        return labelled

    def flush(self) -> Block:
        """Give the last rows. Their look-ahead is missing, so they are unlabelled."""
        signal = np.tile(self._last_signal[-1], (self.delay, 1))
        padding = Block(signal, np.full(self.delay, Reason.MISSING, np.uint16))
        if self._edge:  # a filtered signal needs no look-ahead, and so ends as at a seam
            self._rejection.add_marker(Marker(self._rows / RATE, "boundary"))
            padding.reasons[:] = 0
        padding.signal = signal
        labelled = self.process(padding)
        labelled.ahead = None
        return labelled

    def _backfit_in_parts(self, block: Block, *arrays: Floats | Records) -> None:
        """Fit up to each row at which a channel is left out or taken back."""
        start = 0
        for row, channel, fault in sorted(block.changes, key=lambda change: change.row):
            self._backfitter.process(*(each[start:row] for each in arrays))
            self._backfitter.use(channel, fault is None)
            start = row
        self._backfitter.process(*(each[start:] for each in arrays))


@kernel
def _hold_back(
    eeg: Floats, late_eeg: Floats, filtered: Floats, recent_eeg: Floats, recent_filtered: Floats,
    first_row: int,
) -> None:  # fmt: skip
    """Delay both signals by the length of their rings; ``filtered`` in place."""
    for i in range(len(eeg)):
        slot = (first_row + i) % len(recent_eeg)
        for c in range(eeg.shape[1]):
            late_eeg[i, c], recent_eeg[slot, c] = recent_eeg[slot, c], eeg[i, c]
        slot = (first_row + i) % len(recent_filtered)
        for c in range(eeg.shape[1]):
            filtered[i, c], recent_filtered[slot, c] = recent_filtered[slot, c], filtered[i, c]
