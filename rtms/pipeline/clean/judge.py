"""Judges whether the signal is EEG, by a standard that never adapts.

A test against the signal's own past takes whatever lasts for a minute as normal. But the skull
makes every brain's field smooth, so each electrode can be predicted from the others. The judge
does that once a second, for the waves at 1–20 Hz and for the drift below 1 Hz. It first sets
aside the channels that defy the prediction, and then asks how rough the rest is. Roughness is the
power that the prediction misses, over the power that it would miss in independent noise. It is
about 0.1 to 0.4 for EEG on a full cap, and 1 for noise or for names in the wrong order.

On a sparse montage real EEG is rough too, so there `NoiseTest` also judges the spectrum.
"""

import math
from collections import deque
from itertools import repeat
from typing import Any

import numpy as np

from rtms.core.arrays import Bools, Floats, Ints
from rtms.core.jit import kernel, subkernel, summing_kernel
from rtms.core.limits import MIN_CHANNELS, RATE
from rtms.core.update import Event, Reason
from rtms.montage.layout import Layout
from rtms.pipeline.clean.bad_samples import DRIFTING, GOOD, NOISY
from rtms.pipeline.clean.features import SLOPE, TICK, blink_field, field_in, saccade_field
from rtms.pipeline.clean.noise import NoiseTest
from rtms.pipeline.step import EventQueue

_CAUSES = {
    "drift": "most channels drift. Check for sweat, loose electrodes and swinging cables",
    "rough": "neighbouring channels are unlike each other. Check that the cap is on and has "
    "contact, and that the names of the channels are right and in the source's order",
    "huge": "it is far larger than any brain wave. Check the electrodes and the unit",
    "noise": "it has the spectrum of noise. Check that the electrodes are on and plugged in",
}
_NO_SIGNAL, _NOISE = int(Reason.MISSING | Reason.SCANNER), int(Reason.NOISE)
_SECOND = round(RATE)
_TICKS = _SECOND // TICK
_DRIFT_TICKS = 5  # between samples of the drift, which follow those of the waves in a block
_BLOCK = _TICKS + _TICKS // _DRIFT_TICKS
_AMPLITUDE, _ERROR, _SURPRISE = range(3)  # the last is the error over what the model expects

# A model of the scalp: smooth fields, the eyes, a little local noise and an arbitrary reference
_SMOOTHNESS, _EYES, _LOCAL_NOISE, _COMMON_MODE = 0.5, 3.0, 0.03, 100.0

# A channel's error of prediction, against the usual error and the amplitude of the other channels
_STANDS_OUT = (4.0, 3.0)  # in the waves and in the drift
_WILD = 3.5
_UNRELATED = 1.25  # the prediction is worse than none, though the channel may be of ordinary size
_DRIFT_UV, _OVER_WAVES, _OVER_DRIFT = 25.0, 2.0, 2.5
_ACCUSED_AGAIN = 0.5  # of these limits, for a channel that was accused in most of the last seconds
_RECORD_S = 6

# The limit of roughness lies this far on the way from the model's own to that of noise.
_MARGIN = 0.65
_SPARSE = 0.75  # a higher limit, as with ten channels or fewer, leaves little room below noise
_TOO_SPARSE = 0.62  # the model's own roughness, with about five channels
_MOST_DRIFT = 2.5  # the usual error in the drift, against the amplitude of the waves
_MOST_UV = 250.0
_JUMP_UV = 150.0
_VOTES = 5  # seconds, most of which decide
_RELEASES = (0.6, 0.9, 0.6)  # of the limits of drift, roughness and size
_WARNED_AFTER_S, _QUIET_S = 8, 300.0  # the second is between warnings for the same cause


class FieldModel:
    """What the model of the scalp expects of these channels.

    Attributes
    ----------
    brain, precision : array, shape (channels, channels)
        The covariance of the brain's fields, and the inverse of that of all fields.
    limit : float
        The most roughness that EEG has; infinite if the channels are too few to tell.
    """

    def __init__(self, layout: Layout) -> None:
        self.brain = _LOCAL_NOISE * np.eye(len(layout.positions))
        for places in (layout.positions, layout.references):
            if places is not None:
                self.brain += np.exp((places @ places.T - 1) / _SMOOTHNESS)
        eyes = np.array([field_in(layout, field) for field in (blink_field, saccade_field)])
        self.precision = np.linalg.inv(self.brain + _EYES * eyes.T @ eyes + _COMMON_MODE)
        if not (layout.has_microstates and np.isfinite(self.precision).all()):
            self.brain = self.precision = np.eye(len(self.brain))  # nothing can be predicted
        self.limit = _roughness_limit(self.brain, self.precision, np.ones(len(self.brain), bool))
        self.is_sparse = self.limit > _SPARSE


class Judge:
    """Gives ``Reason.NOISE`` to what is not EEG. A second's verdict holds for the next second."""

    def __init__(self, model: FieldModel, source_rate: float, events: EventQueue) -> None:
        self._count = count = len(model.brain)
        self._brain, self._precision = model.brain, model.precision
        self._noise = NoiseTest(count, source_rate) if model.is_sparse else None
        self._filters = np.zeros((5, count), np.float32)
        self._block = np.zeros((_BLOCK, count), np.float32)
        self._fits = np.zeros((2, _BLOCK + count, count))
        self._in_use, self._sizes = np.zeros((2, count), bool), np.zeros((2, 3, 2, count))
        self._accused, self._records = np.zeros(count, np.uint8), np.zeros(count, np.int64)
        self._recent: deque[list[float]] = deque(maxlen=_VOTES)
        self._cause, self._failed_s = "", 0
        self._events, self._warned = events, dict[str, float]()

    def status(self) -> dict[str, Any]:
        text = f"not EEG: {_CAUSES.get(self._cause, '').partition('.')[0]}"
        return {"indicator:signal": {"text": text, "level": "warning"}} if self._cause else {}

    def process(
        self, signal: Floats, bands: Floats, start: int, reasons: Ints, accused: Ints
    ) -> None:
        """Add to the ``reasons`` of the rows, and write each channel's fault for each tick."""
        scalp = signal[:, : self._count]
        verdicts = self._noise.process(scalp, start) if self._noise else repeat(False)
        excesses = np.empty(((start % _SECOND + len(signal)) // _SECOND, 3))
        _follow(
            bands, reasons, start, self._brain, self._precision, self._filters, self._block,
            self._fits, self._in_use, self._sizes, self._accused, self._records, accused, excesses,
        )  # fmt: skip
        first, stop = 0, -(start % _SECOND)
        for excess, is_noise in zip(excesses.tolist(), verdicts, strict=False):
            stop += _SECOND
            self._recent.append(excess)
            if self._cause:
                reasons[first:stop] |= _NOISE
            if self._cause or is_noise or excess[0] > 1 or excess[1] > 1 or not excess[2] <= 1:
                self._decide(is_noise, (start + stop) / RATE)
            else:  # a second that passes cannot tip a vote
                self._failed_s = 0
            first = stop
        if self._cause:
            reasons[first:] |= _NOISE

    def _decide(self, is_noise: bool, time: float) -> None:
        """Vote on the recent seconds' drift, roughness and size, each as a share of its limit."""
        if math.isnan(self._recent[-1][-1]):  # there was no signal
            self._recent.clear()
            self._cause = ""
            return
        tests = zip(zip(*self._recent, strict=True), _RELEASES, strict=True)
        votes = [sum(each > (low if self._cause else 1) for each in test) for test, low in tests]
        failures = [*(2 * count > len(self._recent) for count in votes), is_noise]
        causes = [cause for cause, fails in zip(_CAUSES, failures, strict=True) if fails]
        self._cause = causes[0] if causes else ""
        self._failed_s = self._failed_s + 1 if causes else 0
        is_news = time >= self._warned.get(self._cause, -math.inf) + _QUIET_S
        if self._failed_s >= _WARNED_AFTER_S and is_news:
            self._warned[self._cause] = time
            words = f"The signal is not usable as EEG: {_CAUSES[self._cause]}."
            event = Event(time, 0.0, words, "warning", code="not_eeg", subject=self._cause)
            self._events.add(event, known_at=time - 1 / RATE)


@kernel
def _follow(
    bands: Floats, reasons: Ints, start: int, brain: Floats, precision: Floats, filters: Floats,
    block: Floats, fits: Floats, in_use: Bools, sizes: Floats, faults: Ints, records: Ints,
    accused: Ints, excesses: Floats,
) -> None:  # fmt: skip
    """Turn the slopes into waves and drift, and examine each second that is complete."""
    fast_mean, wave, slow_mean, level, drift = (
        filters[0], filters[1], filters[2], filters[3], filters[4],
    )  # fmt: skip
    second = 0
    for tick in range(len(bands)):
        place = (start // TICK + tick) % _TICKS
        is_present = not reasons[(tick + 1) * TICK - 1 - start % TICK] & _NO_SIGNAL
        for c in range(len(wave)):
            accused[tick, c] = faults[c]
            slope = 1.25 * bands[tick, SLOPE, c] if is_present else 0.0  # over a whole tick
            # The tiny terms keep the filters of a flat channel from decaying to denormals.
            wave[c] += slope - fast_mean[c] - 0.06 * wave[c] + 1e-12
            fast_mean[c] += 0.19 * (slope - fast_mean[c]) + 1e-12
            level[c] += slope - slow_mean[c] - 0.02 * level[c] + 1e-12
            slow_mean[c] += 0.02 * (slope - slow_mean[c]) + 1e-12
            drift[c] += 0.12 * (level[c] - drift[c])
            if faults[c] and abs(wave[c]) > _JUMP_UV:  # its echo would pass for lasting drift
                slow_mean[c] = level[c] = drift[c] = 0
            block[place, c] = wave[c] if slope else 0.0
            block[_TICKS + place // _DRIFT_TICKS, c] = drift[c]
        if place == _TICKS - 1:
            _predict(block, precision, fits[0], in_use[0])
            final = _accuse(block, fits, in_use, sizes, faults, records)
            _measure(block, brain, fits[final], in_use[final], sizes[final], excesses[second])
            second += 1


@summing_kernel
def _predict(block: Floats, precision: Floats, fit: Floats, in_use: Bools) -> None:
    """Begin a *fit* with all channels. Its rows are ``block @ precision``, and then ``precision``.

    One of the first rows, divided by the diagonal of the last, holds the error with which each
    channel is predicted from all the others.
    """
    for c in range(len(in_use)):  # BLAS would wake its threads for a dense cap
        in_use[c] = True
        for other in range(len(in_use)):
            fit[_BLOCK + c, other] = precision[c, other]
        for row in range(_BLOCK):
            error = 0.0
            for other in range(len(in_use)):
                error += block[row, other] * precision[c, other]
            fit[row, c] = error


@subkernel
def _accuse(
    block: Floats, fits: Floats, in_use: Bools, sizes: Floats, faults: Ints, records: Ints
) -> int:
    """Set channels aside, the worst first. Two fits take turns; return which holds the rest."""
    count = used = len(faults)
    now = 0
    for c in range(count):
        records[c] = min(records[c] + 1, _RECORD_S) if faults[c] else max(records[c] - 1, 0)
        faults[c], moving = GOOD, 0
        for row in range(_TICKS):
            moving += block[row, c] != 0
        if 2 * moving < _TICKS:  # it is flat or missing
            now, used = _set_aside(c, now, fits, in_use), used - 1

    _take_sizes(block, fits[now], in_use[now], sizes[now])
    for band in range(1, -1, -1):
        while used >= max(MIN_CHANNELS, 2 * count // 3):
            own, worst = sizes[now], 0
            for c in range(count):
                worst = c if own[_SURPRISE, band, c] > own[_SURPRISE, band, worst] else worst
            rest = _set_aside(worst, now, fits, in_use)
            _take_sizes(block, fits[rest], in_use[rest], sizes[rest])
            if not _is_bad(worst, band, own, sizes[rest], in_use[rest], records):
                break
            faults[worst] = DRIFTING if own[_ERROR, 1, worst] > own[_ERROR, 0, worst] else NOISY
            now, used = rest, used - 1
    return now


@summing_kernel
def _measure(
    block: Floats, brain: Floats, fit: Floats, in_use: Bools, sizes: Floats, excess: Floats
) -> None:
    """Give the drift, roughness and size of the channels in use, each as a share of its limit."""
    used, trace, power, missed = 0, 0.0, 0.0, 0.0
    for c in range(len(in_use)):
        used += in_use[c]
        trace += fit[_BLOCK + c, c]
        power += sizes[_AMPLITUDE, 0, c] ** 2
    waves = _typical(sizes[_AMPLITUDE, 0], in_use)
    excess[0], excess[1], excess[2] = 0.0, 0.0, waves / _MOST_UV if used else np.nan
    if used >= MIN_CHANNELS:
        for row in range(_TICKS):
            for c in range(len(in_use)):
                missed += fit[row, c] * block[row, c]
        roughness = missed / _TICKS / trace * (used - 1) / power
        excess[1] = roughness / _roughness_limit(brain, fit[_BLOCK:], in_use)
        excess[0] = _typical(sizes[_ERROR, 1], in_use) / max(_DRIFT_UV, _MOST_DRIFT * waves)


@kernel
def _roughness_limit(brain: Floats, precision: Floats, in_use: Bools) -> float:
    """Set the limit by the roughness of the model's own fields."""
    used, trace, each, common = 0, 0.0, 0.0, 0.0
    for c in range(len(in_use)):
        if in_use[c]:
            used, trace, each = used + 1, trace + precision[c, c], each + brain[c, c]
            for other in range(len(in_use)):
                common += brain[c, other] * in_use[other]
    ordinary = (used - 1) ** 2 / (trace * (each - common / used))
    return ordinary + _MARGIN * (1 - ordinary) if ordinary < _TOO_SPARSE else np.inf


@subkernel
def _is_bad(
    channel: int, band: int, sizes: Floats, others: Floats, in_use: Bools, records: Ints
) -> bool:
    """Compare one channel's sizes with those that the others have without it."""
    share = _ACCUSED_AGAIN if 2 * records[channel] > _RECORD_S else 1.0
    surprise, error = sizes[_SURPRISE, band, channel] / share, sizes[_ERROR, band, channel] / share
    if surprise < _STANDS_OUT[band] * _typical(others[_SURPRISE, band], in_use):
        return False
    waves = _typical(others[_AMPLITUDE, 0], in_use)
    if not band:
        own = sizes[_AMPLITUDE, 0, channel] / share
        return error > min(_WILD * waves, _UNRELATED * max(waves, own))
    least = max(_OVER_WAVES * waves, _OVER_DRIFT * _typical(others[_AMPLITUDE, 1], in_use))
    # The slow echo of a blink is never predicted exactly. Suspect channels show no blink.
    for c in range(len(in_use)):
        least = max(least, 0.0 if records[c] else others[_AMPLITUDE, 0, c])
    return error > max(least, _DRIFT_UV)


@subkernel
def _set_aside(channel: int, now: int, fits: Floats, in_use: Bools) -> int:
    """Write the other fit as this one without the channel, and return its number."""
    old, new, pivot = fits[now], fits[1 - now], _BLOCK + channel
    for row in range(len(old)):
        weight = old[row, channel] / old[pivot, channel]
        for c in range(old.shape[1]):
            new[row, c] = old[row, c] - weight * old[pivot, c]
        new[row, channel] = 0
    for c in range(old.shape[1]):
        in_use[1 - now, c] = in_use[now, c] and c != channel
    return 1 - now


@summing_kernel
def _take_sizes(block: Floats, fit: Floats, in_use: Bools, sizes: Floats) -> None:
    """Give three measures × two bands × channels, each as a root mean square."""
    used = 0
    for c in range(len(in_use)):
        used += in_use[c]
    for band in range(2):
        first, stop = (_TICKS, _BLOCK) if band else (0, _TICKS)
        amplitude, surprise = sizes[_AMPLITUDE, band], sizes[_SURPRISE, band]
        for c in range(len(in_use)):
            amplitude[c] = surprise[c] = 0
        for row in range(first, stop):
            mean = 0.0
            for c in range(len(in_use) if used > 1 else 0):
                mean += block[row, c] * in_use[c]
            mean /= max(used, 1)
            for c in range(len(in_use)):
                amplitude[c] += (block[row, c] - mean) ** 2
                surprise[c] += fit[row, c] ** 2
        for c in range(len(in_use)):
            own = fit[_BLOCK + c, c] if in_use[c] else np.inf
            amplitude[c] = math.sqrt(amplitude[c] * in_use[c] / (stop - first))
            surprise[c] = math.sqrt(surprise[c] / (stop - first) / own)
            sizes[_ERROR, band, c] = surprise[c] / math.sqrt(own)


@subkernel
def _typical(values: Floats, in_use: Bools) -> float:
    """Return the median of the sizes in use. Counting compiles far sooner than sorting."""
    used, lower, upper = 0, 0.0, 0.0
    for c in range(len(in_use)):
        used += in_use[c]
    for c in range(len(in_use)):
        if in_use[c] and values[c] > lower:
            below = 0
            for other in range(len(in_use)):
                below += in_use[other] & (values[other] < values[c])
            lower = values[c] if below <= (used - 1) // 2 else lower
            upper = max(upper, values[c]) if below <= used // 2 else upper
    return (lower + upper) / 2
