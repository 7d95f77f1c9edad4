"""The steps that turn labelled samples into rows of metrics."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtms.core import metrics
from rtms.core.arrays import Floats, Records, Ring
from rtms.core.limits import MIN_CHANNELS, RATE
from rtms.core.schedule import Programme, Schedule, Tick
from rtms.core.settings import Settings
from rtms.core.update import SAMPLE, Reason, is_usable
from rtms.pipeline.measure.autoinformation import RollingAutoinformation
from rtms.pipeline.measure.counts import LEAST_VALID, WindowCounts, microstate_metrics
from rtms.pipeline.measure.entropy import GRASSBERGER, ShortWindowBias
from rtms.pipeline.measure.spectrum import EPOCH_S, RollingSpectrum
from rtms.pipeline.plan import Plan
from rtms.pipeline.step import LabelledRows, Step

_MEASURED = (*metrics.MICROSTATE, *metrics.SPECTRAL, *metrics.AUTOINFORMATION)


class RowSchedule(Step):
    """Ends the labelled rows with the run, and says which metric rows they complete.

    Attributes
    ----------
    count : int
        The rows that have been given out.
    last_row : float
        Where the run ends; infinite while that is not known.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan, settings = plan, plan.settings
        self._schedule = None if settings.step == settings.tr else Schedule(settings.step)
        self._volumes = deque[Tick]()
        self.count, self.last_row = 0, plan.last_row(Programme(settings.blocks))

    def process(self, rows: LabelledRows) -> LabelledRows:
        if rows.marks.programme:
            self.last_row = self._plan.last_row(rows.marks.programme)
        if rows.end > self.last_row:
            rows.cut(slice(max(int(self.last_row) - rows.first, 0)))
        rows.first, self.count = self.count, self.count + len(rows.samples)
        rows.ticks = self._schedule.due(self.count) if self._schedule else self._due_volumes(rows)
        return rows

    def _due_volumes(self, rows: LabelledRows) -> list[Tick]:
        """A volume whose rows have already been given out gets no metric row."""
        self._volumes += rows.marks.volumes
        ticks = []
        while self._volumes and self._volumes[0].end <= rows.end:
            if (tick := self._volumes.popleft()).end > rows.first:
                ticks.append(tick)
        return ticks


class Meter(Step):
    """Window counts → segments, transitions and entropy rate; spectra → vigilance, band powers.

    Samples wait until a row or an epoch is due, because a call costs more than a few samples do.
    The rows that it makes have all the ``columns`` of the run, and later steps fill in theirs.
    The ``unknown`` ones stay NaN.
    """

    def __init__(
        self,
        classes: Sequence[str],
        channels: int,
        settings: Settings,
        columns: Sequence[str] = (),
        unknown: Sequence[str] = (),
        vigilance_over_window: bool = False,
    ) -> None:
        self.names = metrics.names_of(_MEASURED, classes)
        self._row_type = np.dtype([(name, "<f8") for name in ("time", *(columns or self.names))])
        self._row_width = 1 + len(columns or self.names)
        self._has_volumes = "volume" in columns
        self._last_samples: Records = np.empty(0, SAMPLE)
        self._window = round(settings.window * RATE)
        epoch_s = settings.tr or EPOCH_S
        self._epochs = None if settings.step == settings.tr else Schedule(epoch_s)
        self._counts = WindowCounts(len(classes), self._window, settings.history)
        self._spectrum = RollingSpectrum(channels, epoch_s, settings.window, vigilance_over_window)
        self._bias = ShortWindowBias(len(classes), self._window, settings.history)
        self._is_for_format_1 = vigilance_over_window
        self._autoinformation = RollingAutoinformation(len(classes), self._window)
        self._channels, self._unknown = channels, np.isin(self.names, unknown)
        self._usable, self._usable_count = Ring(self._window, (), bool), 0
        self._samples, self._eeg = bytearray(), bytearray()  # the cheapest way to queue rows
        self._measured = self._count = 0

    def process(self, rows: LabelledRows) -> LabelledRows:
        if not len(rows.samples):
            return rows
        self._last_samples = samples = rows.samples
        self._count = rows.end
        ticks, eeg = rows.ticks, rows.eeg
        epochs = (
            self._epochs.ends_and_times(rows.end)[0] if self._epochs else [t.end for t in ticks]
        )
        if self._samples or not (ticks or epochs):
            self._samples += samples.tobytes()
            self._eeg += eeg.tobytes()
        if ticks or epochs:
            waiting = self._take_waiting() if self._samples else (samples, eeg)
            rows.metrics = self._rows(ticks, self._measure(*waiting, ticks, epochs))
        return rows

    def status(self) -> dict[str, Any]:
        last = self._last_samples
        reason = Reason(int(last[-1]["reason"])) if len(last) else Reason.SETTLING
        return {
            "unlabelled": reason.describe() or None,
            "aif": self._autoinformation.curve.round(5).tolist(),
        }

    def summary(self) -> dict[str, Any]:
        if self._samples:
            self._measure(*self._take_waiting(), [], [])
        microstates = microstate_metrics(
            self._counts.whole_run(), max(self._count, 1), least_for_a_run(self._count)
        )
        values = [
            *microstates[0],
            *self._spectrum.whole_run(),
            self._autoinformation.whole_run_peak(),
        ]
        if self._channels < MIN_CHANNELS:
            values[0] = self._usable_count / max(self._count, 1)
        return dict(zip(self.names, np.where(self._unknown, np.nan, values).tolist(), strict=True))

    def _rows(self, ticks: Sequence[Tick], measured: Floats) -> Records:
        table = np.full((len(ticks), self._row_width), np.nan)
        table[:, 0] = [tick.time for tick in ticks]
        table[:, 1 : 1 + measured.shape[1]] = measured
        rows = table.view(self._row_type)[:, 0]
        if self._has_volumes:
            rows["volume"] = [tick.volume for tick in ticks]
        return rows

    def _take_waiting(self) -> tuple[Records, Floats]:
        samples, eeg = np.frombuffer(self._samples, SAMPLE), np.frombuffer(self._eeg, np.float32)
        self._samples, self._eeg = bytearray(), bytearray()
        return samples, eeg.reshape(-1, self._channels)

    def _measure(
        self, samples: Records, eeg: Floats, ticks: Sequence[Tick], epochs: Sequence[int]
    ) -> Floats:
        ends = np.array([tick.end - self._measured for tick in ticks], dtype=np.int64)
        epoch_ends = [end - self._measured for end in epochs]
        self._measured = self._count

        spectral = self._spectrum.process(eeg, samples["reason"], epoch_ends, ends)
        if self._channels < MIN_CHANNELS:  # no sample has a label, so there is nothing to count
            measured = np.full((len(ends), len(self.names)), np.nan)
            first = self.names.index("vigilance")
            measured[:, first : first + spectral.shape[1]] = spectral
            usable = is_usable(samples["reason"], self._channels)
            self._usable_count += int(np.count_nonzero(usable))
            lost = np.flatnonzero(~self._usable.push(usable))
            lost_in_window = lost.searchsorted(ends + self._window) - lost.searchsorted(ends)
            measured[:, 0] = (self._window - lost_in_window) / self._window
            return measured
        tally = self._counts.process(samples, ends)
        microstates = microstate_metrics(tally, self._window, LEAST_VALID * self._window)
        entropy_rate = microstates[:, self.names.index("entropy_rate")]
        self._bias.remove(samples["label"], ends, entropy_rate)
        if self._is_for_format_1:  # such a staging model has learnt from this estimate
            entropy_rate[:] = tally.entropy_rates[:, GRASSBERGER]
        spectral[microstates[:, 0] < LEAST_VALID, 1:] = np.nan  # vigilance has its own window
        peak = self._autoinformation.process(np.ascontiguousarray(samples["label"]), ends)
        return np.where(self._unknown, np.nan, np.column_stack((microstates, spectral, peak)))


class ColumnMeans(Step):
    """Gives the run's summary the mean of each of these columns."""

    def __init__(self, names: Sequence[str]) -> None:
        self._sums = {name: [0.0, 0] for name in names}

    def process(self, rows: LabelledRows) -> LabelledRows:
        if not rows.ticks:
            return rows
        for name, sums in self._sums.items():
            for value in rows.metrics[name].tolist():
                if not math.isnan(value):
                    sums[0] += value
                    sums[1] += 1
        return rows

    def summary(self) -> dict[str, Any]:
        return {name: total / n if n else math.nan for name, (total, n) in self._sums.items()}


def least_for_a_run(length: int) -> float:
    """A run has metrics once an epoch's worth is labelled, however long its gaps were."""
    return min(LEAST_VALID * length, EPOCH_S * RATE)
