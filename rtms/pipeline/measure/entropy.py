"""The entropy rate of labels, without the bias of a short stretch.

A *word* is a label with its *context*, the ``history`` labels before it. With N words, an entropy
is ln N − Σ n·f(n) ÷ N over their counts n, where f is ln for the plug-in estimator and G for
Grassberger's (2003). The rate is the entropy of the words minus that of the contexts.

Both estimators read low in a short stretch, mostly for one reason: a context that occurs only once
seems to determine its label. The unbiased rate therefore gives each such word the entropy of a
label after a single one, which even two seconds can tell. In a long stretch no context is that
rare, and the three estimates agree.
"""

import math
from collections import deque
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import digamma

from rtms.core.arrays import Floats, Ints, Records
from rtms.core.errors import RtmsError
from rtms.core.jit import kernel, subkernel
from rtms.core.limits import MAX_WORDS, RATE

UNBIASED, PLUGIN, GRASSBERGER = range(3)
"""The order of the three estimates."""

_SPARSE = 100  # with so many contexts per label, sorting the words is faster than a table of all
_FIXED_POINT = 2.0**32  # the rolling sums are integers in this unit, so that they cannot drift
_SHORT_WINDOW, _MEMORY = round(20 * RATE), round(120 * RATE)

_SUMS = np.dtype([(name, "i8") for name in ("words", "grassberger", "plugin", "singles")])
_WORD = np.dtype([("row", "i4"), ("previous", "i2"), ("label", "i2")])
_STATE = np.dtype([(name, "i8") for name in ("history", "slot", "stretch", "context", "rows")])
_WINDOW, _RUN = range(2)


def terms(counts: Ints) -> Floats:
    """Return n·G(n) and n·ln n for each count n, in bits, as two columns."""
    n = np.maximum(counts, 1)
    grassberger = digamma(n // 2 + 0.5) + np.log(2)  # the paper's formula, by ψ's duplication
    return counts[:, None] * np.column_stack((grassberger, np.log(n))) / np.log(2)


def sums_of(contexts: Ints, words: Ints) -> Floats:
    """Return what `rates_from` needs, from how often each context and each word occurs."""
    bits = terms(contexts).sum(axis=0) - terms(words).sum(axis=0)
    return np.array([words.sum(), *bits, np.count_nonzero(contexts == 1)])


def rates_from(words: Floats, pairs: Floats) -> Floats:
    """Return the three estimates in bits, from the sums of words and of their last two labels."""
    with np.errstate(invalid="ignore"):
        _, grassberger, plugin, singles = np.moveaxis(words / words[..., :1], -1, 0)
        after_one = pairs[..., 1] / pairs[..., 0]
    return np.stack((grassberger + singles * after_one, plugin, grassberger), axis=-1)


def rates_of(labels: Ints, classes: int, history: int) -> Floats:
    """Return the three estimates for these labels. No word spans an unlabelled sample."""
    if history < len(labels) < classes**history / _SPARSE:
        words = sliding_window_view(np.asarray(labels, np.int64), history + 1)
        codes = words[words.min(axis=1) >= 0] @ classes ** np.arange(history, -1, -1)
        return rates_from(
            *(_sums_by_sorting(each, classes) for each in (codes, codes % classes**2))
        )
    counts = WordCounts(classes, history + 1, history)
    counts.process(labels, np.empty(0, np.int64))
    return counts.whole_run()


def _sums_by_sorting(words: Ints, classes: int) -> Floats:
    return sums_of(*(np.unique_counts(each).counts for each in (words // classes, words)))


class WordCounts:
    """Counts the words in a rolling window and in the whole run.

    The table has a row for each single label, and gains one for each context that occurs. Its
    columns are the labels that follow, and their total.
    """

    def __init__(self, classes: int, window: int, history: int) -> None:
        if classes ** (history + 1) > MAX_WORDS:
            longest = int(np.log(MAX_WORDS + 1) / np.log(classes)) - 1
            raise RtmsError(
                f"{classes} classes and a history of {history} make too many words to count. "
                f"Give --history {longest} or less."
            )
        self._classes, self._terms = classes, _fixed_terms(window)
        self._row_of = np.zeros(classes**history, np.int32)
        self._counts = np.zeros((classes, 2, classes + 1), np.int32)
        self._recent = np.zeros(max(window - history, 1), _WORD)
        self._sums = np.zeros(2, _SUMS)
        self._state = np.array([(history, 0, 0, 0, classes)], _STATE)

    def process(self, labels: Ints, ends: Ints) -> Floats:
        """Take the labels in, and return the window's estimates after each of ``labels[:end]``."""
        most = self._classes + len(self._row_of)
        if (needed := min(self._state["rows"][0] + len(labels), most)) > len(self._counts):
            more = min(needed + len(self._counts) // 2, most) - len(self._counts)
            self._counts = np.pad(self._counts, ((0, more), (0, 0), (0, 0)))
        sums = np.empty((len(ends), 2), _SUMS)
        _count(
            np.array(labels, np.int16), ends, self._state, self._row_of, self._counts,
            self._recent, self._terms, self._sums, sums,
        )  # fmt: skip
        values = sums.view(np.int64).reshape(-1, 2, 4) / [1, _FIXED_POINT, _FIXED_POINT, 1]
        return rates_from(values[:, 0], values[:, 1])

    def whole_run(self) -> Floats:
        """Return the estimates for all labels so far."""
        pairs, words = np.split(self._counts[: self._state["rows"][0], _RUN], [self._classes])
        sums = (sums_of(t[:, -1], t[:, :-1][t[:, :-1] > 0]) for t in (words, pairs))
        return rates_from(*sums)


class ShortWindowBias:
    """Removes the few hundredths of a bit by which a window under 20 s can still be off.

    That bias is the difference between the mean of the windows of the last two minutes and the
    rate of those two minutes as a whole.
    """

    def __init__(self, classes: int, window: int, history: int) -> None:
        self._memory = WordCounts(classes, _MEMORY, history) if window < _SHORT_WINDOW else None
        self._most = math.log2(classes)
        self._earlier: deque[tuple[int, float]] = deque()
        self._total, self._count = 0.0, 0

    def remove(self, labels: Ints, ends: Ints, rates: Floats) -> None:
        """Correct, in place, the rates of the windows that end within the next labels."""
        if not self._memory:
            return
        long_rates = self._memory.process(labels, ends)[:, UNBIASED]
        for row in np.flatnonzero(~np.isnan(rates)).tolist():
            rate = float(rates[row])
            bias = self._mean_with(self._count + int(ends[row]), rate) - long_rates[row]
            rates[row] = min(max(rate - bias, 0), self._most)
        self._count += len(labels)

    def _mean_with(self, end: int, rate: float) -> float:
        self._earlier.append((end, rate))
        self._total += rate
        while self._earlier[0][0] <= end - _MEMORY:
            self._total -= self._earlier.popleft()[1]
        return self._total / len(self._earlier)


@lru_cache(maxsize=4)
def _fixed_terms(largest: int) -> Ints:
    return np.round(terms(np.arange(largest + 1)) * _FIXED_POINT).astype(np.int64)


@kernel
def _count(
    labels: Ints, ends: Ints, states: Records, row_of: Ints, counts: Ints, recent: Records,
    table: Ints, sums: Records, out: Records,
) -> None:  # fmt: skip
    """``recent`` is a ring of the window's words. One that is not whole has the row 0."""
    state, classes, start = states[0], counts.shape[2] - 1, 0
    for tick in range(len(ends) + 1):
        stop = ends[tick] if tick < len(ends) else len(labels)
        for label in labels[start:stop]:
            word = recent[state.slot]
            state.slot = state.slot + 1 if state.slot + 1 < len(recent) else 0
            if word.row:
                _change(counts, word.row, word.label, -1, table, sums[0])
                _change(counts, word.previous, word.label, -1, table, sums[1])
            word.row, word.previous, word.label = 0, state.context % classes, label
            state.stretch = state.stretch + 1 if label >= 0 else 0
            if state.stretch > state.history:
                if not row_of[state.context]:
                    row_of[state.context] = state.rows
                    state.rows += 1
                word.row = row_of[state.context]
                _change(counts, word.row, label, 1, table, sums[0])
                _change(counts, word.previous, label, 1, table, sums[1])
            state.context = (state.context * classes + max(label, 0)) % len(row_of)
        start = stop
        if tick < len(ends):
            out[tick, 0], out[tick, 1] = sums[0], sums[1]


@subkernel
def _change(counts: Ints, row: int, label: int, change: int, table: Ints, sums: Any) -> None:
    """Add a word to the window and the run, or take one out of the window."""
    word, context = counts[row, _WINDOW, label], counts[row, _WINDOW, -1]
    counts[row, _WINDOW, label], counts[row, _WINDOW, -1] = word + change, context + change
    counts[row, _RUN, label] += change > 0
    counts[row, _RUN, -1] += change > 0
    sums.words += change
    sums.singles += int(context + change == 1) - int(context == 1)
    sums.grassberger += table[context + change, 0] - table[context, 0]
    sums.grassberger -= table[word + change, 0] - table[word, 0]
    sums.plugin += table[context + change, 1] - table[context, 1]
    sums.plugin -= table[word + change, 1] - table[word, 1]
