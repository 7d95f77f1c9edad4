"""From checked EEG to labelled samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtms.base.arrays import Floats, Ints, Records
from rtms.base.limits import RATE
from rtms.base.source import Marker
from rtms.base.update import Reason
from rtms.settings import Settings
from rtms.stages.backfit import Backfitter
from rtms.stages.bandpass import BandPass
from rtms.stages.peaks import PeakDetector
from rtms.stages.rejection import Rejection
from rtms.stages.ring import Ring
from rtms.stages.rules import rules_for


class Checked(NamedTuple):
    """EEG at 250 Hz after the signal-quality stage."""

    eeg: Floats
    """As it is stored, NaN where it is missing or left out."""
    signal: Floats
    """The same, bridged so that it is safe to filter."""
    changes: Sequence[tuple[int, int, str | None]]
    """Row, channel and fault of each channel that is left out; no fault takes it back."""
    reasons: Ints


class Labelled(NamedTuple):
    """The same rows of each, as in `Update`."""

    samples: Records
    correlations: Floats
    eeg: Floats
    filtered: Floats

    def cut(self, rows: slice) -> "Labelled":
        return Labelled(*(array[rows] for array in self))


class Labeller:
    """Band-pass → average reference → GFP and peaks → backfit → labelling rule.

    Samples come out in order from the first, ``delay`` samples after they went in.
    """

    def __init__(self, maps: Floats, settings: Settings) -> None:
        classes, channels = maps.shape
        lookahead = round(settings.lookahead * RATE / 1000)
        self._bandpass = BandPass(channels, settings.band, lookahead)
        self._backfitter = Backfitter(maps)
        self._peaks = PeakDetector(classes, first_row=-lookahead)
        self._rejection = Rejection(settings.band[0], lookahead, lookahead + self._peaks.delay)
        self._rules = rules_for(settings, classes)
        self.delay = lookahead + self._peaks.delay + sum(rule.delay for rule in self._rules)
        self._eeg = Ring(self.delay, (channels,), np.float32)
        self._filtered = Ring(self.delay - lookahead, (channels,), np.float32)
        self._last_signal: Floats = np.zeros(channels, np.float32)
        self._priming = self.delay

    def add_marker(self, marker: Marker) -> None:
        self._rejection.add_marker(marker)

    def process(self, checked: Checked) -> Labelled:
        if len(checked.signal):
            self._last_signal = checked.signal[-1]
        filtered = self._bandpass.process(checked.signal)
        gfp, correlations = self._backfit(filtered, checked.changes)
        reasons = self._rejection.process(checked.reasons)
        samples, correlations = self._peaks.process(gfp, correlations, reasons)
        for rule in self._rules:
            samples, correlations = rule.process(samples, correlations)
        eeg, filtered = self._eeg.delay(checked.eeg), self._filtered.delay(filtered)
        labelled = Labelled(samples, correlations, eeg, filtered)
        if self._priming:  # these rows are from before the first sample
            labelled = labelled.cut(slice(self._priming, None))
            self._priming -= min(self._priming, len(samples))
        return labelled

    def finish(self) -> Labelled:
        """Give the last rows. Their look-ahead is missing, so they are unlabelled."""
        signal = np.tile(self._last_signal, (self.delay, 1))
        return self.process(Checked(signal, signal, (), np.full(self.delay, Reason.MISSING, "u2")))

    def _backfit(
        self, filtered: Floats, changes: Sequence[tuple[int, int, str | None]]
    ) -> tuple[Floats, Floats]:
        if not changes:
            return self._backfitter.process(filtered)
        parts, start = [], 0
        for row, channel, fault in sorted(changes, key=lambda change: change[0]):
            parts.append(self._backfitter.process(filtered[start:row]))
            self._backfitter.use(channel, fault is None)
            start = row
        parts.append(self._backfitter.process(filtered[start:]))
        gfp, correlations = zip(*parts, strict=True)
        return np.concatenate(gfp), np.concatenate(correlations)
