"""Pulse correction by an ECG-locked average (Allen et al. 1998), for caps without loops."""

import math

import numpy as np

from rtms.base.arrays import Floats, Ints
from rtms.base.jit import kernel
from rtms.scanner.heartbeat import LATENESS_S, BeatDetector

_LAG_S = 0.16
_LEAD_S = _LAG_S - LATENESS_S - 0.02  # of the template before the beat, less room for rounding
_LONGEST_BEAT_S = 2.0
_BASELINE_HZ = 0.1
_HANDOVER_HZ = 8.0  # a step from one beat's template to the next would pass for muscle
_BEATS = 20
_LEARNING_BEATS = 5
_LARGEST_ERROR_UV = 200.0
_BASELINE, _SUBTRACTED, _STEP = range(3)


class BeatTemplate:
    """Subtracts the running mean of the EEG at the same time after each recent heartbeat.

    It cannot follow what changes from beat to beat, so it leaves far more than loops do.

    Attributes
    ----------
    lag : int
        Samples by which the EEG is held back, to give the detector time.
    """

    def __init__(self, width: int, rate: float) -> None:
        self.lag = math.floor(_LAG_S * rate)
        self._lead = round(_LEAD_S * rate)
        self._detector = BeatDetector(rate)
        self._gains = -np.expm1(-2 * np.pi * np.array([_BASELINE_HZ, _HANDOVER_HZ]) / rate)
        self._held = np.full((self.lag, width), np.nan)
        self._levels = np.zeros((3, width))
        self._levels[_BASELINE] = np.nan
        self._template = np.zeros((round(_LONGEST_BEAT_S * rate), width))
        self._counts = np.zeros(len(self._template), np.int64)
        self._starts = [-self.lag - len(self._template)]
        self._position, self._lessons = -self.lag, 0

    @property
    def status(self) -> str:
        if self._position - self._starts[-1] >= len(self._template):
            return "looking for heartbeats in the ECG (weaker than loops)"
        doing = (
            "pulse reduced with" if self._counts[0] > _LEARNING_BEATS else "learning the pulse from"
        )
        return f"{doing} the ECG (weaker than loops)"

    def process(self, block: Floats) -> Floats:
        """Take rows of EEG and ECG, and return the EEG ``lag`` earlier: NaN with no known beat."""
        beats = self._detector.process(np.ascontiguousarray(block[:, -1]))
        self._starts = [*self._starts[-2:], *(beat - self._lead for beat in beats)]
        if self._lessons != self._detector.lessons:
            self._lessons, self._counts[:] = self._detector.lessons, 0
        rows = np.vstack([self._held, block[:, :-1]])
        eeg, self._held = rows[: len(block)], rows[len(block) :]
        positions = self._position + np.arange(len(block))
        self._position += len(block)
        starts = np.array(self._starts)
        phases = positions - starts[np.searchsorted(starts, positions, "right") - 1]
        _subtract(eeg, phases, self._gains, self._levels, self._template, self._counts)
        return eeg


@kernel
def _subtract(
    eeg: Floats, phases: Ints, gains: Floats, levels: Floats, template: Floats, counts: Ints
) -> None:
    baseline, subtracted, step = levels[_BASELINE], levels[_SUBTRACTED], levels[_STEP]
    for i, phase in enumerate(phases):
        has_beat = 0 <= phase < len(template)
        count = counts[phase] if has_beat else 0
        heard = False
        for channel in range(eeg.shape[1]):
            value, eeg[i, channel] = eeg[i, channel], np.nan
            level = value if np.isnan(baseline[channel]) else baseline[channel]
            baseline[channel] = level + gains[0] * (value - level)
            if not has_beat or np.isnan(value):
                continue
            heard, mean = True, template[phase, channel] if count else 0.0
            trusted = mean * min(
                count / _LEARNING_BEATS, 1
            )  # few beats last as long as the longest
            if phase == 0 or (count <= _BEATS and count + 1 != counts[phase - 1]):
                step[channel] = subtracted[channel] - trusted
            step[channel] *= 1 - gains[1]
            subtracted[channel] = trusted + step[channel]
            if counts[0] > _LEARNING_BEATS:
                eeg[i, channel] = value - subtracted[channel]
            limit = _LARGEST_ERROR_UV if count > _LEARNING_BEATS else np.inf
            error = min(max(value - level - mean, -limit), limit)
            template[phase, channel] = mean + error / min(count + 1, _BEATS)
        if heard:
            counts[phase] += 1
