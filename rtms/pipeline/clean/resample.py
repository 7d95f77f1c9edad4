"""From any amplifier rate to 250 Hz, with no shift in time."""

import math

import numpy as np

from rtms.core.arrays import Floats, Ints
from rtms.core.jit import kernel
from rtms.core.limits import RATE
from rtms.pipeline.step import CleanRows, Marks, SourceRows, Step

_PHASES = 512
_KAISER_BETA = 6.0
_LEAST_VECTOR = 4  # fewer channels are several times as fast one by one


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
        self._past = np.empty((2 * self._reach, channels))
        self._past_reasons = np.zeros(2 * self._reach, np.uint16)
        self._taken = 0
        self._given = 0

    def process(self, eeg: Floats, reasons: Ints) -> tuple[Floats, Ints]:
        """Return the rows at 250 Hz that these complete, and their reasons."""
        first = self._taken
        if not self._reach:
            return eeg, reasons
        if not first and len(eeg):
            self._past[:] = eeg[0]
        self._taken = taken = first + len(eeg)
        start, stop = self._given, math.ceil((taken - self._reach) / self._step - 1e-6)
        count = stop - start if stop > start else 0
        self._given = start + count
        out, out_reasons = np.empty((count, self._channels)), np.empty(count, np.uint16)
        _interpolate(
            eeg, reasons, self._past, self._past_reasons, first, start, self._step, self._weights,
            out, out_reasons,
        )  # fmt: skip
        return out, out_reasons

    def flush(self) -> tuple[Floats, Ints]:
        """Give the last rows, as if the last sample went on."""
        count = self._reach if self._taken else 0
        eeg, reasons = self._past[-1:], self._past_reasons[-1:]
        return self.process(eeg.repeat(count, axis=0), reasons.repeat(count))


def _weights(reach: int, stretch: float) -> Floats:
    """Return the taps for each fraction of a sample. They sum to 1, or offsets would ripple."""
    distance = np.arange(1 - reach, reach + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    taper = np.i0(_KAISER_BETA * np.sqrt(1 - (distance / max(reach, 1)) ** 2))
    weights = np.sinc(distance / stretch) * taper
    return weights / weights.sum(axis=1, keepdims=True)


@kernel
def _interpolate(
    eeg: Floats,
    reasons: Ints,
    past: Floats,
    past_reasons: Ints,
    first: int,
    start: int,
    step: float,
    weights: Floats,
    out: Floats,
    out_reasons: Ints,
) -> None:
    """Make the output rows from ``start`` on, out of input that begins at sample ``first``.

    ``past`` has the samples before that one, so a negative index reads on into it.
    """
    taps, width = weights.shape[1], out.shape[1]
    for j in range(len(out)):
        position = (start + j) * step
        before, nearest = int(position) - first, int(position + 0.5) - first
        phase = int((position - int(position)) * _PHASES + 0.5)
        out_reasons[j] = past_reasons[nearest] if nearest < 0 else reasons[nearest]
        oldest = before + 1 - taps // 2
        if width < _LEAST_VECTOR and before >= taps // 2:
            for c in range(width):
                level, total = eeg[before, c], 0.0
                for tap in range(taps):
                    total += weights[phase, tap] * (eeg[np.uint64(oldest + tap), c] - level)
                out[j, c] = total + level
            continue
        row, centre = out[j], past[before] if before < 0 else eeg[before]
        for c in range(width):
            row[c] = 0
        for tap in range(0, taps, 2):
            i, a, b = oldest + tap, weights[phase, tap], weights[phase, tap + 1]
            x, y = past[i] if i < 0 else eeg[i], past[i + 1] if i + 1 < 0 else eeg[i + 1]
            for c in range(width):  # about the centre, so that flat stays exactly flat
                row[c] = row[c] + a * (x[c] - centre[c]) + b * (y[c] - centre[c])
        for c in range(width):
            row[c] += centre[c]
    for row_number in range(taps):
        i = len(eeg) - taps + row_number
        kept, sample = past[row_number], past[i] if i < 0 else eeg[i]
        past_reasons[row_number] = past_reasons[i] if i < 0 else reasons[i]
        for c in range(width):
            kept[c] = sample[c]
