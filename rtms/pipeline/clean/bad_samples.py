"""Keeps bad samples away from the filters."""

from typing import NamedTuple

import numpy as np

from rtms.core.arrays import Floats, Ints
from rtms.core.jit import kernel, subkernel
from rtms.core.update import Reason

GOOD, NOISY, FLAT, RAILED, ABSENT, DRIFTING = range(6)
FAULT_WORDS = (None, "noisy", "flat", "railed", "NaN", "drifting")

_MISSING, _SCANNER = int(Reason.MISSING), int(Reason.SCANNER)
_LARGEST_UV = 1e7  # beyond any amplifier's range, so not a measurement
_STILL_UV = 1e-4  # a constant varies this little after resampling
_ZERO_UV = 0.5  # files round a zero to their nearest level
_RAIL_UV = 1000.0
_JUMP_RATIO = 20.0  # times the channel's usual step
_ALWAYS_JUMP = 50.0  # times the least jump; an open input swings this far all the time
_STEP_WEIGHT = 1 / 250

# In rows
_STUCK = 25  # one channel may repeat a value by chance
_PADDING = 8  # all of them do only in padding, or for a lost packet
_SMEAR = 4  # the resampler's small, last echoes of a wild value
_BRIEF = 16


class _HoldState(NamedTuple):
    """One value per channel in each field.

    The fields are rows of one table, because a kernel takes an array much faster than a tuple.
    A kernel that runs for each row stays small and unpacks them at its start. Otherwise numba
    counts references to the arrays in every call.
    """

    last: Floats
    """The newest input."""
    output: Floats
    previous: Floats
    """The output one row earlier."""
    offset: Floats
    """The input minus the output."""
    step: Floats
    usual_step: Floats
    still_for: Floats
    wait: Floats
    """The rows until a jump is over."""
    held_for: Floats
    only_zero: Floats
    """1 while the channel may be the reference, and 0 once it has shown a signal."""


class BadSampleHold:
    """Holds a channel's last good value while it is absent, stuck, or jumps.

    A step is a jump if it exceeds both ``jump_uv`` and 20 of the channel's usual steps.
    With ``keep_flat``, a channel that is stuck while others move passes as it is.
    """

    def __init__(self, channels: int, jump_uv: float, keep_flat: bool) -> None:
        self._jump_uv = jump_uv
        self._stuck = np.inf if keep_flat else float(_STUCK)
        self._table = np.zeros((len(_HoldState._fields), channels))
        state = _HoldState(*self._table)
        state.last[:] = state.offset[:] = np.nan
        state.only_zero[:] = 1

    def process(self, eeg: Floats, reasons: Ints) -> tuple[Floats, Floats, Ints]:
        """Return the input with NaN for bad samples, the bridged signal, and each sample's fault.

        The signal starts at zero. Rows in which no channel is alive get ``Reason.MISSING``.
        """
        stored = np.empty(eeg.shape, np.float32)
        signal = np.empty(eeg.shape, np.float32)
        faults = np.full(eeg.shape, GOOD, np.uint8)
        _bridge(eeg, reasons, self._table, self._jump_uv, self._stuck, stored, signal, faults)
        return stored, signal, faults


@kernel
def _bridge(
    eeg: Floats,
    reasons: Ints,
    table: Floats,
    jump_uv: float,
    stuck: float,
    stored: Floats,
    signal: Floats,
    faults: Ints,
) -> None:
    state = _HoldState(
        table[0], table[1], table[2], table[3], table[4],
        table[5], table[6], table[7], table[8], table[9],
    )  # fmt: skip
    last, output, previous, offset, step, usual_step, still_for, wait, held_for, _ = state
    channels = eeg.shape[1]
    # Most rows take only these loops. Each is small and free of branches, so it is vectorised.
    for row in range(len(eeg)):
        doubtful = alive = 0
        for c in range(channels):
            value = eeg[row, c]
            value = value if abs(value) < _LARGEST_UV else np.nan
            step[c] = abs(value - last[c])
            stored[row, c] = last[c] = value
        for c in range(channels):
            size, usual, waiting = step[c], usual_step[c], wait[c] - 1
            limit = _JUMP_RATIO * usual  # comparisons are faster here than min and max
            limit = limit if limit > jump_uv else jump_uv
            limit = limit if limit < _ALWAYS_JUMP * jump_uv else _ALWAYS_JUMP * jump_uv
            wait[c] = _SMEAR if size > limit else waiting if waiting > 0 else 0.0
            change = (limit if size > limit else size) - usual
            usual_step[c] = usual + (_STEP_WEIGHT * change if size >= _STILL_UV else 0.0)
        for c in range(channels):
            still = (still_for[c] + 1) * (step[c] < _STILL_UV)
            alive += (last[c] == last[c]) & (still < _PADDING)
            doubtful += (step[c] != step[c]) | (still >= stuck) | (wait[c] + held_for[c] > 0)
            still_for[c] = still
        if doubtful or not alive:
            references = _count_references(state)
            _mend(state, references, alive > 0, stuck, faults[row])
            for c in range(channels):
                stored[row, c] = np.nan if held_for[c] else last[c]
        if not alive and not reasons[row] & _SCANNER:
            reasons[row] |= _MISSING
        for c in range(channels):
            followed, held = last[c] - offset[c], output[c]
            signal[row, c] = output[c] = held if held_for[c] else followed
            previous[c] = held


@subkernel
def _count_references(state: _HoldState) -> int:
    """Count the channels that have only ever been zero. A single one is the reference."""
    last, usual_step, only_zero = state.last, state.usual_step, state.only_zero
    references = 0
    for c in range(len(last)):
        has_signal = (abs(last[c]) > _ZERO_UV) | (usual_step[c] > 0)
        only_zero[c] = 0 if has_signal else only_zero[c]
        references += (only_zero[c] > 0) & (last[c] == last[c])
    return references


@subkernel
def _mend(state: _HoldState, references: int, alive: bool, stuck: float, faults: Ints) -> None:
    """Name the faults of one row, and join the channels that return to their held values."""
    last, output, previous, offset, _, usual_step, still_for, wait, held_for, only_zero = state
    for c in range(len(faults)):
        value = last[c]
        is_reference = references == 1 and only_zero[c] > 0
        if value != value:
            faults[c] = ABSENT
        elif not alive or (still_for[c] >= stuck and not is_reference):
            faults[c] = RAILED if abs(value) > _RAIL_UV else FLAT
        elif wait[c] > 0:
            faults[c] = NOISY
            if not held_for[c]:  # the row before may already hold the wild value's edge
                output[c] = previous[c]
        if faults[c] != GOOD:
            held_for[c] += 1 if alive and faults[c] in (NOISY, ABSENT) else _BRIEF
        elif held_for[c] > 0 or offset[c] != offset[c]:
            # Take up a new offset, unless the channel is back where it was a moment ago.
            new_offset = value - output[c]
            unmoved = abs(new_offset - offset[c]) < _JUMP_RATIO * usual_step[c]
            if not (unmoved and held_for[c] < _BRIEF):
                offset[c] = new_offset
            held_for[c] = 0
