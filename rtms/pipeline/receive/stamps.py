"""Tells lost samples and changes of clock from the jitter of timestamps.

Time is the count of samples. A stamp's *lag* is how far it is ahead of that count. Transport only
ever makes stamps late, so the lower envelope of the lag is the clock's true offset. A lag that
leaves the envelope and comes back is jitter. One that stays away is a *break*: a loss, or a change
of clock. Samples wait until it is known which.

How far and how long a lag may stray is learnt from the stamps. Evenly spaced ones show the loss of
a single sample. Among rough ones the envelope creeps over a small loss, as it does over drift, so
only the sum of such losses is known.
"""

import math

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.jit import kernel
from rtms.core.limits import RATE

LEVEL_S = 5.0
"""The creep of the envelope is noted once in this time."""
KEPT_ROWS = 2**15
"""The offsets of this many 250 Hz rows are kept: more than a block and every delay together."""

_EVEN = 0.1  # samples by which a step may differ from the period
_EXACT = 0.02  # samples by which a loss among exact stamps may differ from a whole number
_LEARNING_S = 5.0
_FIRST_TOLERANCE_S, _LEAST_TOLERANCE_S = 0.08, 0.01
_SPREADS = 5.0  # the tolerance, in usual differences from one dip of the lag to the next
_MOST_SPREAD_S = 0.15
_BACKWARD_S, _FIRST_BACKWARD_S = 0.25, 1.0
_DRIFT = 0.1  # the envelope follows an amplifier that is this much slower than it says
_SHORTEST_WAIT_S, _USUAL_WAIT_S, _LONGEST_WAIT_S = 0.25, 1.1, 5.0
_WAITED_DIPS = 8
_PROOF = 3  # after so many losses among even stamps, a short step is believed at once
_SHORT_S = 0.1

_COUNT, _OFFSET, _CREEP, _LAST_LAG, _PERIOD, _LOSSES = range(6)
_UNEVEN_AT, _DIP_AT, _DIP_LAG, _DIPS, _SPREAD, _SPACING, _JITTER = range(6, 13)


class StampFollower:
    """Counts samples, and keeps the offset from their count to their stamps.

    Attributes
    ----------
    count : int
        The samples so far.
    offsets : array
        A ring with the stamp minus the time of each 250 Hz row.
    levels : array
        A ring with the least creep of the envelope in each `LEVEL_S`.
    """

    def __init__(self, rate: float, stamp_rate: float) -> None:
        self.count = 0
        self.offsets, self.levels = np.zeros(KEPT_ROWS), np.zeros(64)
        self._rate, self._stamp_rate = rate, stamp_rate
        self._state = np.zeros(13)
        self._state[[_OFFSET, _LAST_LAG, _DIP_LAG]] = math.nan
        self._state[[_PERIOD, _UNEVEN_AT]] = 1.0, -math.inf

    def expected(self, samples_ahead: Floats | float) -> Floats:
        """Return the stamps that samples would have if nothing happened before them."""
        offset = self._state[_OFFSET]
        elapsed = (self._state[_COUNT] + samples_ahead) / self._stamp_rate
        return elapsed if math.isnan(offset) else elapsed + offset

    def follow(self, stamps: Floats, final: bool = False) -> tuple[int, float | None]:
        """Accept samples up to a break. Return their count, and its size if that is known."""
        accepted, shift = _follow(
            stamps, self._state, self.offsets, self.levels, self._rate, self._stamp_rate, final
        )
        self.count += accepted
        return accepted, None if math.isnan(shift) else shift

    def move(self, seconds: float) -> None:
        """Take the clock to have changed by this much."""
        self._state[[_OFFSET, _LAST_LAG, _DIP_LAG]] += seconds


@kernel
def _follow(
    stamps: Floats,
    state: Floats,
    offsets: Floats,
    levels: Floats,
    rate: float,
    stamp_rate: float,
    final: bool,
) -> tuple[int, float]:
    strays_until, per_level = 0, int(LEVEL_S * rate)
    for i in range(len(stamps)):
        count = int(state[_COUNT])
        lag = stamps[i] - count / stamp_rate
        if math.isfinite(lag):
            if math.isnan(state[_OFFSET]):
                state[_OFFSET] = state[_LAST_LAG] = lag
            step = (lag - state[_LAST_LAG]) * stamp_rate
            if i >= strays_until:
                strays, shift = _judge(stamps, i, step, state, stamp_rate, final)
                if strays < 0:
                    return i, shift
                strays_until = i + strays
            if i >= strays_until:
                creep = min(lag - state[_OFFSET], _DRIFT / stamp_rate)
                state[_OFFSET] += creep
                state[_CREEP] += creep
            _learn(lag, step, state, stamp_rate)
        else:  # a gap says nothing of how even the stamps are
            state[_UNEVEN_AT] += 1
            state[_DIP_AT] += 1
        level = count // per_level % len(levels)
        levels[level] = min(levels[level], state[_CREEP]) if count % per_level else state[_CREEP]
        state[_COUNT] += 1
        # Each row is written once, so that a marker's time never depends on what came after it.
        first_row = int(count * RATE / rate) + 1 if count else 0
        offset = 0.0 if math.isnan(state[_OFFSET]) else state[_OFFSET]
        for row in range(first_row, int((count + 1) * RATE / rate) + 1):
            offsets[row % KEPT_ROWS] = offset + row / RATE * (rate / stamp_rate - 1)
    return len(stamps), math.nan


@kernel
def _learn(lag: float, step: float, state: Floats, rate: float) -> None:
    """Note how the stamps behave. The lag has a dip wherever it steps up, as a new chunk comes."""
    if abs(step) <= _EVEN:
        if state[_COUNT] > 1:
            state[_JITTER] = max(state[_JITTER], abs(1 + step - state[_PERIOD]))
        state[_PERIOD] = 1 + step
    else:
        if state[_COUNT] - state[_UNEVEN_AT] > _LEARNING_S * rate:  # earlier roughness is past
            state[_DIPS], state[_DIP_LAG], state[_SPREAD] = 0, math.nan, 0
        state[_UNEVEN_AT], state[_LOSSES], state[_JITTER] = state[_COUNT], 0, 0
    if step > _EVEN:
        state[_DIPS] += 1
        weight = 1 / min(state[_DIPS], 32)
        spacing = min((state[_COUNT] - state[_DIP_AT]) / rate, 1.0)
        change = spacing - state[_SPACING]
        state[_SPACING] += change * (max(weight, 0.25) if change > 0 else weight)
        if not math.isnan(state[_DIP_LAG]):
            spread = min(abs(state[_LAST_LAG] - state[_DIP_LAG]), _MOST_SPREAD_S)
            state[_SPREAD] += weight * (spread - state[_SPREAD])
        state[_DIP_AT], state[_DIP_LAG] = state[_COUNT], state[_LAST_LAG]
    state[_LAST_LAG] = lag


@kernel
def _judge(
    stamps: Floats, first: int, step: float, state: Floats, rate: float, final: bool
) -> tuple[int, float]:
    """Return how many stamps stray from the first on; or -1, and the break if it is known."""
    is_learning = state[_COUNT] < _LEARNING_S * rate
    is_even = state[_COUNT] - state[_UNEVEN_AT] > _LEARNING_S * rate
    lost = (step + 1) / state[_PERIOD] - 1
    slack = _EXACT if is_learning else min(_EXACT + (lost + 2) * state[_JITTER], 2 * _EVEN)
    if is_even and lost > 0.5 and abs(lost - np.rint(lost)) < slack:
        is_proven = state[_LOSSES] >= _PROOF and step < _SHORT_S * rate
        wait = 1 if is_proven else int(_USUAL_WAIT_S * rate)
        ahead = stamps[first : first + wait + 1]
        if not _is_rough(ahead, state[_PERIOD] / rate, step / rate, 2 * slack):
            if len(ahead) <= wait and not final:
                return -1, math.nan
            state[_LOSSES] += 1
            return -1, (step + 1 - state[_PERIOD]) / rate

    is_unknown = is_learning or is_even or state[_DIPS] < _WAITED_DIPS  # how rough they are
    least = _FIRST_TOLERANCE_S if is_unknown else max(_LEAST_TOLERANCE_S, 1.5 / rate)
    tolerance = least if is_even else max(least, _SPREADS * state[_SPREAD])
    backward = _FIRST_BACKWARD_S if is_learning else max(_BACKWARD_S, tolerance)
    expected = state[_COUNT] / rate + state[_OFFSET]
    if -backward <= stamps[first] - expected <= tolerance:
        return 0, math.nan
    shortest_s = 2 * _USUAL_WAIT_S if is_unknown else _SHORTEST_WAIT_S
    wait_s = min(
        max(0.0 if is_even else _WAITED_DIPS * state[_SPACING], shortest_s), _LONGEST_WAIT_S
    )
    if abs(stamps[first] - expected) > 1:  # no chunk is stamped that late without catching up
        wait_s = min(wait_s, _USUAL_WAIT_S)
    return _look_ahead(stamps[first:], expected, rate, -backward, tolerance, wait_s, final)


@kernel
def _is_rough(stamps: Floats, period: float, rise: float, slack: float) -> bool:
    """Say whether stamps that rose come down again, or rise by no whole number of samples.

    They come down after a late chunk or a wild stamp. A jump or a long gap says nothing.
    """
    for i in range(1, len(stamps)):
        step = stamps[i] - stamps[i - 1]
        periods = step / period
        if periods < 1 - _EVEN and (step > -_LONGEST_WAIT_S or abs(step + rise) < 1):
            return True
        if 0 < step < _SHORT_S and abs(periods - np.rint(periods)) > slack:
            return True
    return False


@kernel
def _look_ahead(
    stamps: Floats,
    expected: float,
    rate: float,
    lowest: float,
    highest: float,
    wait_s: float,
    final: bool,
) -> tuple[int, float]:
    """Return how many stamps stray before they come back; or -1, and the shift if they stay."""
    shift = earlier_shift = stamps[0] - expected
    since = stamps[0]
    for i in range(1, len(stamps)):
        excess = stamps[i] - expected - i / rate
        is_greater_step = stamps[i] - stamps[i - 1] > highest + _SHORT_S
        if lowest <= excess <= highest or (is_greater_step and 0 < shift < _FIRST_TOLERANCE_S):
            return i, math.nan
        if -_LONGEST_WAIT_S < excess - shift < 0:
            shift = excess
        if i >= _LONGEST_WAIT_S * rate:
            return -1, shift
        if abs(stamps[i] - since) >= wait_s:
            if earlier_shift - shift < max(highest, _DRIFT / 2 * wait_s):
                return -1, shift
            since, earlier_shift = stamps[i], shift  # it is still catching up
    if not final:
        return -1, math.nan
    return (len(stamps), math.nan) if abs(shift) <= 3 * highest else (-1, shift)
