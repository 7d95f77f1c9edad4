"""A longer memory for the slow part of the template, while the head lies still."""

from collections import deque

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtms.base.arrays import Floats
from rtms.scanner.calm import Calm
from rtms.scanner.history import Comb, History
from rtms.scanner.slew import slew_span
from rtms.scanner.template import Template

_RATE = 250.0
_CUTOFF_HZ = 50.0
_HALF_FILTER_S = 0.04
_REACH = 4
_LEAK_HZ = 0.2
_STILL = 0.01  # the change in the artefact's strength up to which the head has not moved


class LongMemory:
    """Gives back most of the EEG that the template takes with it.

    A mean of 25 volumes holds 1/25 of the EEG's power, which is enough to change a fifth of the
    labels. Below 50 Hz, this is the template less a mean of up to 100 volumes, in which calm
    moments count most. It is zero if the artefact has changed by 1 % within the last 25.

    It works on slopes at about 250 Hz: that is cheap, and blind to offsets and drift.
    """

    def __init__(
        self, history: History, template: Template, calm: Calm, width: int, volumes: int
    ) -> None:
        self._history, self._template, self._calm = history, template, calm
        self._width, self._volumes = width, volumes
        self._stride = max(1, round(history.rate / _RATE))
        self._half = round(_HALF_FILTER_S * history.rate)
        self._taps = _slope_taps(self._half, self._stride, history.rate)
        self._still_since = self._next_look = max(template.unbroken_since, history.start)
        self._slopes = History(history.width, history.rate / self._stride)
        self._slopes.reserve((volumes + 2) * template.period / history.rate)
        self._slopes.start = self._slopes.stop = self._still_since // self._stride
        self._strengths: deque[tuple[int, Floats]] = deque(maxlen=volumes)
        self._cached: tuple[Floats, Comb] | None = None
        self._level = np.zeros(history.width)

    def correction(self, start: int, stop: int) -> Floats:
        """Return what to add to the newest rows, once the template is subtracted from them."""
        self._listen()
        self._watch_head()
        slopes = np.tile(
            -2 * np.pi * _LEAK_HZ / self._history.rate * self._level, (stop - start, 1)
        )
        if comb := self._comb(start, stop):
            rows = np.arange(start, stop) // self._stride
            slopes += self._slopes.through(comb, rows[0], rows[-1] + 1)[rows - rows[0]]
        correction = self._level + slopes.cumsum(axis=0)
        self._level = correction[-1]
        return correction

    def _listen(self) -> None:
        """Note the slopes of the rows that have come since the last call."""
        stride, slopes = self._stride, self._slopes
        while (count := min((self._history.stop - self._half) // stride - slopes.stop, 50)) > 0:
            first = slopes.stop * stride - self._half
            rows = self._history.take(first, first + (count - 1) * stride + len(self._taps))
            new = sliding_window_view(rows, len(self._taps), axis=0)[::stride] @ self._taps
            slopes.append(np.where(new == new, new, 0))

    def _watch_head(self) -> None:
        """Once a volume, forget all that came before the artefact last had another strength."""
        stop, span = self._history.stop, slew_span(self._history.rate)
        start = round(stop - self._template.period)
        if stop < self._next_look or start - span < self._template.unbroken_since:
            return
        self._next_look = 2 * stop - start
        rows = self._history.take(start - span, stop)[:, : self._width]
        strength = np.nan_to_num(np.square(rows[span:] - rows[:-span]).mean(axis=0) ** 0.5)
        if self._strengths:
            ends, strengths = zip(*self._strengths, strict=True)
            changes = np.median(np.abs(np.array(strengths) - strength), axis=1)
            for moved in np.flatnonzero(changes > _STILL * np.median(strength))[-1:]:
                self._still_since = max(self._still_since, ends[moved])
        self._strengths.append((stop, strength))

    def _comb(self, start: int, stop: int) -> Comb | None:
        """Return the filter for the plain mean of recent copies, less the weighted one of all."""
        template, margin = self._template, self._half + (_REACH + 2) * self._stride
        repeats = template.copies(start - margin, stop + margin, self._still_since, self._volumes)
        is_recent = np.array([repeat.volumes <= template.volumes for repeat in repeats])
        if is_recent.all() or not is_recent.any():
            return None
        lags = np.array([template.lag_of(repeat) for repeat in repeats])
        if self._cached is None or not np.array_equal(self._cached[0], lags):
            self._cached = lags, Comb.at(lags / self._stride, _REACH)
        shares = is_recent / is_recent.sum() - self._calm.weights(start - lags)
        longest, weights = self._cached[1]
        return Comb(longest, weights * (len(lags) * shares[:, None]))


def _slope_taps(half: int, stride: int, rate: float) -> Floats:
    """Return a filter for the low-passed signal's mean step over the next ``stride`` samples."""
    times = (np.arange(2 * half) - half + 0.5) / rate
    low_pass = np.sinc(2 * _CUTOFF_HZ * times) * np.kaiser(len(times), 8)
    low_pass /= low_pass.sum() * stride
    return np.pad(low_pass, (stride, 0)) - np.pad(low_pass, (0, stride))
