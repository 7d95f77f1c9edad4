"""Keeps bad samples away from the filters."""

import numpy as np

from rtms.base.arrays import Floats, Ints
from rtms.base.jit import kernel
from rtms.base.update import Reason

GOOD, NOISY, FLAT, RAILED, ABSENT = range(5)
FAULT_WORDS = (None, "noisy", "flat", "railed", "NaN")

_MISSING = int(Reason.MISSING)
_LARGEST_UV = 1e7  # beyond any amplifier's range, so not a measurement
_STILL_UV = 1e-4  # a constant varies this little after resampling
_ZERO_UV = 0.5  # files round a zero to their nearest level
_RAIL_UV = 1000.0
_JUMP_RATIO = 20.0  # times the channel's usual step
_STEP_WEIGHT = 1 / 250

# In rows
_STUCK = 25  # one channel may repeat a value by chance
_PADDING = 8  # all of them do only in padding, or for a lost packet
_SMEAR = 4  # the resampler's small, last echoes of a wild value
_BRIEF = 16

_LAST, _OUTPUT, _OFFSET, _USUAL_STEP, _STILL_FOR, _WAIT, _HELD_FOR, _REFERENCE = range(8)


class Bridge:
    """Holds a channel's last good value while it is absent, stuck, or jumps.

    A step is a jump if it exceeds both ``jump_uv`` and 20 of the channel's usual steps.
    With ``keep_flat``, a channel that is stuck while others move passes as it is.
    """

    def __init__(self, channels: int, jump_uv: float, keep_flat: bool) -> None:
        self._jump_uv = jump_uv
        self._stuck = np.inf if keep_flat else float(_STUCK)
        self._state = np.zeros((8, channels))
        self._state[[_LAST, _OFFSET]] = np.nan
        self._state[_REFERENCE] = 1

    def process(self, eeg: Floats, reasons: Ints) -> tuple[Floats, Floats, Ints]:
        """Return the input with NaN for bad samples, the bridged signal, and each sample's fault.

        The signal starts at zero. Rows in which no channel is alive get ``Reason.MISSING``.
        """
        stored = np.empty(eeg.shape, np.float32)
        signal = np.empty(eeg.shape, np.float32)
        faults = np.empty(eeg.shape, np.uint8)
        _bridge(eeg, reasons, self._state, self._jump_uv, self._stuck, stored, signal, faults)
        return stored, signal, faults


@kernel
def _bridge(
    eeg: Floats,
    reasons: Ints,
    state: Floats,
    jump_uv: float,
    stuck: float,
    stored: Floats,
    signal: Floats,
    faults: Ints,
) -> None:
    channels = eeg.shape[1]
    for row in range(len(eeg)):
        doubtful = alive = 0
        for c in range(channels):  # free of branches, so that it is vectorised
            value = eeg[row, c] if abs(eeg[row, c]) < _LARGEST_UV else np.nan
            step = abs(value - state[_LAST, c])
            usual = state[_USUAL_STEP, c]
            limit = max(jump_uv, _JUMP_RATIO * usual)
            still_for = state[_STILL_FOR, c] + 1 if step < _STILL_UV else 0.0
            wait = _SMEAR if step > limit else max(state[_WAIT, c] - 1, 0.0)
            usual += _STEP_WEIGHT * (min(step, limit) - usual) if step >= _STILL_UV else 0.0
            state[_LAST, c] = value
            state[_USUAL_STEP, c] = usual
            state[_STILL_FOR, c] = still_for
            state[_WAIT, c] = wait
            alive += (value == value) & (still_for < _PADDING)
            doubtful += (step != step) | (still_for >= stuck) | (wait + state[_HELD_FOR, c] > 0)
        faults[row] = GOOD
        if doubtful or not alive:
            _mend(state, alive > 0, stuck, faults[row])
        if not alive:
            reasons[row] |= _MISSING
        for c in range(channels):
            good = faults[row, c] == GOOD
            output = state[_LAST, c] - state[_OFFSET, c] if good else state[_OUTPUT, c]
            state[_OUTPUT, c] = output
            signal[row, c] = output
            stored[row, c] = state[_LAST, c] if good else np.nan


@kernel
def _mend(state: Floats, alive: bool, stuck: float, faults: Ints) -> None:
    """Name the faults of one row, and join the channels that return to their held values."""
    references = 0
    for c in range(len(faults)):
        if abs(state[_LAST, c]) > _ZERO_UV or state[_USUAL_STEP, c] > 0:
            state[_REFERENCE, c] = 0
        references += state[_REFERENCE, c] > 0 and state[_LAST, c] == state[_LAST, c]
    for c in range(len(faults)):
        value = state[_LAST, c]
        is_reference = references == 1 and state[_REFERENCE, c] > 0
        if value != value:
            faults[c] = ABSENT
        elif not alive or (state[_STILL_FOR, c] >= stuck and not is_reference):
            faults[c] = RAILED if abs(value) > _RAIL_UV else FLAT
        elif state[_WAIT, c] > 0:
            faults[c] = NOISY
        if faults[c] != GOOD:
            state[_HELD_FOR, c] += 1 if alive and faults[c] in (NOISY, ABSENT) else _BRIEF
        elif state[_HELD_FOR, c] > 0 or state[_OFFSET, c] != state[_OFFSET, c]:
            _rejoin(state, c)


@kernel
def _rejoin(state: Floats, c: int) -> None:
    """Take up a new offset, unless the channel is back where it was a moment ago."""
    offset = state[_LAST, c] - state[_OUTPUT, c]
    unmoved = abs(offset - state[_OFFSET, c]) < _JUMP_RATIO * state[_USUAL_STEP, c]
    if not (unmoved and state[_HELD_FOR, c] < _BRIEF):
        state[_OFFSET, c] = offset
    state[_HELD_FOR, c] = 0
