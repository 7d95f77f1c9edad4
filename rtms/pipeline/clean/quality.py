"""The signal-quality step: bad samples and channels, the ICA, pulse and blinks, and artefacts."""

from typing import Any

import numpy as np

from rtms.core import limits
from rtms.core.arrays import Floats, Ints
from rtms.core.limits import RATE
from rtms.core.metrics import PULSE_RESIDUAL
from rtms.core.update import Event, Reason
from rtms.pipeline.clean.artefacts import ArtefactWatch, limits_for
from rtms.pipeline.clean.bad_channels import ChannelWatch
from rtms.pipeline.clean.bad_samples import DRIFTING, FAULT_WORDS, GOOD, NOISY, BadSampleHold
from rtms.pipeline.clean.blinks import BlinkCorrector
from rtms.pipeline.clean.features import TICK, Bands
from rtms.pipeline.clean.ica import IcaCleaner, ica_columns
from rtms.pipeline.clean.judge import FieldModel, Judge
from rtms.pipeline.clean.line import LineFilter
from rtms.pipeline.clean.scanner.pulse import PulseFilter
from rtms.pipeline.plan import Plan
from rtms.pipeline.step import ChannelChange, CleanRows, EventQueue, Step

_JUMP_UV = 1000.0
_JUMP_UV_UNREJECTED = 10_000.0
_LEAST_SHARE = 1 / 3  # of the channels


class SignalQuality(Step):
    """Judges EEG at 250 Hz, causally and without delay.

    Of the other channels, the ICA's come first. The pulse filter takes any that follow them.
    """

    def __init__(self, plan: Plan, events: EventQueue) -> None:
        layout, settings = plan.layout, plan.settings
        self._names, self._events = layout.names, events
        self._bad_channels: dict[str, str] = {}
        self._ica = IcaCleaner(plan) if plan.inputs.ica else None
        self.notes = self._ica.notes if self._ica else ()
        self._scalp, self._for_ica = len(layout.picks), len(ica_columns(plan))
        sensors = len(plan.others) - self._for_ica
        self._pulse = PulseFilter(plan, sensors, events) if PULSE_RESIDUAL in plan.metrics else None
        inputs = self._scalp + self._for_ica
        rejecting, low_hz = not settings.no_reject, settings.band[0]

        jump_uv = _JUMP_UV if rejecting else _JUMP_UV_UNREJECTED
        self._hold = BadSampleHold(inputs, jump_uv, keep_flat=not rejecting)
        self._bands = Bands(inputs)
        self._cleaned_bands = Bands(self._scalp)
        model = FieldModel(layout)
        has_line_filter = rejecting and model.limit < 1 and not self._pulse
        self._line = LineFilter(model, events) if has_line_filter else None
        self._judge = Judge(model, plan.rate, events) if rejecting else None
        # What the ICA or the pulse filter removes is no fault, so the verdict comes after them.
        # But they must be told of bad channels, and drift shows before them too.
        is_judged_late = rejecting and (self._ica or self._pulse)
        self._drift_judge = Judge(model, plan.rate, EventQueue()) if is_judged_late else None
        self._channels = ChannelWatch(
            layout.positions, self._for_ica, _filter_memory_s(low_hz), rejecting
        )
        self._artefacts = ArtefactWatch(layout, low_hz, limits_for(settings)) if rejecting else None
        self._blinks = BlinkCorrector(layout) if settings.blinks == "correct" else None
        self._faults = self._channels.faults.copy()
        self._too_few, self._all_noisy = not layout.has_microstates, False

    def status(self) -> dict[str, Any]:
        verdict = self._judge.status() if self._judge else {}
        return {"bad_channels": dict(self._bad_channels), **verdict}

    def process(self, rows: CleanRows) -> CleanRows:
        """Add to the ``reasons``, and clean ``eeg`` and ``signal``, which become float32."""
        eeg, reasons, row, marks = rows.eeg, rows.reasons, rows.first, rows.marks
        sensors = rows.others
        if self._for_ica:
            eeg, sensors = (
                np.hstack((eeg, sensors[:, : self._for_ica])),
                sensors[:, self._for_ica :],
            )
        stored, signal, lost = self._hold.process(eeg, reasons)
        if self._line:
            self._line.process(stored, signal, row)
        bands, parts = self._bands.process(signal, row), []
        accused = np.zeros((len(bands), self._scalp), np.uint8)
        if self._drift_judge:
            self._drift_judge.process(signal, bands, row, reasons.copy(), accused)
            accused[accused != DRIFTING] = GOOD
        elif self._judge:
            self._judge.process(signal, bands, row, reasons, accused)
        while count := self._channels.process(lost, bands, accused, reasons, stored, row):
            ticks = (row % TICK + count) // TICK
            part = stored[:count], signal[:count], sensors[:count], reasons[:count]
            parts.append(self._finish(row, bands[:ticks], *part))
            stored, signal, sensors = stored[count:], signal[count:], sensors[count:]
            bands, lost, reasons, row = bands[ticks:], lost[count:], reasons[count:], row + count
            accused = accused[ticks:]
            marks.changes = [*marks.changes, *self._change_channels(row - 1)]
        rows.eeg, rows.signal = last = self._finish(row, bands, stored, signal, sensors, reasons)
        if parts:
            rows.eeg, rows.signal = map(np.concatenate, zip(*parts, last, strict=True))
        if self._pulse:
            marks.pulse = self._pulse.take_estimates()
        if self._blinks:
            marks.blinks = self._blinks.take_corrected()
        if self._artefacts:
            marks.glances = self._artefacts.take_glances()
        return rows

    def _finish(
        self,
        row: int,
        bands: Floats,
        stored: Floats,
        signal: Floats,
        sensors: Floats,
        reasons: Ints,
    ) -> tuple[Floats, Floats]:
        """Clean and flag rows over which the channels in use stay the same."""
        if self._ica:
            stored, signal = self._ica.process(stored, signal)
        if self._pulse:
            self._pulse.process(stored, signal, sensors, reasons)
        if self._blinks:
            self._blinks.correct(stored, signal, reasons)
        if self._ica or self._pulse or self._blinks:
            bands = self._cleaned_bands.process(signal, row)
        if self._judge and self._drift_judge:
            bands[:, :, self._faults[: self._scalp] != GOOD] = 0  # those have not been cleaned
            unheard = np.empty((len(bands), self._scalp), np.uint8)
            self._judge.process(signal, bands, row, reasons, unheard)
        if self._too_few:
            reasons |= int(Reason.CHANNELS)
            if self._all_noisy:
                reasons |= int(Reason.NOISE)
        elif self._artefacts:
            self._artefacts.process(bands, reasons, row)
        return stored, signal

    def _change_channels(self, row: int) -> list[ChannelChange]:
        before, self._faults = self._faults, self._channels.faults.copy()
        in_use = self._faults == GOOD
        if self._ica:
            self._ica.use(in_use)
        if self._pulse:
            self._pulse.use(in_use[: self._scalp])
        if self._blinks:
            self._blinks.use(in_use[: self._scalp])
        if self._artefacts:
            self._artefacts.use(in_use[: self._scalp])
        needed = max(limits.MIN_CHANNELS, _LEAST_SHARE * self._scalp)
        self._too_few = in_use[: self._scalp].sum() < needed
        self._all_noisy = not in_use[: self._scalp].any() and NOISY in self._faults
        changed = np.flatnonzero((before != self._faults)[: self._scalp])
        changes = [ChannelChange(row, int(c), FAULT_WORDS[self._faults[c]]) for c in changed]
        for _, channel, fault in changes:
            self._report(row, self._names[channel], fault)
        return changes

    def _report(self, row: int, name: str, fault: str | None) -> None:
        self._bad_channels.pop(name, None)
        if fault:
            self._bad_channels[name] = fault
        words = f"bad channel {name}: {fault}" if fault else f"channel {name} recovered"
        time, code = row / RATE, fault or "recovered"
        self._events.add(Event(time, 0.0, words, "channel", code=code, subject=name))


def _filter_memory_s(low_hz: float) -> float:
    """How long a band-pass with this low edge takes to forget a fault."""
    return max(4.0, 4.0 / low_hz)
