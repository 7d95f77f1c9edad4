"""Removes a steady line that some equipment adds to the EEG, with its harmonics.

Such a line is narrow, and its field is as rough as noise, which no brain rhythm's is. A narrow
notch then takes it out of every channel alike, so the maps of the EEG stay as they are. A smooth
line, such as a steady-state response, is left alone.
"""

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import median_filter

from rtms.core.arrays import Floats
from rtms.core.jit import kernel
from rtms.core.limits import RATE
from rtms.core.update import Event
from rtms.pipeline.clean.judge import FieldModel
from rtms.pipeline.product import product
from rtms.pipeline.step import EventQueue

_WINDOW_S = 4
_WINDOW = round(_WINDOW_S * RATE)
_TAPER = np.hanning(_WINDOW).astype(np.float32)[:, None]
_FIRST, _STOP = 2 * _WINDOW_S, 32 * _WINDOW_S  # the bins of 2 to 32 Hz
_AROUND = 17  # bins
_IDLE = 3  # while there is no line, only one window in this many is searched
_KEPT = 3  # windows without the line, so that a movement does not let it back in
_NARROW, _NARROW_HARMONIC = 12.0, 5.0  # times the rough power around it
_RHYTHMS_HZ = (7, 16)  # on a sparse montage, alpha and spindles can be as rough as a line
_ROUGH_ENOUGH = 0.75  # of the limit for EEG, on a full cap and at other frequencies
_LEAST_SHARE = 0.02  # of the power of the rest
_MOST_IN_ONE = 0.75  # of its power in one channel, which is then merely a bad channel
_ORDERS = np.arange(1, 5)
_STEP = 2 * np.pi * 0.7 / RATE  # for a notch that is 0.7 Hz wide


class LineFilter:
    """Searches each window for a line, and removes it from the following one."""

    def __init__(self, model: FieldModel, events: EventQueue) -> None:
        self._count = count = len(model.precision)
        self._weights = (model.precision * (count - 1) / model.precision.trace()).astype(np.float32)
        self._limit, self._events = model.limit, events
        hz = np.arange(_FIRST, _STOP) / _WINDOW_S
        is_rhythm = (hz > _RHYTHMS_HZ[0]) & (hz < _RHYTHMS_HZ[1])
        within, beyond = (np.inf, 1.0) if model.is_sparse else (1.0, _ROUGH_ENOUGH)
        self._least_roughness = model.limit * np.where(is_rhythm, within, beyond)
        self._window = np.zeros((_WINDOW, count), np.float32)
        self._kept_for = np.zeros(len(_ORDERS), int)
        self._turns = np.zeros(len(_ORDERS), complex)  # per sample; zero while a notch is closed
        self._phasors, self._offsets = np.zeros((count, len(_ORDERS)), complex), np.zeros(count)
        self._hz, self._has_warned = 0.0, False

    def process(self, stored: Floats, signal: Floats, start: int) -> None:
        """Clean both signals in place."""
        while len(signal):
            window, place = divmod(start, _WINDOW)
            part = signal[: _WINDOW - place]
            start += len(part)
            if self._hz or window % _IDLE == 0:
                self._window[place : place + len(part)] = part[:, : self._count]
                _subtract(stored, part, bool(self._hz), self._turns, self._phasors, self._offsets)
                if start % _WINDOW == 0:
                    self._tune(start)
            stored, signal = stored[len(part) :], signal[len(part) :]

    def _tune(self, row: int) -> None:
        """Move the notches to the line, and close those that have had nothing to remove."""
        if not self._hz:
            self._offsets[:], self._phasors[:] = self._window[-1], 0
        hz, is_present = self._find()
        self._kept_for = np.where(is_present, _KEPT, self._kept_for - 1)
        self._hz = hz or (self._hz if self._kept_for[0] > 0 else 0.0)
        self._turns = np.exp(2j * np.pi * self._hz * _ORDERS / RATE) * (self._kept_for > 0)
        if hz and not self._has_warned:
            self._has_warned = True
            words = (
                f"The EEG has a steady line at {hz:.1f} Hz that is not from the brain, and it is "
                "removed. Check for equipment near the cables."
            )
            event = Event(row / RATE, 0.0, words, "warning", round(hz, 2), code="line")
            self._events.add(event, known_at=(row - 1) / RATE)

    def _find(self) -> tuple[float, list[bool]]:
        """Return the strongest line's frequency or 0, and which of its orders stand out."""
        waves = rfft((self._window - self._window[0]) * _TAPER, axis=0)[_FIRST:_STOP]
        waves -= waves.mean(axis=1, keepdims=True)
        by_channel = np.abs(waves) ** 2
        power = by_channel.sum(axis=1)
        parts = np.stack((waves.real, waves.imag))
        rough = (product(parts, self._weights) * parts).sum(axis=(0, 2), dtype=float)
        around = median_filter(rough, _AROUND)
        is_line = (rough > _NARROW * around) & (rough / self._least_roughness > power)
        candidates = np.where(is_line, rough, 0)
        peak = 1 + int(candidates[1:-1].argmax())
        is_rest = rough <= _NARROW_HARMONIC * around
        if not (
            candidates[peak] > 0
            and rough[peak] > _LEAST_SHARE * power[is_rest].sum()
            and by_channel[peak].max() < _MOST_IN_ONE * power[peak]
            and rough[is_rest].sum() < self._limit * power[is_rest].sum()  # the rest is like EEG
        ):
            return 0.0, [False] * len(_ORDERS)
        below, top, above = np.log(rough[peak - 1 : peak + 2])
        place = _FIRST + peak + np.clip((below - above) / (2 * (below - 2 * top + above)), -1, 1)
        bins = np.rint(place * _ORDERS).astype(int) - _FIRST
        return float(place) / _WINDOW_S, [k < len(rough) and not is_rest[k] for k in bins]


@kernel
def _subtract(
    stored: Floats, signal: Floats, is_on: bool, turns: Floats, phasors: Floats, offsets: Floats
) -> None:
    """Each channel has a turning phasor for each order, which follows what is left of it."""
    for row in range(len(signal) if is_on else 0):
        for c in range(len(offsets)):
            line = 0.0
            for order in range(len(turns)):
                line += phasors[c, order].real
            rest = signal[row, c] - line - offsets[c]
            offsets[c] += _STEP * rest
            for order in range(len(turns)):
                phasors[c, order] = (phasors[c, order] + _STEP * rest) * turns[order]
            signal[row, c] -= line
            stored[row, c] -= line
