"""Labelling rules: each revises labels from a fixed number of samples around them."""

import math
from typing import Protocol

import numpy as np

from rtms.core.arrays import Floats, Records, Ring
from rtms.core.jit import kernel, subkernel
from rtms.core.limits import RATE
from rtms.core.settings import Settings
from rtms.core.update import SAMPLE, UNLABELLED, Reason

_UNCERTAIN = int(Reason.UNCERTAIN)
_PEAK_WAIT = round(0.16 * RATE)  # peaks are about 50 ms apart, and 80 ms in deep sleep
_SMOOTHING_PASSES = 3
_SMOOTHING_PENALTY = 5.0  # Pascual-Marqui's λ
_NOISE_SAMPLES = 10 * RATE  # over which the noise variance is averaged
_STATE = np.dtype(
    [
        ("floor", "f8"),  # the least correlation that earns a label
        ("noise", "f8"),
        ("noise_samples", "f8"),
        ("last_label", "i8"),  # of the last peak, or of the last sample, as the rule needs
        ("since_peak", "i8"),  # 0 until this stretch of labels has had a peak
    ]
)


class Revise(Protocol):
    def __call__(
        self, around: Records, fits: Floats, out: Records, size: int, states: Records
    ) -> None:
        """Relabel ``out``, a copy of ``around`` without its past and its future."""


class LabellingRule:
    """Runs ``revise`` with ``size`` earlier and ``delay`` later samples around each chunk."""

    def __init__(
        self, revise: Revise, size: int, delay: int, classes: int, floor: float = 0
    ) -> None:
        self.delay = delay
        self._revise = revise
        self._size = size
        self._state = np.array([(floor, 0, 0, UNLABELLED, 0)], _STATE)
        nothing = np.array((np.nan, UNLABELLED, np.nan, np.nan, 0, Reason.MISSING, 0), SAMPLE)
        self._samples = Ring(size + delay, (), SAMPLE, fill=nothing)
        self._fits = Ring(size + delay, (classes,), np.float32)

    def process(self, samples: Records, correlations: Floats) -> tuple[Records, Floats]:
        around, fits = self._samples.push(samples), self._fits.push(correlations)
        present = slice(self._size, self._size + len(samples))
        revised = around[present].copy()
        self._revise(around, fits, revised, self._size, self._state)
        return revised, fits[present].copy()


def rules_for(settings: Settings, classes: int) -> list[LabellingRule]:
    """Return the rules that these settings ask for, in the order in which they apply."""
    rules = []
    if half := math.ceil(settings.smooth * RATE / 1000):
        rules += [LabellingRule(_smooth, half, half, classes) for _ in range(_SMOOTHING_PASSES)]
    if settings.labelling == "peak":
        rules.append(LabellingRule(_nearest_peak, 0, _PEAK_WAIT, classes, settings.min_corr))
    if (shortest := math.ceil(settings.min_segment * RATE / 1000)) > 1:
        rules.append(LabellingRule(_absorb_short, shortest, 2 * shortest, classes))
    if settings.min_corr and settings.labelling == "sample":
        rules.append(LabellingRule(_apply_floor, 0, 0, classes, settings.min_corr))
    return rules


@kernel
def _apply_floor(around: Records, fits: Floats, out: Records, size: int, states: Records) -> None:
    for i in range(len(out)):
        if out[i]["corr"] < states[0].floor:
            _relabel(out[i], UNLABELLED, fits[i])


@subkernel
def _relabel(sample: Records, label: int, fit: Floats) -> None:
    sample["label"] = label
    sample["corr"] = fit[label] if label >= 0 else math.nan
    sample["reason"] = 0 if label >= 0 else _UNCERTAIN


@kernel
def _smooth(around: Records, fits: Floats, out: Records, size: int, states: Records) -> None:
    """One pass of Pascual-Marqui et al. (1995); the noise variance is a running mean."""
    state, votes = states[0], np.empty(fits.shape[1])
    for i in range(len(out)):
        if out[i]["label"] < 0:
            continue
        fit, power = fits[i + size], np.float64(out[i]["gfp"]) ** 2
        state.noise_samples = min(state.noise_samples + 1, _NOISE_SAMPLES)
        state.noise += (power * (1 - fit.max() ** 2) - state.noise) / state.noise_samples
        votes[:] = 0
        for step in (-1, 1):
            for distance in range(1, size + 1):
                label = around[i + size + step * distance]["label"]
                if label < 0:
                    break
                votes[label] += 1
        votes[out[i]["label"]] += 1
        cost = power * (1 - fit**2) - 2 * state.noise * _SMOOTHING_PENALTY * votes
        _relabel(out[i], cost.argmin(), fit)


@kernel
def _nearest_peak(around: Records, fits: Floats, out: Records, size: int, states: Records) -> None:
    """Give each sample its nearest peak's label, the earlier one's if both are as near."""
    state, ahead = states[0], 0
    for i in range(len(out)):
        if out[i]["label"] < 0:
            state.since_peak = 0
            continue
        if out[i]["peak"]:
            state.last_label, state.since_peak = _label_of_peak(out[i], state.floor), 1
            _relabel(out[i], state.last_label, fits[i])
            continue
        ahead = max(ahead, i)
        while ahead < i + _PEAK_WAIT and around[ahead]["label"] >= 0 and not around[ahead]["peak"]:
            ahead += 1
        label = state.last_label
        if not state.since_peak or around[ahead]["label"] < 0:
            label = UNLABELLED
        elif around[ahead]["peak"] and ahead - i < state.since_peak:
            label = _label_of_peak(around[ahead], state.floor)
        if state.since_peak:
            state.since_peak += 1
        _relabel(out[i], label, fits[i])


@subkernel
def _label_of_peak(peak: Records, floor: float) -> int:
    return int(peak["label"]) if peak["corr"] >= floor else UNLABELLED


@kernel
def _absorb_short(around: Records, fits: Floats, out: Records, size: int, states: Records) -> None:
    """Share short segments between the long ones around them, by correlation."""
    state = states[0]
    is_long = np.zeros(len(around), np.bool_)
    start = 0
    for i in range(1, len(around) + 1):
        if i == len(around) or around[i]["label"] != around[start]["label"]:
            is_long[start:i] = i - start >= size or around[start]["label"] < 0
            start = i
    for i in range(len(out)):
        now, label = i + size, out[i]["label"]
        if not is_long[now]:
            ahead = now + is_long[now : now + size + 1].argmax()
            coming = around[ahead]["label"] if is_long[ahead] else UNLABELLED
            label = state.last_label
            if coming >= 0 and (label < 0 or fits[now, coming] > fits[now, label]):
                label = coming
            _relabel(out[i], label, fits[now])
        state.last_label = label
