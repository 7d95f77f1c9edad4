"""From any amplifier rate to 250 Hz, with no shift in time."""

import math

import numpy as np

from rtms.core.arrays import Floats, Ints, Ring
from rtms.core.jit import kernel
from rtms.core.limits import RATE
from rtms.pipeline.step import CleanRows, Marks, SourceRows, Step

_PHASES = 512
_KAISER_BETA = 6.0
_COPIED_ROWS = 256
_LEAST_VECTOR = 8  # fewer channels are faster one by one


class Resampler(Step):
    """Brings the rows to 250 Hz, and parts the ``scalp`` channels from the others."""

    def __init__(self, rate: float, scalp: int, others: int) -> None:
        self._interpolator, self._scalp = Interpolator(rate, scalp + others), scalp
        self.delay_s = reach_of(rate) / rate
        self._given = 0

    def process(self, rows: SourceRows) -> CleanRows:
        return self._parted(*self._interpolator.process(rows.eeg, rows.reasons), rows.marks, rows)

    def flush(self) -> CleanRows:
        return self._parted(*self._interpolator.flush(), Marks(), None)

    def _parted(
        self, columns: Floats, reasons: Ints, marks: Marks, origin: SourceRows | None
    ) -> CleanRows:
        first, self._given = self._given, self._given + len(columns)
        eeg, others = np.ascontiguousarray(columns[:, : self._scalp]), columns[:, self._scalp :]
        return CleanRows(first, eeg, eeg, others, reasons, marks, origin)


def reach_of(rate: float) -> int:
    """Return how many of the source's samples the interpolation looks ahead."""
    return 0 if rate == RATE else max(4, math.ceil(3 * rate / RATE))


class Interpolator:
    """Windowed-sinc interpolation: output row j is the signal at j/250 s.

    The analysis ends far below 125 Hz, so the window can be short. Reasons come along: a row gets
    those of the input sample nearest to it.
    """

    def __init__(self, rate: float, channels: int) -> None:
        self._channels = channels
        self._step = rate / RATE
        self._reach = reach_of(rate)
        self._weights = _weights(self._reach, max(1.0, self._step))
        self._eeg = Ring(2 * self._reach, (channels,), float)
        self._reasons = Ring(2 * self._reach, (), np.uint16)
        self._taken = self._given = 0

    def process(self, eeg: Floats, reasons: Ints) -> tuple[Floats, Ints]:
        """Return the rows at 250 Hz that these complete, and their reasons."""
        if not self._reach:
            return eeg, reasons
        if not self._taken and len(eeg):
            self._eeg.reserve(0)[:] = eeg[0]
        first, start, kept = self._taken, self._given, 2 * self._reach
        self._taken += len(eeg)
        self._given = self._completed_by(self._taken)
        out = np.empty((self._given - start, self._channels))
        why = np.empty(len(out), np.uint16)
        # Only the head of a long chunk is copied, to join it to the past.
        head, grid = max(kept, _COPIED_ROWS), (self._step, self._weights)
        done = self._completed_by(first + head) - start
        joined = self._eeg.push(eeg[:head]), self._reasons.push(reasons[:head])
        _interpolate(*joined, first - kept, start, *grid, out[:done], why[:done])
        if len(eeg) > head:
            _interpolate(eeg, reasons, first, start + done, *grid, out[done:], why[done:])
            self._eeg.push(eeg[-kept:])
            self._reasons.push(reasons[-kept:])
        return out, why

    def _completed_by(self, taken: int) -> int:
        return max(math.ceil((taken - self._reach) / self._step - 1e-6), 0)

    def flush(self) -> tuple[Floats, Ints]:
        """Give the last rows, as if the last sample went on."""
        count = self._reach if self._taken else 0
        eeg, reasons = self._eeg.reserve(0)[-1:], self._reasons.reserve(0)[-1:]
        return self.process(eeg.repeat(count, axis=0), reasons.repeat(count))


def _weights(reach: int, stretch: float) -> Floats:
    """Return the taps for each fraction of a sample. They sum to 1, or offsets would ripple."""
    distance = np.arange(1 - reach, reach + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    taper = np.i0(_KAISER_BETA * np.sqrt(1 - (distance / max(reach, 1)) ** 2))
    weights = np.sinc(distance / stretch) * taper
    return weights / weights.sum(axis=1, keepdims=True)


@kernel
def _interpolate(
    eeg: Floats, reasons: Ints, first: int, start: int, step: float, weights: Floats, out: Floats,
    out_reasons: Ints,
) -> None:  # fmt: skip
    """Make the output rows from ``start`` on, out of input that begins at sample ``first``.

    The sums are taken about a nearby sample, so that a flat channel stays exactly flat.
    """
    taps, width = weights.shape[1], out.shape[1]
    for j in range(len(out)):
        position = (start + j) * step
        before = int(position) - first
        phase = np.uint64((position - int(position)) * _PHASES + 0.5)
        out_reasons[j] = reasons[np.uint64(int(position + 0.5) - first)]
        centre, oldest = np.uint64(before), before + 1 - taps // 2
        if width < _LEAST_VECTOR:
            for c in range(width):
                level, total = eeg[centre, c], 0.0
                for tap in range(taps):
                    total += weights[phase, tap] * (eeg[np.uint64(oldest + tap), c] - level)
                out[j, c] = total + level
            continue
        for c in range(width):
            out[j, c] = 0
        for tap in range(0, taps, 2):
            a, b, i = weights[phase, tap], weights[phase, tap + 1], oldest + tap
            for c in range(width):
                level = eeg[centre, c]
                out[j, c] = out[j, c] + a * (eeg[i, c] - level) + b * (eeg[i + 1, c] - level)
        for c in range(width):
            out[j, c] += eeg[centre, c]
