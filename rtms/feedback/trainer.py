"""Feedback and reward."""

import math
from typing import Any

from rtms.base import metrics
from rtms.base.arrays import Records
from rtms.base.programme import Programme
from rtms.base.update import Event
from rtms.feedback.baseline import Baseline
from rtms.feedback.sham import Sham
from rtms.feedback.trace import Trace
from rtms.settings import Settings
from rtms.stages.follower import Follower
from rtms.stages.labeller import Labelled

_ADAPTATION_S = 20.0


class Threshold:
    """Is fixed, or rises with each reward and falls with each miss until the rate is met."""

    def __init__(self, settings: Settings) -> None:
        self._rate = settings.reward_rate
        self._gain = 1 - math.exp(-settings.step / _ADAPTATION_S)
        # At baseline, feedback is uniform, so this start already gives the rate.
        self.value = settings.reward_threshold if self._rate is None else 1 - self._rate

    def rewards(self, feedback: float) -> bool:
        is_reward = feedback > self.value
        if self._rate is not None:
            self.value = min(max(self.value + self._gain * (is_reward - self._rate), 0.0), 1.0)
        return is_reward


class Trainer(Follower):
    """Fills the same columns in both arms, and ``feedback_real`` alone tells them apart.

    The pauses follow the participant's own EEG; reward and threshold follow the value shown.
    """

    metrics = (*metrics.FEEDBACK, *metrics.BLINDED)

    def __init__(
        self, settings: Settings, baseline: Baseline, programme: Programme, sham: Sham | None
    ) -> None:
        self._metric, self._is_up = str(settings.feedback), settings.direction == "up"
        self._baseline, self._programme, self._sham = baseline, programme, sham
        self._trace = Trace(settings.window, settings.feedback_smoothing)
        self._threshold = Threshold(settings)
        self._is_blinded = bool(settings.participant)
        self._means = {metric.name: [0.0, 0] for metric in metrics.FEEDBACK}
        self._warnings = _warnings_about(baseline)

    def watch(self, labelled: Labelled) -> list[Event]:
        self._trace.watch(labelled.samples)
        warnings, self._warnings = self._warnings, []
        return warnings

    def fill(self, rows: Records) -> list[Event]:
        for row in rows:
            time, threshold = float(row["time"]), self._threshold.value
            real = shown = self._own_feedback(time, float(row[self._metric]))
            row["reward"], row["feedback_real"] = False, real
            if not math.isnan(real):
                shown = self._sham.at(time) if self._sham else real
                if self._programme.is_training(time):
                    self._publish(row, reward=self._threshold.rewards(shown))
            self._publish(row, feedback=shown, reward_threshold=threshold)
        return []

    def summary(self) -> dict[str, Any]:
        """``reward`` is the share of the rows that could be rewarded."""
        if self._is_blinded:
            return {}
        return {name: total / n if n else math.nan for name, (total, n) in self._means.items()}

    def _own_feedback(self, time: float, metric: float) -> float:
        value = self._trace.next(time, metric)
        if math.isnan(value):
            return value
        place = self._baseline.place(value)
        return place if self._is_up else 1 - place

    def _publish(self, row: Any, **values: float) -> None:
        for name, value in values.items():
            row[name] = value
            if not math.isnan(value):
                self._means[name][0] += value
                self._means[name][1] += 1


def _warnings_about(baseline: Baseline) -> list[Event]:
    if baseline.seconds >= baseline.enough_s:
        return []
    words = (
        f"The baseline has only {baseline.seconds:.0f} s without artefacts, so feedback may sit "
        f"high or low. It should have {baseline.enough_s:g} s."
    )
    return [Event(0.0, 0.0, words, "warning")]
