"""Subtracts blinks as they come, with a spatial filter that is learnt from the run itself.

The filter passes the person's own blink field at unit gain, and as little of their other EEG as it
can. That little would still change one label in ten, so it is subtracted only during a blink.
"""

from typing import Any, NamedTuple

import numpy as np

from rtms.core.arrays import Bools, Floats, Ints, Records, Ring
from rtms.core.jit import kernel, subkernel
from rtms.core.limits import RATE
from rtms.core.update import Reason
from rtms.montage.layout import Layout
from rtms.pipeline.clean.features import blink_field, eye_filter, field_in, near_eyes

# In rows
_BATCH = 125  # between two updates of the filter
_LAG = 9  # the filter works on the change over this time, which holds no offset or drift
_SLOW = 25
_MARGIN = 60  # on either side of a blink, and not taken as blink-free
_HOLD = 40
_LONGEST = 250  # the eyes are fluttering or roving, and too little of the EEG would be real

_BLINK_SIZE = 7.0  # times the median, to be learnt from
_BLINK_FIT = 0.75  # spatial correlation with the model of a blink
_BLINKS_KEPT = 0.98
_WILD = 4.0  # times the median field, to be left out of the covariance
_GATE_SIZE = 7.0  # times the median, to be subtracted
_FORGETTING = 1 - _BATCH / (120 * RATE)
_SENSOR_NOISE, _COMMON_MODE = 0.01, 1e3  # of the mean variance
_MOST_LOST = 0.35  # of the EEG's variance, while the filter is on

_BLINK = int(Reason.BLINK)
_STATE = np.dtype(
    [(name, "f8") for name in ("limit", "level", "pending")]
    + [("recent", "f8", _LAG), ("rows", "i8"), ("hold", "i8"), ("open_for", "i8")]
    + [("blinks", "i8")]
)


class _BlinkVectors(NamedTuple):
    """One value per channel in each field."""

    field: Floats
    weights: Floats
    """The spatial filter, which passes the blink's field at unit gain."""
    last: Floats
    """The newest input."""
    removed: Floats
    """What is being subtracted."""


class BlinkCorrector:
    """Corrects without delay. The first blink teaches it, and is left for the artefact tests."""

    def __init__(self, layout: Layout) -> None:
        channels = len(layout.positions)
        self._learner = _BlinkLearner(layout)
        self._table = np.zeros((len(_BlinkVectors._fields), channels))
        self._state = np.zeros(1, _STATE)
        self._state["limit"] = np.inf
        history = 2 * _MARGIN + 2 * _SLOW
        self._signal = Ring(history, (channels,), np.float32)
        self._reasons = Ring(history, (), np.uint16, fill=Reason.MISSING)
        self._new_signal = np.empty((_BATCH, channels), np.float32)
        self._new_reasons = np.empty(_BATCH, np.uint16)
        self._found, self._corrected = np.empty(_BATCH, np.int64), list[int]()
        self._rows = 0

    @property
    def count(self) -> int:
        """How many blinks, or looks up or down, have been corrected."""
        return int(self._state["blinks"][0])

    def use(self, in_use: Bools) -> None:
        """Look only at these channels from now on."""
        self._learner.use(in_use)
        self._renew_filter()

    def correct(self, stored: Floats, signal: Floats, reasons: Ints) -> None:
        """Correct both signals in place."""
        done = 0
        while done < len(signal):
            count, found = _subtract(
                stored, signal, reasons, done, self._table, self._state, self._new_signal,
                self._new_reasons, self._found,
            )  # fmt: skip
            if found:
                self._corrected += self._found[:found].tolist()
            done += count
            self._rows += count
            if not self._rows % _BATCH:
                self._learn()

    def take_corrected(self) -> list[int]:
        """Return the numbers of the rows that were corrected since the last call."""
        corrected, self._corrected = self._corrected, []
        return corrected

    def _learn(self) -> None:
        signal, reasons = self._signal.push(self._new_signal), self._reasons.push(self._new_reasons)
        self._learner.add(signal, reasons)
        if self._learner.is_due:
            self._renew_filter()

    def _renew_filter(self) -> None:
        vectors = _BlinkVectors(*self._table)
        vectors.field[:], vectors.weights[:], usual = self._learner.solve()
        self._state["limit"] = _GATE_SIZE * usual


class _BlinkLearner:
    """Keeps the mean field of the blinks, and the covariance of the EEG between them."""

    def __init__(self, layout: Layout) -> None:
        self._positions, self._model = layout.positions, field_in(layout, blink_field)
        channels = len(self._model)
        self._field, self._field_weight = np.zeros(channels), 0.0
        self._covariance, self._variance = np.zeros((channels, channels)), 0.0
        self._quiet_rows = 0.0
        self._quiet = np.empty((0, channels))
        self._sizes = np.empty(0)
        self._batches = 0
        self.is_due = False
        self.use(np.ones(channels, bool))

    def use(self, in_use: Bools) -> None:
        self._in_use = in_use
        self._unit_field, self._finder = eye_filter(self._model, self._positions, in_use)
        # Far from the eyes, a blink cannot be told from the brain's own frontal waves.
        self._can_correct = bool(near_eyes(self._positions[in_use]).any())

    def add(self, signal: Floats, reasons: Ints) -> None:
        """Learn from these rows, except for a margin at either end."""
        if not self._can_correct:
            return
        # Blinks are sought in the slow change, where alpha and the mains cannot bias their field.
        sums, middle = np.cumsum(signal, axis=0, dtype=float), slice(_MARGIN, -_MARGIN)
        slow = (sums[2 * _SLOW :] - 2 * sums[_SLOW:-_SLOW] + sums[: -2 * _SLOW]) / _SLOW
        size, is_valid = slow @ self._finder, reasons[_SLOW:-_SLOW] == 0
        self._sizes = np.append(self._sizes[-20 * _BATCH :], size[middle][is_valid[middle]])
        if len(self._sizes) < _BATCH:
            return
        is_large = np.abs(size) > _BLINK_SIZE * np.median(np.abs(self._sizes))
        rows = _MARGIN + np.flatnonzero((is_large & is_valid)[middle])
        is_blink = self._add_blink(size[rows] @ slow[rows], size[rows] @ size[rows])

        change = signal[_SLOW:-_SLOW].astype(float) - signal[_SLOW - _LAG : -_SLOW - _LAG]
        norms = change[:, self._in_use].std(axis=1)
        is_busy = is_large | ~is_valid | (norms > _WILD * np.median(norms))
        quiet = change[middle][np.convolve(is_busy, np.ones(2 * _MARGIN + 1), "valid") == 0]
        self._covariance = _FORGETTING * self._covariance + quiet.T @ quiet
        count = max(len(quiet) - 4, 0)
        smooth = np.mean([quiet[i : count + i] for i in range(5)], axis=0)  # without the mains
        self._variance = _FORGETTING * self._variance + smooth[:, self._in_use].var(axis=1).sum()
        self._quiet_rows = _FORGETTING * self._quiet_rows + len(quiet)
        self._quiet = np.concatenate((self._quiet[-400:], quiet[::3]))
        self._batches += 1
        self.is_due = is_blink or self._batches % 8 == 0

    def _add_blink(self, field: Floats, weight: float) -> bool:
        """Add a field that fits a blink. It sums all rows, as choosing some would bias it."""
        norm = field[self._in_use].std() * np.sqrt(self._in_use.sum())
        if is_blink := bool(field @ self._unit_field > _BLINK_FIT * norm):
            self._field = _BLINKS_KEPT * self._field + field
            self._field_weight = _BLINKS_KEPT * self._field_weight + weight
        return is_blink

    def solve(self) -> tuple[Floats, Floats, float]:
        """Return the field, its filter, and the usual output, which is infinite with no filter."""
        used, weights = self._in_use, np.zeros(len(self._field))
        if not (self._can_correct and self._field_weight and self._quiet_rows > _MARGIN):
            return weights, weights, np.inf
        field = self._field / self._field_weight
        noise = _SENSOR_NOISE + used.sum() / self._quiet_rows  # an early covariance is uncertain
        covariance = self._covariance[np.ix_(used, used)] / self._variance
        solved = np.linalg.solve(
            covariance + noise * np.eye(used.sum()) + _COMMON_MODE, field[used]
        )
        weights[used] = solved - solved.mean()
        weights /= weights @ field
        usual = float(np.median(np.abs(self._quiet @ weights)))
        lost = (1.48 * usual) ** 2 * field[used].var() * self._quiet_rows / self._variance
        return field, weights, usual if lost < _MOST_LOST else np.inf


@kernel
def _subtract(
    stored: Floats, signal: Floats, reasons: Ints, start: int, table: Floats, states: Records,
    new_signal: Floats, new_reasons: Ints, found: Ints,
) -> tuple[int, int]:  # fmt: skip
    """Correct from ``start`` up to the end of the batch, and keep the raw rows to learn from.

    Return how many rows that was, and how many had a blink. ``found`` gets the numbers of those.

    This works on the change from row to row, so that no step arises when a correction begins or
    ends. What a blink or a shift of gaze leaves behind fades too slowly to pass the band-pass.
    """
    state = states[0]
    field, weights, last, removed = _BlinkVectors(table[0], table[1], table[2], table[3])
    count, stop = 0, min(len(signal), start + _BATCH - state.rows % _BATCH)
    for row in range(start, stop):
        change, slot = 0.0, state.rows % _BATCH
        new_reasons[slot] = reasons[row]
        for c in range(len(last)):
            new_signal[slot, c] = signal[row, c]
        for c in range(len(last)):
            change += weights[c] * (signal[row, c] - last[c])
            last[c] = signal[row, c]
        amount = _gate(change, state)
        if state.open_for:
            found[count] = state.rows - 1
            count += 1
        if state.open_for > _LONGEST:
            reasons[row] |= _BLINK
        fading = 1.0 if state.open_for else 1 - 1 / RATE
        for c in range(len(last)):
            left = fading * removed[c] + amount * field[c]
            removed[c] = left if abs(left) > 1e-6 else 0.0
            signal[row, c] -= removed[c]
            stored[row, c] -= removed[c]
    return stop - start, count


@subkernel
def _gate(change: float, state: Any) -> float:
    """Return how much more to subtract. A blink's unnoticed start is made up for gradually."""
    slot = state.rows % _LAG
    state.rows += 1
    state.level += change
    moved, state.recent[slot] = state.level - state.recent[slot], state.level
    is_moving = abs(moved) > state.limit * (0.6 if state.hold else 1.0)
    state.hold = _HOLD if is_moving else max(state.hold - 1, 0)
    if not state.hold:
        state.open_for = 0
        state.pending = 0.97 * state.pending + change + 1e-12
        return 0.0
    state.blinks += not state.open_for
    state.open_for += 1
    made_up = 0.2 * state.pending
    state.pending -= made_up
    return change + made_up
