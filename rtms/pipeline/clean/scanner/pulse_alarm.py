"""Leaves EEG unlabelled while a heartbeat dominates it, under any preset and after any filter.

The pulse artefact has a smooth field and the size of slow waves, so only its repeating shape tells
it from EEG. Every run pays for this test. The search for beats is therefore made only where a few
channels are large at about 3–8 Hz, and seldom again unless they have grown.
"""

from typing import Any

import numpy as np

from rtms.core import limits
from rtms.core.arrays import Floats, Ints, Records, Ring
from rtms.core.jit import kernel
from rtms.core.limits import RATE
from rtms.core.update import Event, Reason
from rtms.pipeline.clean.scanner.heartbeats import SLOW_RATE, STRIDE, covariances, find_beats
from rtms.pipeline.plan import Plan
from rtms.pipeline.step import CleanRows, EventQueue, Step

_CHANNELS = 12
_PART_S, _PARTS = 2, 4  # the test is made after each part, on the last few
_PART = round(_PART_S * RATE)
_SLOW_PART = _PART // STRIDE
_KEPT = (_PARTS + 1) * _SLOW_PART
_HIGH_PASS = -np.expm1(-2 * np.pi * 2.0 / SLOW_RATE)
_LAG = SLOW_RATE // 10  # a change over this time is blind to alpha

_LEAST_UV = 12.0
_GROWTH, _PATIENCE = 1.3, 15  # either this rise or so many parts bring a new search
_CLEAR, _LIKELY = (0.4, 0.55), (0.25, 0.35)  # the clarity of the beats, and their share of power
# One to three channels may show an ordinary ECG, and their slow waves repeat more often by chance.
_LEAST_UV_OF_FEW, _CLEAR_IN_FEW = 27.0, (0.5, 0.6)
_SCANNER = int(Reason.SCANNER)

_CHANNEL = np.dtype([("column", "i8"), ("sum", "f8"), ("slow", "f8"), ("slower", "f8")])


class PulseAlarm(Step):
    """Gives ``Reason.SCANNER`` from the test that finds a heartbeat to the one that does not."""

    def __init__(self, plan: Plan, events: EventQueue) -> None:
        self._events, self._settings, width = events, plan.settings, len(plan.layout.names)
        self._has_field = width >= limits.MIN_CHANNELS
        self._channels = np.zeros(min(width, _CHANNELS), _CHANNEL)
        self._channels["column"] = np.linspace(0, width - 1, len(self._channels)).round()
        self._channels["slow"] = np.nan
        self._recent = Ring(_KEPT, (len(self._channels) + 1,), float)
        self._sizes = [0.0] * _PARTS
        self._harmless_uv, self._waited = 0.0, 0
        self._found_for = self._missed_for = 0  # in parts
        self._has_warned = False

    def process(self, rows: CleanRows) -> CleanRows:
        first, end, start = rows.first, rows.end, 0
        recent = self._recent.reserve(end // STRIDE - first // STRIDE)
        _collect(rows.eeg, rows.reasons, first, self._has_field, self._channels, recent)
        if parts := end // _PART - first // _PART:
            stop = _KEPT - first % _PART // STRIDE
            changes = recent[stop : stop + parts * _SLOW_PART, -1].reshape(parts, -1)
            for part, size in enumerate(np.sqrt(np.sort(changes)[:, _SLOW_PART // 2]).tolist(), 1):
                row, stop = (first // _PART + part) * _PART, stop + _SLOW_PART
                if self._found_for:
                    rows.reasons[start : row - first] |= _SCANNER
                self._test(row, size, recent[stop - _PARTS * _SLOW_PART : stop])
                start = row - first
        if self._found_for:
            rows.reasons[start:] |= _SCANNER
        return rows

    def status(self) -> dict[str, Any]:
        state = {"text": "a heartbeat hides the EEG", "level": "warning"}
        return {"indicator:heartbeat": state} if self._found_for else {}

    def _test(self, row: int, size: float, recent: Floats) -> None:
        self._sizes = [*self._sizes[1:], size]
        if not size:  # a gap or gradients say nothing about the heartbeat
            return
        self._waited += 1
        least, clear = (_LEAST_UV, _CLEAR) if self._has_field else (_LEAST_UV_OF_FEW, _CLEAR_IN_FEW)
        if self._found_for:
            least = max(least, max(self._sizes)) / 2
        elif self._waited < _PATIENCE:
            least = max(least, _GROWTH * self._harmless_uv)
        if (size if self._found_for else min(self._sizes[1:])) < least:
            self._found_for = 0
            return
        evidence = self._beats(recent[:, :-1].copy())
        is_likely = (evidence >= _LIKELY).all()
        self._harmless_uv, self._waited = 0.0 if is_likely else min(self._sizes), 0
        self._missed_for = 0 if is_likely else self._missed_for + 1
        # An uneven heart, or a movement, can hide the beats from one or two tests.
        is_found = self._missed_for < 3 if self._found_for else (evidence >= clear).all()
        self._found_for = self._found_for + 1 if is_found else 0
        # A filter that has just learnt the artefact ends the alarm within a part or two.
        if self._found_for > (2 if self._settings.removes_pulse else 0) and not self._has_warned:
            self._has_warned = True
            message = (
                "The EEG is hidden by an artefact that repeats like a heartbeat, as it does in an "
                f"MR scanner, so it has no labels and no stage. {self._remedy()}"
            )
            self._events.add(Event(row / RATE, 0.0, message, "warning"))

    @staticmethod
    def _beats(rows: Floats) -> Floats:
        """Return the clarity of the beats in these rows, and the share of power that they hold."""
        rows = rows[rows.any(axis=1).argmax() :]  # the run may be younger than the ring
        if not len((beats := find_beats(rows)).starts):
            return np.zeros(2)
        locked, whole = covariances(beats.cycles(rows))
        return np.array([beats.clarity, locked.trace() / whole.trace()])

    def _remedy(self) -> str:
        if not self._has_field:
            return f"Removing it takes at least {limits.MIN_CHANNELS} scalp channels."
        if self._settings.removes_pulse:
            return "Check that the head and the cables lie still."
        if self._settings.no_pulse:
            return "Leave out --no-pulse."
        return "In a scanner, add --pulse. Elsewhere, check the electrodes and the cables."


@kernel
def _collect(
    eeg: Floats, reasons: Ints, first: int, has_field: bool, channels: Records, recent: Floats
) -> None:
    """Add rows at 50 Hz and above 2 Hz to ``recent``. What is unknown is kept as zero.

    The last column gets the mean square of each row's change.
    """
    at = _KEPT
    for i in range(len(eeg)):
        for c in range(len(channels)):
            channels[c].sum += np.nan if reasons[i] & _SCANNER else eeg[i, channels[c].column]
        if (first + i + 1) % STRIDE:
            continue
        total, known = 0.0, 0
        for c in range(len(channels)):
            channel = channels[c]
            value, channel.sum = channel.sum / STRIDE, 0.0
            if np.isnan(channel.slow):
                channel.slow, channel.slower = value, 0.0
            value -= channel.slow
            channel.slow += _HIGH_PASS * value
            value -= channel.slower
            channel.slower += _HIGH_PASS * value
            recent[at, c] = value
            if not np.isnan(value):
                total, known = total + value, known + 1
        recent[at, -1] = 0.0
        for c in range(len(channels)):
            value = recent[at, c] - (total / known if has_field else 0.0)
            recent[at, c] = 0.0 if np.isnan(value) else value
            recent[at, -1] += (recent[at, c] - recent[at - _LAG, c]) ** 2 / max(known, 1)
        at += 1
