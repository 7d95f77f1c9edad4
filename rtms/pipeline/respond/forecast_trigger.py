"""Triggers that fire when a class is forecast, so that a stimulus arrives while it lasts."""

import math
from typing import Any

import numpy as np

from rtms.core.arrays import Bools, Floats, Ints, Records, Ring
from rtms.core.errors import RtmsError
from rtms.core.jit import kernel, subkernel, summing_kernel
from rtms.core.limits import RATE
from rtms.core.schedule import Programme, samples_before
from rtms.core.source import marks_bad, marks_seam
from rtms.core.update import Event, Reason
from rtms.pipeline.clean.resample import reach_of
from rtms.pipeline.label.forecast import SPAN_S, Forecaster, components
from rtms.pipeline.plan import Plan, StoredRun
from rtms.pipeline.respond.baseline import SPOILING
from rtms.pipeline.respond.gate import TriggerPermit
from rtms.pipeline.respond.trigger_pace import TriggerPace
from rtms.pipeline.respond.triggers import labels_of, trigger_event
from rtms.pipeline.step import CleanRows, EventQueue, Marks, Step

_LEARNING_S, _LEAST_CLEAN_S = 30.0, 10.0
_BASELINE_S = 120.0
_JUMP_UV = 1000.0
_NO_SIGNAL = int(Reason.MISSING)
_QUIET, _SETTLING = round(SPAN_S * RATE), round(2 * RATE)  # in rows, after an artefact and a gap
_MARKED_EARLY = round(0.1 * RATE)  # rows are judged later than the samples that are forecast from

_STATE = np.dtype(
    [(name, "i8") for name in ("stride", "reach", "guard", "taken", "rows", "quiet_from")]
    + [("samples_per_row", "f8")]
)
_LEVEL, _SUM = range(2)


class ForecastTrigger(Step):
    """Forecasts from the source's own samples, and follows the signal-quality step for its flags.

    A source faster than 500 Hz is averaged in *bins* of 2 to 4 ms, with a forecast after each.
    Whatever the chunks are, a forecast knows only the flags that its own sample has made final.
    The labels follow ``label_delay`` rows later.
    """

    def __init__(self, plan: Plan, label_delay: int, events: EventQueue) -> None:
        settings, rate = plan.settings, plan.rate
        if plan.in_pieces:
            raise RtmsError(
                "A forecast needs continuous EEG, not epochs. Leave out --trigger-lead."
            )
        self._plan, self._events = plan, events
        self._last_row = plan.last_row(Programme(settings.blocks))
        labels = labels_of(str(settings.trigger), plan.classes)
        self._classes = [plan.classes[label] for label in labels]
        self._lead_s, self._label_delay = (settings.trigger_lead or 0) / 1000, label_delay
        self._permit = TriggerPermit(settings, self._lead_s)
        self._stride = stride = max(int(rate // RATE), 1)
        self._reach = reach_of(rate)
        self._in_use = np.ones(len(plan.layout.names), bool)
        self._spatial = components(plan.layout, plan.maps, self._in_use)
        width, horizon = self._spatial.shape[1], (self._lead_s * rate + (stride - 1) / 2) / stride
        self._model = model = Forecaster(
            len(plan.classes), labels, width, rate / stride, horizon, settings.band
        )
        self._lesson = model.lesson * stride
        self._pace = TriggerPace(settings, len(labels), rate / stride, events)
        self._levels = Ring(model.needs, (width,), float)
        self._certainties = Ring(model.needs, (len(labels),), float, fill=np.nan)
        self._last, self._sums = np.full(len(self._in_use), np.nan), np.zeros((2, width))
        self._projections = np.empty(len(plan.classes))
        self._state = np.array(
            [(stride, self._reach, model.guard, 0, 0, _SETTLING, rate / RATE)], _STATE
        )
        self._taken = 0
        self._marked: list[tuple[int, int]] = []
        self._is_ready = False
        if plan.inputs.baseline:
            self._learn_from(plan.inputs.baseline)

    def process(self, rows: CleanRows) -> CleanRows:
        marks = rows.marks
        if not rows.origin:  # the run has ended
            return rows
        self._permit.follow(marks)
        if marks.programme:
            self._last_row = self._plan.last_row(marks.programme)
        flags = self._flags(rows) if marks.markers or self._marked or marks.blinks else rows.reasons
        source = rows.origin.eeg
        if marks.changes or self._taken % self._lesson + len(source) >= self._lesson:
            self._forecast_in_parts(source, flags, rows.first, marks)
        else:
            self._forecast(source, flags, rows.first, marks)
        return rows

    def status(self) -> dict[str, Any]:
        if self._is_ready:
            return {}
        return {"indicator:forecast": {"text": "forecast is learning", "level": "warning"}}

    @property
    def _has_learnt(self) -> bool:
        return self._model.seconds >= _LEAST_CLEAN_S

    def _flags(self, rows: CleanRows) -> Ints:
        """Return the rows' reasons, with the corrected blinks and what is marked as bad."""
        for time, name, duration in rows.marks.markers:
            if marks_bad(name) or marks_seam(name):
                start = samples_before(time) - _MARKED_EARLY
                self._marked.append((start, samples_before(time + duration) + 1))
        flags, first = rows.reasons.copy(), rows.first
        flags[np.array(rows.marks.blinks, int) - first] |= int(Reason.BLINK)
        for start, stop in self._marked:
            flags[max(start - first, 0) : max(stop - first, 0)] |= int(Reason.MARKED)
        self._marked = [span for span in self._marked if span[1] > first + len(flags)]
        return flags

    def _forecast_in_parts(self, source: Floats, flags: Ints, first_row: int, marks: Marks) -> None:
        """Stop to learn after each lesson, and wherever a channel is left out or taken back."""
        due = [(self._taken_for(row + 1), c, fault) for row, c, fault in marks.changes]
        first, end, lesson = self._taken, self._taken + len(source), self._lesson
        while self._taken < end:
            stop = min(end, (self._taken // lesson + 1) * lesson, *(each[0] for each in due[:1]))
            self._forecast(source[self._taken - first : stop - first], flags, first_row, marks)
            while due and due[0][0] <= stop:
                _, channel, fault = due.pop(0)
                self._in_use[channel] = fault is None
                self._spatial = components(self._plan.layout, self._plan.maps, self._in_use)
            if not stop % lesson:
                self._learn(self._levels.reserve(0), ~np.isnan(self._certainties.reserve(0)[:, 0]))
                self._is_ready |= stop >= (_LEARNING_S - 0.1) * self._plan.rate and self._has_learnt

    def _forecast(self, source: Floats, flags: Ints, first_row: int, marks: Marks) -> None:
        first_bin, model = self._taken // self._stride, self._model
        self._taken += len(source)
        count = self._taken // self._stride - first_bin
        certainties = self._certainties.reserve(count)[model.needs :]
        _forecast(
            source, flags, first_row, self._spatial, self._last, self._sums, model.taps,
            model.contrasts, model.limits, self._state, self._projections,
            self._levels.reserve(count), certainties,
        )  # fmt: skip
        if self._is_ready:
            for index, is_control, column in self._pace.fire(certainties):
                taken = (first_bin + index + 1) * self._stride
                self._send(taken, "control" if is_control else "trigger", column, marks)

    def _send(self, taken: int, code: str, column: int, marks: Marks) -> None:
        """Send a trigger, stamped with the moment that is forecast."""
        now, given_out = (taken - 1) / self._plan.rate, self._rows_after(taken) - self._label_delay
        moment = round(1e9 * (now + self._lead_s)) / 1e9
        if moment * RATE < self._last_row and self._permit.allows(now, given_out):
            event = trigger_event(moment, code, self._classes[column])
            # It is the last event before the rows that the next sample will bring.
            self._events.send(event, known_at=math.nextafter(given_out / RATE, -math.inf))
            marks.triggers = [*marks.triggers, event]

    def _rows_after(self, taken: int) -> int:
        """Count the rows that the resampler has made from this many samples."""
        return math.ceil((taken - self._reach) / (self._plan.rate / RATE) - 1e-6)

    def _taken_for(self, rows: int) -> int:
        """Count the samples that it takes to make this many rows."""
        taken = max(int((rows - 1) * self._plan.rate / RATE) + self._reach - 1, 0)
        while self._rows_after(taken) < rows:
            taken += 1
        return taken

    def _learn(self, levels: Floats, is_clean: Bools) -> None:
        forecasts = self._model.learn(levels, is_clean)
        self._pace.adjust(forecasts, self._model.certainty)

    def _learn_from(self, baseline: StoredRun) -> None:
        if baseline.eeg is not None:
            levels, is_clean = self._as_bins(baseline, baseline.eeg)
            needs = self._model.needs
            for stop in range(needs, len(levels) + 1, self._model.lesson):
                self._learn(levels[stop - needs : stop], is_clean[stop - needs : stop])
        self._is_ready = self._has_learnt
        if not self._is_ready:
            words = (
                "The baseline has too little stored EEG without artefacts, so the forecast learns "
                f"from the first {_LEARNING_S:g} s of this run."
            )
            self._events.add(Event(0.0, 0.0, words, "warning"))

    def _as_bins(self, baseline: StoredRun, eeg: Floats) -> tuple[Floats, Bools]:
        """Return the end of a stored run as the components that its source would have given."""
        from scipy.interpolate import CubicSpline

        plan, last = self._plan, slice(-round(_BASELINE_S * RATE), None)
        if set(plan.layout.names) != set(baseline.info.channels):
            raise RtmsError(
                f'The baseline "{plan.settings.baseline}" has other channels than this run. '
                "Record a new one, or leave out --baseline."
            )
        eeg = np.array(eeg[last], float)[
            :, list(map(baseline.info.channels.index, plan.layout.names))
        ]
        is_bad = baseline.samples["reason"][last] & SPOILING > 0
        if is_bad.all():
            return eeg[:0], is_bad[:0]
        in_use = np.isfinite(eeg[~is_bad]).mean(axis=0) > 0.9
        is_bad |= np.isnan(eeg[:, in_use]).any(axis=1)
        changes = np.nan_to_num(np.diff(eeg, axis=0, prepend=np.nan))
        levels = np.cumsum(changes @ components(plan.layout, plan.maps, in_use), axis=0)
        is_clean = np.convolve(is_bad, np.ones(_QUIET))[: len(eeg)] == 0
        rows = np.arange(0, len(eeg) - 1, RATE * self._stride / plan.rate)
        return CubicSpline(np.arange(len(eeg)), levels)(rows), is_clean[rows.astype(int)]


@kernel
def _forecast(
    source: Floats,
    flags: Ints,
    first_row: int,
    spatial: Floats,
    last: Floats,
    sums: Floats,
    taps: Floats,
    contrasts: Floats,
    limits: Floats,
    states: Records,
    projections: Floats,
    levels: Floats,
    certainties: Floats,
) -> None:
    """Fill the last rows of ``levels``, and give each its certainties; NaN during an artefact."""
    state, level, total, width = states[0], sums[_LEVEL], sums[_SUM], levels.shape[1]
    past, done = levels.ravel(), 0
    for i in range(len(source)):
        _take_sample(source[i], last, spatial, level, total)
        state.taken += 1
        _take_flags(flags, first_row, state)
        if state.taken % state.stride:
            continue
        now = len(levels) - len(certainties) + done
        for k in range(width):
            levels[now, k] = total[k] / state.stride
            total[k] = 0.0
            if abs(levels[now, k] - levels[now - state.guard, k]) > limits[k]:
                state.quiet_from = max(state.quiet_from, state.rows + _QUIET // 3)
        certainties[done] = np.nan
        if state.rows >= state.quiet_from:
            recent = past[(now + 1) * width - taps.shape[1] : (now + 1) * width]
            _certainties(recent, taps, contrasts, projections, certainties[done])
        done += 1


@subkernel
def _take_sample(
    sample: Floats, last: Floats, spatial: Floats, level: Floats, total: Floats
) -> None:
    """Sum the changes, which keeps gaps, jumps and lost channels from making steps."""
    for c in range(len(last)):
        change = sample[c] - last[c]
        last[c] = sample[c]
        if abs(change) < _JUMP_UV:
            for k in range(len(level)):
                level[k] += change * spatial[c, k]
    for k in range(len(level)):
        total[k] += level[k]


@subkernel
def _take_flags(flags: Ints, first_row: int, state: Any) -> None:
    while state.rows < math.ceil((state.taken - state.reach) / state.samples_per_row - 1e-6):
        flag = flags[state.rows - first_row]
        if flag:
            wait = _SETTLING if flag & _NO_SIGNAL else _QUIET
            state.quiet_from = max(state.quiet_from, state.rows + wait)
        state.rows += 1


@summing_kernel
def _certainties(
    recent: Floats, taps: Floats, contrasts: Floats, projections: Floats, out: Floats
) -> None:
    for label in range(len(taps)):
        projection = 0.0
        for tap in range(len(recent)):
            projection += taps[label, tap] * recent[tap]
        projections[label] = projection
    for column in range(len(contrasts)):
        lowest, highest = np.inf, -np.inf
        for pair in range(contrasts.shape[1]):
            lead = 0.0
            for label in range(len(taps)):
                lead += contrasts[column, pair, label] * projections[label]
            lowest, highest = min(lowest, lead), max(highest, lead)
        out[column] = max(lowest, -highest)
