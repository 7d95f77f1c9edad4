"""Detects switching gradients by how fast the signal changes, before and after correction."""

import math
from typing import Any

import numpy as np

from rtms.core.arrays import Floats, Ints, Records
from rtms.core.jit import kernel, subkernel
from rtms.core.update import Event, Reason
from rtms.pipeline.step import EventQueue, SourceRows, Step

LOUD_UV = 200.0
"""A change in 2 ms that only gradients cause in most channels. EEG makes 5, and muscle 100."""
PAUSE_S = 0.25  # longer than the silence between slices
SHORTEST_SCAN_S = 0.5

_LEAST_MISFIT_UV = 40.0
_FIRST_RESIDUE, _LEAST_MISFIT, _MOST_MISFIT = 0.1, 0.025, 0.25  # of the peak slew
_TIMES_USUAL = 2.5
_RISE = 1.02  # a block; any faster, and a movement would raise its own limit
_FADING_VOLUMES = 2
_TIES = 8

_WATCHED_CHANNELS = 9
_TOGETHER_S = 0.02  # channels that are loud within this time are loud together
_FIRST_TEST_S = 0.4  # mains must be known before it has lasted for SHORTEST_SCAN_S
_MAINS_HZ, _MAINS_ERRORS_HZ = (50, 60), (-0.2, -0.1, 0.0, 0.1, 0.2)
_FOLDED_HARMONICS = 8
_LEAST_REST = 0.1  # of the power lies outside the mains and the strongest other line
_SLICES_S = (0.025, 0.4)  # from one slice to the next, or to a later one
_LEAST_REPEAT = 0.6
_OVER_CHANCE = 8.0  # n random values repeat by about 1 ÷ √n, so 64 or fewer prove nothing
_FINER = 4

_WATCH = np.dtype(
    [
        ("row", "i8"),  # the count of rows so far
        ("quiet_for", "i8"),
        ("loud_for", "i8"),  # with pauses that are shorter than PAUSE_S
        ("next_test", "i8"),  # the value of loud_for at which the noise is tested again
        ("reason", "u2"),  # what a loud row is given
        ("first_reason", "u2"),  # and what it is given until the first test
        ("above_mains", "f8"),  # a change that the mains, if that was found, cannot explain
    ]
)


def slew_span(rate: float) -> int:
    """Return the samples in 2 ms."""
    return max(1, round(0.002 * rate))


@kernel
def slew(rows: Floats, width: int, span: int) -> float:
    """Take each channel's largest change over ``span`` samples, and return their median."""
    largest = np.zeros(width)
    for i in range(span, len(rows)):
        for channel in range(width):
            change = abs(rows[i, channel] - rows[i - span, channel])
            if change > largest[channel]:
                largest[channel] = change
    return _median_of_live(largest)


@subkernel
def _median_of_live(values: Floats) -> float:
    """Leave out the zeros of flat and missing channels."""
    median, fewest = 0.0, len(values) + 1
    for value in values:
        imbalance = 0
        for other in values:
            imbalance += (other > value) - (0 < other < value)
        if value > 0 and abs(imbalance) < fewest:
            median, fewest = value, abs(imbalance)
    return median


class FitTest:
    """Compares the slew that is left in a block with what is usual in this scan.

    It is made from one raw volume, whose first ``width`` columns are EEG.

    Attributes
    ----------
    peak : float
        The artefact's slew, in µV.
    clipped : int
        The number of channels that dwell on exactly their highest or lowest value.
    """

    def __init__(self, volume: Floats, width: int, rate: float) -> None:
        self._width, self._period = width, len(volume)
        self._span = max(2, slew_span(rate))  # blind to Nyquist, where no interpolation works
        self.peak = slew(volume.astype(float), width, self._span)
        self._usual = _FIRST_RESIDUE * self.peak
        eeg = volume[:, :width]
        ties = np.maximum(*((eeg == edge).sum(axis=0) for edge in (eeg.min(0), eeg.max(0))))
        self.clipped = int(np.count_nonzero((ties >= _TIES) & (ties < len(eeg))))

    def is_loud(self, artefact: Floats) -> bool:
        return slew(artefact, self._width, self._span) > self.peak / 4

    def passes(self, residue: Floats, learns: bool) -> bool:
        left = slew(residue, self._width, self._span)
        allowed = max(_TIMES_USUAL * self._usual, _LEAST_MISFIT * self.peak)
        if left > max(min(allowed, _MOST_MISFIT * self.peak), _LEAST_MISFIT_UV):
            return False
        if learns:
            fading = math.exp(-len(residue) / (_FADING_VOLUMES * self._period))
            self._usual = max(fading * self._usual, min(left, _RISE * self._usual))
        return True


class GradientWatch:
    """Finds the rows of a scan, from a few of the first ``width`` columns.

    Every run pays for this, so quiet EEG costs one comparison per value. Mains and open inputs are
    as loud as gradients, so loud stretches are tested once a second. Where a scan ``is_expected``,
    all that is loud counts until it proves to be mains. Elsewhere, it must repeat as slices do.
    """

    def __init__(self, width: int, rate: float, is_expected: bool) -> None:
        self._rate, self._is_expected, self._span = rate, is_expected, slew_span(rate)
        self._columns = np.unique(np.linspace(0, width - 1, _WATCHED_CHANNELS).astype(int))
        self._second = np.full((round(rate), len(self._columns)), np.nan)  # a ring
        self._loud_until = np.zeros(len(self._columns), np.int64)
        self._state = np.zeros(1, _WATCH)
        self._state["quiet_for"] = round(PAUSE_S * rate)
        self._state["reason"] = self._state["first_reason"] = Reason.SCANNER if is_expected else 0
        self._state["above_mains"] = np.inf
        self.first_scan: tuple[float, float] | None = None
        """When a test first showed gradients: their onset, and the time of the test."""

    @property
    def is_in_scan(self) -> bool:
        return bool(self._state["reason"][0] and self._state["loud_for"][0])

    def mark(self, eeg: Floats, reasons: Ints) -> None:
        """Give ``Reason.SCANNER`` to those of these rows, in µV, that lie in a scan."""
        while due := _mark(
            eeg, reasons, self._columns, self._second, self._loud_until, self._state,
            self._span, self._rate,
        ):  # fmt: skip
            self._test_noise(self._state[0])
            eeg, reasons = eeg[due:], reasons[due:]

    def _test_noise(self, state: Any) -> None:
        row, length = int(state["row"]), len(self._second)
        recent = self._second[np.arange(row - min(state["loud_for"], length), row) % length]
        with np.errstate(invalid="ignore"):
            slews = np.nan_to_num(recent[self._span :] - recent[: -self._span], posinf=0, neginf=0)
        power = _power_beside_mains(slews, self._rate)
        is_scan = power is not None and (
            self._is_expected or _repeats(power, self._rate, slews.size)
        )
        state["reason"] = Reason.SCANNER if is_scan else 0
        state["above_mains"] = np.inf if power is not None else 1.5 * np.abs(slews).max()
        if is_scan and not self.first_scan:
            self.first_scan = (row - int(state["loud_for"])) / self._rate, row / self._rate


class GradientAlarm(Step):
    """Leaves gradient artefacts unlabelled in a run that does not remove them."""

    def __init__(self, width: int, rate: float, rejects: bool, events: EventQueue) -> None:
        self._watch, self._rejects = GradientWatch(width, rate, is_expected=False), rejects
        self._events, self._has_warned = events, False

    def process(self, rows: SourceRows) -> SourceRows:
        self._watch.mark(rows.eeg, rows.reasons if self._rejects else rows.reasons.copy())
        if self._watch.first_scan and not self._has_warned:
            self._has_warned, (onset, known_at) = True, self._watch.first_scan
            message = (
                "The EEG holds the gradient artefact of an MR scanner, and cannot be analysed "
                "while that lasts. Add --scanner and --tr SECONDS."
            )
            self._events.add(Event(onset, 0.0, message, "warning"), known_at)
        return rows

    def status(self) -> dict[str, Any]:
        state = {"text": "gradients seen, but no --scanner", "level": "warning"}
        return {"indicator:scanner": state} if self._watch.is_in_scan else {}


def _power_beside_mains(slews: Floats, rate: float) -> Floats | None:
    """Return the spectrum without the mains, or None if it has little but that and one line."""
    count = len(slews)
    taper = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2
    powers = np.square(np.abs(np.fft.rfft(slews * taper[:, None], 2 * count, axis=0)))
    power = (powers / (powers.sum(axis=0) + 1e-12)).sum(axis=1)  # each channel counts alike
    power /= power.sum() + 1e-12
    hz, width = np.fft.rfftfreq(2 * count, 1 / rate), 1.5 * rate / count
    # Taking slews favours high frequencies, and this undoes that.
    sizes = power / np.maximum(np.sin(np.pi * hz * slew_span(rate) / rate) ** 2, 0.05)
    rests = []
    for mains in np.add.outer(_MAINS_HZ, _MAINS_ERRORS_HZ).flat:
        is_mains = np.abs(hz - mains * np.round(hz / mains)) < width
        # Harmonics above half the rate fold back. Slices can have the same lines, but not the
        # strong fundamental.
        harmonics = mains * np.arange(1, _FOLDED_HARMONICS + 1)
        is_near = (
            np.abs(hz - np.abs(harmonics - rate * np.round(harmonics / rate))[:, None]) < width
        )
        if sizes[is_near[0]].max() > 0.3 * sizes.max():
            is_mains |= is_near.any(axis=0)
        rests.append(np.where(is_mains, 0, power))
    rest = min(rests, key=np.sum)
    return rest if rest[np.abs(hz - hz[rest.argmax()]) > width].sum() >= _LEAST_REST else None


def _repeats(power: Floats, rate: float, count: int) -> bool:
    """Tell whether ``count`` values with this spectrum repeat as slices do."""
    alike = np.fft.irfft(power, 2 * (len(power) - 1) * _FINER)
    shortest, longest = (round(seconds * rate * _FINER) for seconds in _SLICES_S)
    least = max(_LEAST_REPEAT, _OVER_CHANCE / np.sqrt(count))
    return bool(alike[shortest:longest].max() > least * alike[0])


@kernel
def _mark(
    eeg: Floats, reasons: Ints, columns: Ints, second: Floats, loud_until: Ints, states: Records,
    span: int, rate: float,
) -> int:  # fmt: skip
    """Mark rows until a test falls due, and return their count; or mark all, and return 0."""
    state, pause, together = states[0], round(PAUSE_S * rate), max(round(_TOGETHER_S * rate), 1)
    now = state.row % len(second) - 1
    for i in range(len(eeg)):
        now = now + 1 if now + 1 < len(second) else 0
        loud = louder = live = 0
        for c in range(len(columns)):
            second[now, c] = eeg[i, columns[c]]
            change = abs(second[now, c] - second[now - span, c])
            if change > LOUD_UV:
                loud_until[c] = state.row + together
            is_loud = loud_until[c] > state.row
            loud += is_loud
            louder += change > state.above_mains
            live += is_loud or change > 0
        if 2 * louder > live:
            state.reason, state.above_mains = state.first_reason, np.inf
            state.loud_for, state.next_test = 0, 0
        state.row += 1
        state.quiet_for = 0 if 2 * loud > live else state.quiet_for + 1
        if state.quiet_for >= pause:
            state.loud_for, state.next_test = 0, 0
            continue
        state.loud_for += 1
        reasons[i] |= state.reason
        if not state.quiet_for and state.loud_for >= max(state.next_test, _FIRST_TEST_S * rate):
            state.next_test = state.loud_for + len(second)
            return i + 1
    return 0
