"""The autoinformation I(X_t; X_t+τ) of the labels in a rolling window, and its first peak.

Pairs of labels are counted one segment at a time. For each lag, one subtraction of a class's
running counts tells how many of its samples lie that far from the segment.
"""

from typing import Any

import numpy as np

from rtms.core.arrays import Floats, Ints, Records
from rtms.core.jit import kernel, subkernel
from rtms.core.limits import RATE

LAGS = 250
_LONGEST_SEGMENT = 255  # running counts are bytes that wrap, so longer segments go in parts
_LONGEST_CHUNK = 2048  # samples stored ahead of the counting
_STATE = np.dtype(
    [
        ("seen", "i8"),  # samples that have been stored
        ("entered", "i8"),  # samples that have entered the window
        ("left", "i8"),  # samples that have left it
        ("labelled", "i8"),  # samples in the window that have a label
        ("stretch_start", "i8"),  # of the labelled stretch that is entering
        ("stretch_end", "i8"),  # of the one that is leaving, as far as it has been followed
    ]
)

# In standard deviations of the curve's noise. See `first_peak`.
_HEIGHT, _RISE, _FALL = 3.0, 2.0, 1.0


class RollingAutoinformation:
    """Follows the autoinformation over the last ``window`` samples, at lags of 4 to 1000 ms.

    No pair of labels spans an unlabelled sample or the window's edge.
    """

    def __init__(self, classes: int, window: int) -> None:
        self.curve: Floats = np.full(LAGS, np.nan)
        """Bits at lags 1 to 250 in the last window; NaN if under half of it was labelled."""
        self._window = window
        self._labels = np.zeros(1 << (window + _LONGEST_CHUNK + 2 * LAGS).bit_length(), np.int16)
        # The running counts repeat their start after their end, so that all lags are one slice.
        self._running = np.zeros((classes, len(self._labels) + LAGS), np.uint8)
        # Pairs since the start, which wrap after 198 days. Lags lie as the ring is read:
        # entered[later class, earlier class, LAGS − lag], left[earlier, later, lag − 1].
        self._entered = np.zeros((classes, classes, LAGS), np.uint32)
        self._left = np.zeros_like(self._entered)
        self._state = np.zeros(1, _STATE)
        self._totals = np.zeros((2 * classes + 1, LAGS), np.uint32)
        counts = np.arange(window + 1.0)
        self._n_log_n = counts * np.log2(np.maximum(counts, 1))

    def process(self, labels: Ints, ends: Ints) -> Floats:
        """Return ``aif_peak`` in ms for each of ``ends``, in the window that ends there."""
        peaks = np.empty(len(ends))
        _process(
            labels, ends, self._window, self._labels, self._running, self._entered, self._left,
            self._state, self._n_log_n, self._totals, self.curve, peaks,
        )  # fmt: skip
        return peaks

    def whole_run_peak(self) -> float:
        """Return ``aif_peak`` in ms over all labels so far."""
        return peak_of(self._entered[:, :, ::-1].astype(float)) * 1000 / RATE


def peak_of(pairs: Floats) -> float:
    """Return the `first_peak` of counts of pairs."""
    classes = int(np.count_nonzero(pairs[:, :, 0].sum(axis=0)))
    return first_peak(information(pairs), pairs.sum(axis=(0, 1)), classes)


def information(pairs: Floats) -> Floats:
    """Turn counts of pairs, classes × classes × lags, into bits per lag; NaN with no pairs."""

    def total(counts: Floats, axis: tuple[int, ...]) -> Floats:
        return (counts * np.log2(np.maximum(counts, 1))).sum(axis=axis)

    count = pairs.sum(axis=(0, 1))
    margins = total(pairs.sum(axis=0), (0,)) + total(pairs.sum(axis=1), (0,))
    bits = total(pairs, (0, 1)) - margins + total(count, ())
    return np.maximum(bits, 0) / np.where(count > 0, count, np.nan)


@subkernel  # Python's own calls are too rare to compile for
def first_peak(curve: Floats, pairs: Floats, classes: int) -> float:
    """Return the lag, in samples, of the first local maximum that stands clear of noise, or NaN.

    ``curve`` is in bits at lags 1, 2, … and ``pairs`` is the number of pairs behind each value.
    Between independent labels, 2·ln 2·pairs·bits is χ² with (classes − 1)² degrees of freedom,
    once the pairs are divided by their redundancy, since neighbouring labels are alike. The root of
    that value has noise of about 1 at any height. On that scale a peak is above chance, rises from
    the trough before it, and falls again.
    """
    if not curve[0] > 0:
        return np.nan
    redundancy = 1.0
    for lag in range(1, len(curve)):
        if not curve[lag] < curve[lag - 1]:
            break
        redundancy += 2 * curve[lag] / curve[0]
    scale = 2 * np.log(2) / redundancy
    trough, top, best = np.inf, 0.0, -1
    for lag in range(len(curve)):
        height = np.sqrt(scale * pairs[lag] * curve[lag])
        if best < 0:
            trough = min(trough, height) if height >= 0 else trough
            rising = curve[lag] > curve[max(lag - 1, 0)]
            if rising and height > max(classes - 1 + _HEIGHT, trough + _RISE):
                top, best = height, lag
        elif curve[lag] > curve[best]:
            top, best = height, lag
        elif height < top - _FALL:
            return best + 1.0
    return np.nan


@kernel
def _process(
    labels: Ints, ends: Ints, window: int, ring: Ints, running: Ints, entered: Ints, left: Ints,
    states: Records, n_log_n: Floats, totals: Ints, curve: Floats, peaks: Floats,
) -> None:  # fmt: skip
    state, done = states[0], 0
    for row in range(len(ends) + 1):
        end = ends[row] if row < len(ends) else len(labels)
        while done < end:
            chunk = labels[done : min(end, done + _LONGEST_CHUNK)]
            _store(chunk, ring, running, state)
            _enter(ring, running, entered, state)
            _leave(ring, running, left, state, window)
            done += len(chunk)
        if row < len(ends):
            lags = min(window - 1, LAGS) if 2 * state.labelled >= window else 0
            classes = _measure(entered, left, n_log_n, lags, totals, curve)
            peaks[row] = first_peak(curve, totals[-1], classes) * 1000 / RATE


@subkernel
def _store(labels: Ints, ring: Ints, running: Ints, state: Any) -> None:
    """``running[k, t]`` is the number of samples of class k before sample t."""
    mask, seen = len(ring) - 1, state.seen
    for index in range(len(labels)):
        ring[np.uint64((seen + index) & mask)] = labels[index]
    for label in range(len(running)):
        counts = running[label]
        count = counts[seen & mask]
        for index in range(len(labels)):
            count += labels[index] == label
            counts[np.uint64((seen + index + 1) & mask)] = count
        for place in range(len(counts) - len(ring)):
            counts[len(ring) + place] = counts[place]
    state.seen += len(labels)


@subkernel
def _segment_end(ring: Ints, start: int, limit: int) -> int:
    mask, stop = len(ring) - 1, start + 1
    limit = min(limit, start + _LONGEST_SEGMENT)
    while stop < limit and ring[stop & mask] == ring[start & mask]:
        stop += 1
    return stop


@subkernel
def _enter(ring: Ints, running: Ints, entered: Ints, state: Any) -> None:
    """Count the pairs that end in new samples."""
    mask, start, lags = len(ring) - 1, state.entered, entered.shape[2]
    while start < state.seen:
        label, stop = ring[start & mask], _segment_end(ring, start, state.seen)
        if label < 0:
            state.stretch_start = stop
        else:
            state.labelled += stop - start
            first = state.stretch_start
            _add(entered[label], running, start - lags, stop - lags, first, stop)
        start = stop
    state.entered = start


@subkernel
def _leave(ring: Ints, running: Ints, left: Ints, state: Any, window: int) -> None:
    """Count the pairs that start in samples which have left the window."""
    mask, start, last = len(ring) - 1, state.left, state.stretch_end
    seen = state.seen
    while start < seen - window:
        label, stop = ring[start & mask], _segment_end(ring, start, seen - window)
        if label >= 0:
            state.labelled -= stop - start
            last = max(last, stop)
            while last < min(seen, stop + LAGS) and ring[last & mask] >= 0:
                last += 1
            _add(left[label], running, start + 1, stop + 1, start, last)
        start = stop
    state.left, state.stretch_end = start, last


@subkernel
def _add(table: Ints, running: Ints, start: int, stop: int, first: int, last: int) -> None:
    """Add to ``table[k, i]`` the samples of k in [start + i, stop + i), within [first, last)."""
    lags = table.shape[1]
    mask = running.shape[1] - lags - 1
    inside = start >= first and stop + lags - 1 <= last
    low, high = np.uint64(start & mask), np.uint64(stop & mask)  # unsigned indices vectorise
    for label in range(len(table)):
        if inside:
            for i in range(np.uint64(lags)):
                table[label, i] += np.uint8(running[label, high + i] - running[label, low + i])
        else:
            for j in range(max(first - stop, 0), min(last - start, lags)):
                after, before = min(stop + j, last) & mask, max(start + j, first) & mask
                table[label, j] += np.uint8(running[label, after] - running[label, before])


@subkernel
def _measure(
    entered: Ints, left: Ints, n_log_n: Floats, lags: int, totals: Ints, curve: Floats
) -> int:
    """Fill in the window's curve at the first ``lags`` lags, and return how many classes it holds.

    For each lag, ``totals`` gets the pairs of each earlier class, of each later class, and in all.
    """
    classes, counts = len(left), totals[-1]
    for lag in range(LAGS):
        curve[lag] = 0.0 if lag < lags else np.nan
    for row in range(len(totals)):
        for lag in range(LAGS):
            totals[row, lag] = 0
    for early in range(classes):
        for late in range(classes):
            for lag in range(lags):
                counts[lag] = entered[late, early, LAGS - 1 - lag] - left[early, late, lag]
            for lag in range(lags):
                totals[early, lag] += counts[lag]
                totals[classes + late, lag] += counts[lag]
            for lag in range(lags):
                curve[lag] += n_log_n[counts[lag]]
    present = 0
    for row in range(classes):
        present += totals[row, 0] > 0
        for lag in range(lags):
            counts[lag] = totals[row, lag] + (counts[lag] if row else np.uint32(0))
            curve[lag] -= n_log_n[totals[row, lag]] + n_log_n[totals[classes + row, lag]]
    for lag in range(lags):
        curve[lag] = max(curve[lag] + n_log_n[counts[lag]], 0.0) / counts[lag]
    return present
