"""What all stagers share: each metric row gets the newest estimate that was due by its time."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np
from scipy.fft import rfft

from rtms.core import metrics
from rtms.core.arrays import Floats
from rtms.core.jit import summing_kernel
from rtms.core.metrics import AASM_STAGES
from rtms.core.schedule import Schedule, Tick, samples_before
from rtms.core.update import Event, Reason
from rtms.pipeline.measure.staging.derivations import (
    LEAST_S,
    STAGING_RATE,
    WINDOW_S,
    Derivation,
    Derivations,
    Windows,
    at_staging_rate,
)
from rtms.pipeline.measure.staging.features import GAIN, features_of_filtered
from rtms.pipeline.plan import Plan
from rtms.pipeline.product import product
from rtms.pipeline.step import EventQueue, LabelledRows, Step

Estimate = Floats | str
"""The probabilities of the five stages, or why there are none."""
UNFAMILIAR = "unlike the EEG that the model learnt from"
TOO_LITTLE = f"needs {LEAST_S} s of usable EEG in the last {WINDOW_S} s"

_COLUMNS = metrics.names_of((*metrics.SLEEP, *metrics.AASM))
_UNKNOWN = np.full(len(AASM_STAGES), np.nan)
_BATCH = 128  # windows that fit the cache
_QUIET_S = 300.0  # between warnings for the same reason

DRIFT = "slow drift would pass for sleep; check for sweat or a loose electrode"
SPIKES = "full of spikes or steps, such as the heartbeat; check the electrodes"
REJECTED = "the signal is not EEG"

_REJECTING = int(Reason.NOISE | Reason.SCANNER)
_SLOW_RATE = 10
_WAVES = rfft(np.diag(np.hanning(4 * _SLOW_RATE)))[:, 1:9]  # a frame's rows × 0.25 to 2 Hz
_MOST_DRIFT, _DRIFT_ENDS = 18.0, 12.0  # power at 0.25–0.5 Hz over that at 1–2 Hz; about 1 in N3
_MOST_KURTOSIS = 20.0  # of the slope in a typical 2 s; 3 in EEG, and up to 16 with ECG in it


class Stager(Step):
    """A subclass reads the EEG in `watch`, and puts its estimates in `coming` with their times."""

    def __init__(self, plan: Plan) -> None:
        self.coming: deque[tuple[float, Estimate | Future[Estimate]]] = deque()
        self._names = [metric.name for metric in plan.metrics if metric.name in _COLUMNS]
        self._present, self._why_unknown = _UNKNOWN, TOO_LITTLE
        self._is_rejected = False
        self._sums, self._count = np.zeros(len(AASM_STAGES)), 0

    def watch(self, rows: LabelledRows) -> None:
        raise NotImplementedError

    def process(self, rows: LabelledRows) -> LabelledRows:
        self.watch(rows)
        if rows.ticks:
            chances = self._chances_at(rows.ticks)
            # The window may still hold enough EEG, but its stage would be that of the past.
            reasons = rows.samples["reason"][[tick.end - 1 - rows.first for tick in rows.ticks]]
            chances[reasons & _REJECTING > 0] = np.nan
            self._is_rejected = bool(reasons[-1] & _REJECTING)
            known = chances[~np.isnan(chances[:, 0])]
            self._sums = np.cumsum(np.vstack((self._sums, known)), axis=0)[-1]  # row by row
            self._count += len(known)
            for name, column in zip(self._names, _columns(chances), strict=False):
                rows.metrics[name] = column
        return rows

    def status(self) -> dict[str, Any]:
        return {"stage_unknown": REJECTED if self._is_rejected else self._why_unknown or None}

    def summary(self) -> dict[str, Any]:
        means = self._sums / self._count if self._count else _UNKNOWN
        return dict(zip(self._names, _columns(means[None])[:, 0].tolist(), strict=False))

    def _chances_at(self, ticks: Sequence[Tick]) -> Floats:
        times, firsts, chances = [tick.time for tick in ticks], [0], [self._present]
        while self.coming and self.coming[0][0] <= times[-1]:
            time, due = self.coming.popleft()
            firsts.append(bisect_left(times, time))
            self._take_estimate(due.result() if isinstance(due, Future) else due, ticks[firsts[-1]])
            chances.append(self._present)
        return np.repeat(chances, np.diff([*firsts, len(ticks)]), axis=0)

    def _take_estimate(self, estimate: Estimate, tick: Tick) -> None:
        self._present = _UNKNOWN if isinstance(estimate, str) else estimate
        self._why_unknown = estimate if isinstance(estimate, str) else ""


def _columns(chances: Floats) -> Floats:
    """Turn rows × the five stages into metrics × rows."""
    five = w, n1, n2, n3, rem = chances.T
    four = w, n1 + rem, n2, n3
    depth = four[1] + 2 * n2 + 3 * n3
    columns = np.array([np.argmax(four, axis=0), depth, *four, five.argmax(axis=0), *five])
    return np.where(np.isnan(w), np.nan, columns)


class WindowStager(Stager):
    """Stages the last 30 s every ``stride_s``, from the EEG before the band-pass.

    A window ends ``allowance_s`` before its estimate is due, which leaves that long for the work.
    """

    stride_s: float
    allowance_s = 0.0

    def __init__(self, plan: Plan, events: EventQueue) -> None:
        super().__init__(plan)
        self.derivations = Derivations(plan)
        self.windows = Windows(plan, self.groups())
        self._schedule = Schedule(self.stride_s)
        self._doubts, self._drifts = deque[str](), True  # the first windows are short
        self._events, self._warned = events, dict[str, float]()

    def groups(self) -> Sequence[Sequence[Derivation]]:
        """Return the derivations of each kind of signal that the stager reads."""
        return [self.derivations.eeg]

    def estimate(
        self, ends: Sequence[int], times: Sequence[float], features: Floats
    ) -> Sequence[Estimate | Future[Estimate]]:
        """Stage the windows that end at these rows and are due at these times, or start to."""
        raise NotImplementedError

    def watch(self, rows: LabelledRows) -> None:
        if not len(rows.samples):
            return
        self.windows.add(rows)
        early = samples_before(self.allowance_s)
        due, times = self._schedule.ends_and_times(rows.end + early)
        if ends := [end - early for end in due]:
            batches = (ends[start : start + _BATCH] for start in range(0, len(ends), _BATCH))
            features = np.concatenate([*map(self.describe, batches)])
            self.coming += zip(times, self.estimate(ends, times, features), strict=True)

    def describe(self, ends: Sequence[int]) -> Floats:
        """Return the features at these rows, and note the doubts about their EEG."""
        windows, is_cut = self.windows.cut(ends)
        eeg, measures = at_staging_rate(windows, GAIN), np.zeros((*is_cut.shape, 2))
        measures[is_cut] = drift_and_spikes(eeg[: is_cut.sum()])
        for drift, kurtosis in measures[:, : len(self.derivations.eeg)].max(axis=1).tolist():
            if drift:  # there is a window
                self._drifts = drift > (_DRIFT_ENDS if self._drifts else _MOST_DRIFT)
            doubt = DRIFT if self._drifts else ""
            self._doubts.append(SPIKES if kurtosis > _MOST_KURTOSIS else doubt)
        return features_of_filtered(eeg, is_cut)

    def _take_estimate(self, estimate: Estimate, tick: Tick) -> None:
        """Drop a doubted estimate, and leave the reason for an unknown stage in the events."""
        doubt = self._doubts.popleft()
        # Drift only ever passes for sleep, and the eyes of a waking person make much of it.
        if doubt and not isinstance(estimate, str) and (doubt != DRIFT or estimate.argmax() > 0):
            estimate = doubt
        super()._take_estimate(estimate, tick)
        if not isinstance(estimate, str):
            return
        if tick.time >= max(WINDOW_S, self._warned.get(estimate, -math.inf) + _QUIET_S):
            self._warned[estimate] = tick.time
            event = Event(tick.time, 0.0, f"no sleep stage: {estimate}", "warning")
            self._events.add(event, tick.last_sample_time)


def drift_and_spikes(eeg: Floats) -> Floats:
    """Measure what may mislead a stager in windows × samples at the staging rate."""
    kurtoses = np.empty((len(eeg), WINDOW_S // 2))
    slow = np.empty((len(eeg), WINDOW_S * _SLOW_RATE), np.float32)
    _kurtoses_and_sums(np.ascontiguousarray(eeg, np.float32), kurtoses, slow)
    halves = slow.reshape(*kurtoses.shape, 2 * _SLOW_RATE)
    frames = np.concatenate((halves[:, :-1], halves[:, 1:]), axis=2)
    power = product(frames, _WAVES.real) ** 2 + product(frames, _WAVES.imag) ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(power).mean(axis=1)
        drifts = np.exp(logs[:, :2].mean(axis=1) - logs[:, 3:].mean(axis=1))
    return np.column_stack((drifts, np.sort(kurtoses)[:, WINDOW_S // 4]))


@summing_kernel
def _kurtoses_and_sums(eeg: Floats, kurtoses: Floats, slow: Floats) -> None:
    """Give the kurtosis of the slope in each 2 s, and the signal at the `_SLOW_RATE`."""
    length, stride = 2 * STAGING_RATE, STAGING_RATE // _SLOW_RATE
    for window in range(len(eeg)):
        for part in range(kurtoses.shape[1]):
            values, second, fourth = eeg[window, part * length :], 0.0, 0.0
            for i in range(length - 1):
                square = np.float64(values[i + 1] - values[i]) ** 2
                second, fourth = second + square, fourth + square * square
            kurtoses[window, part] = (length - 1) * fourth / second**2
        for i in range(slow.shape[1]):
            total = np.float32(0)
            for j in range(stride):
                total += eeg[window, i * stride + j]
            slow[window, i] = total
