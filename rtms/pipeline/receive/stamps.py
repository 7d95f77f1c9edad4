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
from typing import Any

import numpy as np

from rtms.core.arrays import Floats, Records
from rtms.core.jit import kernel, subkernel
from rtms.core.limits import RATE

LEVEL_S = 5.0
"""The creep of the envelope is noted once in this time."""
KEPT_ROWS = 2**20
"""The offsets of this many 250 Hz rows are kept: twice what a part and all delays come to."""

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

_STATE = np.dtype(
    [
        ("count", "i8"),  # of the samples so far
        ("offset", "f8"),  # the lower envelope of the lag, in seconds
        ("creep", "f8"),  # how far the envelope has moved, apart from breaks
        ("last_lag", "f8"),
        ("period", "f8"),  # the last even step between two stamps, in samples
        ("jitter", "f8"),  # the largest change of that period
        ("losses", "i8"),  # since the stamps became even
        ("uneven_at", "f8"),  # the count at the last uneven step
        ("dips", "i8"),
        ("dip_at", "i8"),  # the count at the last dip of the lag
        ("dip_lag", "f8"),
        ("spread", "f8"),  # the usual difference in lag from one dip to the next
        ("spacing", "f8"),  # the usual time from one dip to the next
    ]
)
_LAGS = ("offset", "last_lag", "dip_lag")  # the fields that move when the clock changes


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
        self.offsets, self.levels = np.zeros(KEPT_ROWS), np.zeros(256)
        self._rate, self._stamp_rate = rate, stamp_rate
        self._state = np.zeros(1, _STATE)
        self._state["period"], self._state["uneven_at"] = 1.0, -math.inf
        for name in _LAGS:
            self._state[name] = math.nan
        self._count, self._offset = self._state["count"], self._state["offset"]

    def expected(self, samples_ahead: Floats | float) -> Floats:
        """Return the stamps that samples would have if nothing happened before them."""
        offset = self._offset[0]
        elapsed = (self._count[0] + samples_ahead) / self._stamp_rate
        return elapsed if math.isnan(offset) else elapsed + offset

    def follow(self, stamps: Floats, final: bool = False) -> tuple[int, float | None]:
        """Accept samples up to a break. Return their count, and the break in seconds if known."""
        accepted, shift = _follow(
            stamps, self._state, self.offsets, self.levels, self._rate, self._stamp_rate, final
        )
        self.count += accepted
        return accepted, None if math.isnan(shift) else shift

    def move(self, seconds: float) -> None:
        """Note that the clock of the stamps has jumped by this many seconds."""
        for name in _LAGS:
            self._state[name] += seconds


@kernel
def _follow(
    stamps: Floats,
    states: Records,
    offsets: Floats,
    levels: Floats,
    rate: float,
    stamp_rate: float,
    final: bool,
) -> tuple[int, float]:
    state = states[0]
    strays_until, per_level = 0, int(LEVEL_S * rate)
    level, place = state.count // per_level % len(levels), state.count % per_level
    # Each row is written once, so that a marker's time never depends on what came after it.
    row = int(state.count * RATE / rate) + 1 if state.count else 0
    for i in range(len(stamps)):
        count = state.count
        lag = stamps[i] - count / stamp_rate
        if math.isfinite(lag):
            if math.isnan(state.offset):
                state.offset = state.last_lag = lag
            step = (lag - state.last_lag) * stamp_rate
            is_in_time = abs(step) <= _EVEN and abs(lag - state.offset) < _LEAST_TOLERANCE_S
            if i >= strays_until and not is_in_time:
                strays, shift = _find_break(stamps, i, step, state, stamp_rate, final)
                if strays < 0:
                    return i, shift
                strays_until = i + strays
            if i >= strays_until:
                creep = min(lag - state.offset, _DRIFT / stamp_rate)
                state.offset += creep
                state.creep += creep
            _learn_roughness(lag, step, state, stamp_rate)
        else:  # a gap says nothing of how even the stamps are
            state.uneven_at += 1
            state.dip_at += 1
        levels[level] = min(levels[level], state.creep) if place else state.creep
        state.count, place = count + 1, place + 1
        if place == per_level:
            level, place = (level + 1) % len(levels), 0
        offset = 0.0 if math.isnan(state.offset) else state.offset
        while row <= int((count + 1) * RATE / rate):
            offsets[row % KEPT_ROWS] = offset + row / RATE * (rate / stamp_rate - 1)
            row += 1
    return len(stamps), math.nan


@subkernel
def _learn_roughness(lag: float, step: float, state: Any, rate: float) -> None:
    """Note how the stamps behave. The lag has a dip wherever it steps up, as a new chunk comes."""
    if abs(step) <= _EVEN:
        if state.count > 1:
            state.jitter = max(state.jitter, abs(1 + step - state.period))
        state.period = 1 + step
    else:
        if state.count - state.uneven_at > _LEARNING_S * rate:  # earlier roughness is past
            state.dips, state.dip_lag, state.spread = 0, math.nan, 0
        state.uneven_at, state.losses, state.jitter = state.count, 0, 0
    if step > _EVEN:
        state.dips += 1
        weight = 1 / min(state.dips, 32)
        spacing = min((state.count - state.dip_at) / rate, 1.0)
        change = spacing - state.spacing
        state.spacing += change * (max(weight, 0.25) if change > 0 else weight)
        if not math.isnan(state.dip_lag):
            spread = min(abs(state.last_lag - state.dip_lag), _MOST_SPREAD_S)
            state.spread += weight * (spread - state.spread)
        state.dip_at, state.dip_lag = state.count, state.last_lag
    state.last_lag = lag


@subkernel
def _find_break(
    stamps: Floats, first: int, step: float, state: Any, rate: float, final: bool
) -> tuple[int, float]:
    """Decide whether the stamp at ``first`` is in time, is jitter, or begins a break.

    Return the number of stamps that are jitter, and NaN. At a break, return -1 and its size in
    seconds. The size is NaN if more stamps are needed to decide.
    """
    if final and first == len(stamps) - 1 and abs(step) > _LONGEST_WAIT_S * rate:
        return 1, math.nan  # no later stamp bears it out
    is_learning = state.count < _LEARNING_S * rate
    is_even = state.count - state.uneven_at > _LEARNING_S * rate
    lost = (step + 1) / state.period - 1
    slack = _EXACT if is_learning else min(_EXACT + (lost + 2) * state.jitter, 2 * _EVEN)
    if is_even and lost > 0.5 and abs(lost - np.rint(lost)) < slack:
        is_proven = state.losses >= _PROOF and step < _SHORT_S * rate
        wait = 1 if is_proven else int(_USUAL_WAIT_S * rate)
        ahead = stamps[first : first + wait + 1]
        if not _is_rough(ahead, state.period / rate, step / rate, 2 * slack):
            if len(ahead) <= wait and not final:
                return -1, math.nan
            state.losses += 1
            return -1, (step + 1 - state.period) / rate

    is_unknown = is_learning or is_even or state.dips < _WAITED_DIPS  # how rough they are
    least = _FIRST_TOLERANCE_S if is_unknown else max(_LEAST_TOLERANCE_S, 1.5 / rate)
    tolerance = least if is_even else max(least, _SPREADS * state.spread)
    backward = _FIRST_BACKWARD_S if is_learning else max(_BACKWARD_S, tolerance)
    expected = state.count / rate + state.offset
    if -backward <= stamps[first] - expected <= tolerance:
        return 0, math.nan
    shortest_s = 2 * _USUAL_WAIT_S if is_unknown else _SHORTEST_WAIT_S
    wait_s = min(max(0.0 if is_even else _WAITED_DIPS * state.spacing, shortest_s), _LONGEST_WAIT_S)
    if abs(stamps[first] - expected) > 1:  # no chunk is stamped that late without catching up
        wait_s = min(wait_s, _USUAL_WAIT_S)
    return _look_ahead(stamps[first:], expected, rate, -backward, tolerance, wait_s, final)


@subkernel
def _is_rough(stamps: Floats, period: float, rise: float, slack: float) -> bool:
    """Say whether stamps that rose come down again, or rise by no whole number of samples.

    They come down after a late chunk or a wild stamp. A jump or a long gap says nothing.
    """
    for i in range(1, len(stamps)):
        step = stamps[i] - stamps[i - 1]
        periods = step / period
        if periods < 1 - _EVEN and (step > -_LONGEST_WAIT_S or abs(step + rise) < max(rise / 2, 1)):
            return True
        if 0 < step < _SHORT_S and abs(periods - np.rint(periods)) > slack:
            return True
    return False


@subkernel
def _look_ahead(
    stamps: Floats,
    expected: float,
    rate: float,
    lowest: float,
    highest: float,
    wait_s: float,
    final: bool,
) -> tuple[int, float]:
    """See whether stray stamps come back to the envelope. Return what `_find_break` does."""
    shift = earlier_shift = stamps[0] - expected
    since = stamps[0]
    for i in range(1, len(stamps)):
        excess = stamps[i] - expected - i / rate
        is_greater_step = stamps[i] - stamps[i - 1] > highest + _SHORT_S
        if lowest <= excess <= highest or (is_greater_step and 0 < shift < _FIRST_TOLERANCE_S):
            return i, math.nan
        is_wild = i < _SHORT_S * rate and abs(shift) > _LONGEST_WAIT_S
        if is_wild and abs(excess) < abs(excess - shift):
            return i, math.nan  # the stamps go on from the old clock, though after a gap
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
