"""Mains interference in each channel, which the band-pass hides but which betrays a bad contact."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rtms.core.arrays import Floats, Ints, Ring
from rtms.core.jit import kernel, subkernel
from rtms.core.source import Channel
from rtms.core.text import some_of
from rtms.core.update import Event, Reason
from rtms.montage.layout import Layout
from rtms.montage.names import read_label, signal_named
from rtms.pipeline.step import EventQueue, SourceRows, Step

_SCANNER = int(Reason.SCANNER)
_MAINS_HZ = (50, 60)
_BACKGROUND_HZ = (45, 55)
_SECONDS = 5
"""An amplitude is the median of this many, so that a movement reports nothing."""
_LEAST_UV = 20.0
_RATIO = 3.0  # times the typical scalp channel
_EVERYWHERE_UV = 100.0
_RELEASE = 0.6  # of the amplitude at which a channel is reported
_LEAST_PRESENT = 0.75  # of a second's samples
_GROUP = 4  # rows that are added in one pass
_BODY = ("eye movements", "muscle", "heart", "an ear or mastoid reference")


class MainsMeter(Step):
    """Measures 50 and 60 Hz once a second at the source's rate. It only reports.

    Parameters
    ----------
    names : sequence of str
        The scalp channels, which are the first columns of the ``eeg``.
    others : mapping of int to str
        Further ``raw`` columns to measure, and their names.
    """

    def __init__(
        self, names: Sequence[str], others: Mapping[int, str], rate: float, events: EventQueue
    ) -> None:
        self._names, self._scalp = [*names, *others.values()], len(names)
        self._others = np.array(list(others), np.int64)
        self._rate, self._events = rate, events
        self._taps = _taps(rate)
        self._sums = np.zeros((self._taps.shape[1], len(self._names)))
        self._values = np.zeros((_GROUP, len(self._names)))
        self._missing, self._scales = np.zeros(len(self._names)), np.ones(len(self._names))
        self._recent = Ring(_SECONDS - 1, (len(self._sums) // 4, len(self._names)), float)
        self._seconds = self._quiet_seconds = 0
        self._is_everywhere = False
        self._amplitudes = np.full(len(self._names), np.nan)  # in µV, from zero to peak
        self._standing_out: dict[int, float] = {}

    @staticmethod
    def works_at(rate: float) -> bool:
        """Say whether a source of this rate can hold 50 Hz."""
        return _is_held(_MAINS_HZ[0], rate)

    def process(self, rows: SourceRows) -> SourceRows:
        if seconds := rows.end // len(self._taps) - rows.first // len(self._taps):
            self._scales[self._scalp :] = rows.scales[self._others]
        recent = self._recent.reserve(seconds)
        newest = recent[_SECONDS - 1 :]
        _accumulate(
            rows.eeg, rows.raw, rows.reasons, rows.first, self._others, self._taps,
            self._values, self._missing, self._sums, self._scales, newest,
        )  # fmt: skip
        if not seconds:
            return rows
        for second, is_loud in enumerate(np.any(newest > _LEAST_UV, axis=(1, 2)).flat):
            self._seconds += 1
            self._quiet_seconds = 0 if is_loud else self._quiet_seconds + 1
            if self._quiet_seconds < _SECONDS or self._is_everywhere or self._standing_out:
                self._check(recent[second : second + _SECONDS])
        return rows

    def status(self) -> dict[str, Any]:
        named = [f"{self._names[c]} ({uv:.0f} µV)" for c, uv in self._standing_out.items()]
        places = ["most channels", *named] if self._is_everywhere else named
        state = {"text": f"mains on {some_of(places, 4)}", "level": "warning"}
        return {"indicator:mains": state} if places else {}

    def excesses(self) -> dict[str, float]:
        """Return the mains in µV of each channel that stands out, or of all if all have much."""
        everywhere = dict(enumerate(self._amplitudes.tolist())) if self._is_everywhere else {}
        return {self._names[c]: uv for c, uv in (everywhere | self._standing_out).items() if uv > 0}

    def _check(self, recent: Floats) -> None:
        if self._seconds < _SECONDS:
            return
        by_frequency = np.sort(recent, axis=0)[_SECONDS // 2]  # NaN sorts last
        amplitudes = by_frequency.max(axis=0)
        self._amplitudes = np.where(np.isfinite(amplitudes), amplitudes, np.nan)
        scalp = np.sort(self._amplitudes[: self._scalp])
        if known := np.count_nonzero(np.isfinite(scalp)):
            typical = float(scalp[(known - 1) // 2])
            self._check_all(typical)
            self._check_each(typical if known > 1 else 0.0, by_frequency.argmax(axis=0))

    def _check_all(self, typical: float) -> None:
        was = self._is_everywhere
        self._is_everywhere = typical > _EVERYWHERE_UV * (_RELEASE if was else 1)
        if self._is_everywhere and not was:
            words = f"Most channels have mains of {typical:.0f} µV or more."
            self._add_event(
                f"{words} Check the reference and ground electrodes.", "warning", typical
            )

    def _check_each(self, typical: float, strongest: Ints) -> None:
        limit = max(_LEAST_UV, _RATIO * typical)
        for channel in list(self._standing_out):
            if self._amplitudes[channel] < _RELEASE * limit:
                del self._standing_out[channel]
                name = self._names[channel]
                words = f"mains on {name} no longer stands out"
                self._add_event(words, "mains", code="recovered", subject=name)
        for channel in np.flatnonzero(self._amplitudes > limit).tolist():
            hz, amplitude = _MAINS_HZ[strongest[channel]], float(self._amplitudes[channel])
            if channel not in self._standing_out:
                words = f"mains on {self._names[channel]}: {amplitude:.0f} µV at {hz} Hz"
                self._add_event(
                    words, "mains", amplitude, code=str(hz), subject=self._names[channel]
                )
            self._standing_out[channel] = amplitude

    def _add_event(self, words: str, kind: str, value: float = np.nan, **facts: str) -> None:
        time = (self._seconds * len(self._taps) - 1) / self._rate
        self._events.add(Event(time, 0.0, words, kind, round(value, 1), **facts))


def body_channels(channels: Sequence[Channel], layout: Layout) -> dict[int, str]:
    """Return the columns and names of the source's EOG, EMG, ECG and mastoids."""
    return {
        column: channel.name
        for column, channel in enumerate(channels)
        for signal in [read_label(channel.name).not_scalp or signal_named(channel.type)]
        if column not in layout.picks and signal in _BODY
    }


def _is_held(hz: float, rate: float) -> bool:
    return rate > 2 * hz + 4


def _taps(rate: float) -> Floats:
    """Return a second of tapered cosines and then sines, for the lines and their backgrounds."""
    length, count = round(rate), sum(_is_held(hz, rate) for hz in _MAINS_HZ)
    taper = np.sin(np.pi * np.arange(length) / length)[:, None] ** 2
    hz = _MAINS_HZ[:count] + _BACKGROUND_HZ[:count]
    phase = 2 * np.pi * np.outer(np.arange(length) / rate, hz)
    taps = 2 * taper / taper.sum() * np.hstack([np.cos(phase), np.sin(phase)])
    return taps - taps.mean(axis=0)  # an electrode's offset can be 10,000 times the mains


@kernel
def _accumulate(
    eeg: Floats, source: Floats, reasons: Ints, count: int, others: Ints, taps: Floats,
    values: Floats, missing: Floats, sums: Floats, scales: Floats, amplitudes: Floats,
) -> None:  # fmt: skip
    """The last value stands in for a missing one, so that a lossy link can still be measured.

    The rows wait in ``values`` until they make a group, or their second ends.
    """
    scalp, length = len(missing) - len(others), len(taps)
    phase, second = count % length, 0
    for row in range(len(eeg)):
        slot, last = phase % _GROUP, (phase - 1 if phase else length - 1) % _GROUP
        # The gradients' harmonics lie at 50 and 60 Hz too.
        limit = 0.0 if reasons[row] & _SCANNER else np.inf
        for c in range(scalp):
            value, held = eeg[row, c], values[last, c]
            values[slot, c] = value if abs(value) < limit else held
        for c in range(scalp):
            missing[c] += not abs(eeg[row, c]) < limit
        for c in range(scalp, len(missing)):
            value = source[row, others[c - scalp]]
            values[slot, c] = value if abs(value) < limit else values[last, c]
            missing[c] += not abs(value) < limit
        if slot == _GROUP - 1 or phase == length - 1:
            _add_group(values, taps[phase - slot : phase + 1], sums)
        phase += 1
        if phase == length:
            _measure(sums, missing, scales, length, amplitudes[second])
            phase, second = 0, second + 1


@subkernel
def _add_group(values: Floats, taps: Floats, sums: Floats) -> None:
    rows = len(taps)  # fewer than `_GROUP` at the end of a second
    for wave in range(len(sums)):
        h0, h1 = taps[0, wave], taps[1, wave] if rows > 1 else 0.0
        h2, h3 = taps[2, wave] if rows > 2 else 0.0, taps[3, wave] if rows > 3 else 0.0
        for c in range(sums.shape[1]):
            total = sums[wave, c] + h0 * values[0, c] + h1 * values[1, c]
            sums[wave, c] = total + h2 * values[2, c] + h3 * values[3, c]


@subkernel
def _measure(sums: Floats, missing: Floats, scales: Floats, length: int, out: Floats) -> None:
    """Turn a second's sums into amplitudes, and start the next second.

    The power just below a line is taken off the line's, so that muscle is not taken for it.
    """
    lines = len(out)
    for c in range(len(missing)):
        present = 1 - missing[c] / length
        for line in range(lines):
            power = sums[line, c] ** 2 + sums[2 * lines + line, c] ** 2
            excess = power - (sums[lines + line, c] ** 2 + sums[3 * lines + line, c] ** 2)
            amplitude = abs(scales[c]) * np.sqrt(0.0 if excess < 0 else excess) / present
            out[line, c] = amplitude if present >= _LEAST_PRESENT else np.nan
        for wave in range(len(sums)):
            sums[wave, c] = 0
        missing[c] = 0
