"""Counts over a rolling window, and the microstate metrics that follow from them."""

from typing import NamedTuple

import numpy as np

from rtms.core.arrays import Floats, Ints, Records
from rtms.core.errors import RtmsError
from rtms.core.jit import kernel
from rtms.core.limits import MAX_WORDS, RATE
from rtms.core.metrics import MICROSTATE
from rtms.pipeline.measure import entropy

# A row of sums is a block of these for each class, then its count of each next label.
_SAMPLES, _PEAKS, _POWER, _EXPLAINED, _NEXT = range(5)
_WINDOW, _FRESH, _RUN = range(3)
_COUNT, _STRETCH, _WORD, _WORDS, _GRASSBERGER, _PLUGIN = range(6)

LEAST_VALID = 0.5
"""With less of a window labelled, its metrics are NaN."""


class Tally(NamedTuple):
    """What the metrics need to know of some stretches of samples, a row a stretch."""

    samples: Floats
    """Rows × classes, as are ``peaks``, ``power`` (Σ gfp²) and ``explained`` (Σ (gfp·corr)²)."""
    peaks: Floats
    power: Floats
    explained: Floats
    pairs: Floats
    """Rows × classes × classes: how often a label is followed by each label, itself included."""
    words: Floats
    surprise: Floats
    """Rows × 2: ``words`` times the entropy rate, corrected and plug-in."""


class WindowCounts:
    """Nothing is counted across an unlabelled sample or the window's edge."""

    def __init__(self, classes: int, window: int, history: int) -> None:
        check_history(classes, history)
        self._classes, self._history = classes, history
        self._sums = np.zeros((3, classes, _NEXT + classes))
        self._state = np.zeros(6, np.int64)
        self._table = entropy.table(window)
        self._recent = np.full((window, 2), -1)  # the label, and the word that starts here
        self._recent_terms = np.zeros((window, _NEXT))
        self._words = np.zeros((classes**history, classes + 1), np.int32)  # last: the prefix
        self._run_words = np.zeros(classes ** (history + 1), np.int64)

    def process(self, samples: Records, ends: Ints) -> Tally:
        """Take the samples in, and return the window as it is after each of ``samples[:end]``."""
        sums = np.empty((len(ends), *self._sums.shape[1:]))
        word_sums = np.empty((len(ends), 3), np.int64)
        _count(
            samples, ends, self._sums, self._state, self._recent, self._recent_terms,
            self._words, self._run_words, self._table, self._history, sums, word_sums,
        )  # fmt: skip
        return _tally(sums, word_sums[:, 0], word_sums[:, 1:] / entropy.FIXED_POINT)

    def whole_run(self) -> Tally:
        surprise = entropy.surprise(self._run_words, self._classes)
        return _tally(self._sums[_RUN][None], self._run_words.sum()[None], surprise[None])


def check_history(classes: int, history: int) -> None:
    if classes ** (history + 1) > MAX_WORDS:
        longest = int(np.log(MAX_WORDS + 1) / np.log(classes)) - 1
        raise RtmsError(
            f"{classes} classes and a history of {history} make too many words to count. "
            f"Give --history {longest} or less."
        )


def _tally(sums: Floats, words: Ints, surprise: Floats) -> Tally:
    samples, peaks, power, explained = (sums[..., column] for column in range(_NEXT))
    return Tally(samples, peaks, power, explained, sums[..., _NEXT:], words * 1.0, surprise)


@kernel
def _count(
    samples: Records,
    ends: Ints,
    sums: Floats,
    state: Ints,
    recent: Ints,
    recent_terms: Floats,
    words: Ints,
    run_words: Ints,
    table: Ints,
    history: int,
    out_sums: Floats,
    out_words: Ints,
) -> None:
    window, classes = len(recent), sums.shape[1]
    slot, start = state[_COUNT] % window, 0
    for tick in range(len(ends) + 1):
        stop = ends[tick] if tick < len(ends) else len(samples)
        for i in range(start, stop):
            following = slot + 1 if slot + 1 < window else 0
            _leave(slot, following, sums, recent, recent_terms)
            _count_word(recent[slot, 1], -1, words, table, state)
            _enter(samples[i], slot, sums, recent, recent_terms)
            word = _extend_word(samples[i]["label"], classes, len(run_words), history, state)
            recent[slot - history, 1] = word
            _count_word(word, 1, words, table, state)
            if word >= 0:
                run_words[word] += 1
            slot = following
            if slot == 0:
                _refresh(sums)
        start = stop
        if tick < len(ends):
            for label in range(classes):
                for column in range(sums.shape[2]):
                    out_sums[tick, label, column] = sums[_WINDOW, label, column]
            for column in range(3):
                out_words[tick, column] = state[_WORDS + column]
    state[_COUNT] += len(samples)


@kernel
def _enter(sample: Records, slot: int, sums: Floats, recent: Ints, terms: Floats) -> None:
    label, previous = sample["label"], recent[slot - 1, 0]
    recent[slot, 0], recent[slot, 1] = label, -1
    if label < 0:
        return
    power = np.float64(sample["gfp"]) ** 2
    terms[slot, _SAMPLES], terms[slot, _PEAKS] = 1, sample["peak"]
    terms[slot, _POWER], terms[slot, _EXPLAINED] = power, power * np.float64(sample["corr"]) ** 2
    for total in (_WINDOW, _FRESH, _RUN):
        for column in range(_NEXT):
            sums[total, label, column] += terms[slot, column]
        if previous >= 0:
            sums[total, previous, _NEXT + label] += 1


@kernel
def _leave(slot: int, following: int, sums: Floats, recent: Ints, terms: Floats) -> None:
    label, next_label = recent[slot, 0], recent[following, 0]
    if label < 0:
        return
    for column in range(_NEXT):
        sums[_WINDOW, label, column] -= terms[slot, column]
    if next_label >= 0:
        sums[_WINDOW, label, _NEXT + next_label] -= 1


@kernel
def _refresh(sums: Floats) -> None:
    """Swap in sums that were only ever added to, so that no rounding outlives a window."""
    for label in range(sums.shape[1]):
        for column in (_POWER, _EXPLAINED):
            sums[_WINDOW, label, column] = sums[_FRESH, label, column]
            sums[_FRESH, label, column] = 0


@kernel
def _extend_word(label: int, classes: int, possible: int, history: int, state: Ints) -> int:
    """Return the number of the word that ends with this label, or -1 if it is not whole."""
    state[_STRETCH] = state[_STRETCH] + 1 if label >= 0 else 0
    state[_WORD] = (state[_WORD] * classes + max(label, 0)) % possible
    return state[_WORD] if state[_STRETCH] > history else -1


@kernel
def _count_word(word: int, change: int, words: Ints, table: Ints, state: Ints) -> None:
    if word < 0:
        return
    classes = words.shape[1] - 1
    prefix, last = divmod(word, classes)
    for column, sign in ((classes, 1), (last, -1)):
        before = words[prefix, column]
        words[prefix, column] = before + change
        state[_GRASSBERGER] += sign * (table[before + change, 0] - table[before, 0])
        state[_PLUGIN] += sign * (table[before + change, 1] - table[before, 1])
    state[_WORDS] += change


def microstate_metrics(tally: Tally, length: float, least_labelled: float) -> Floats:
    """Return a row of metrics for each row of the tally, which covers ``length`` samples."""
    with np.errstate(invalid="ignore", divide="ignore"):
        labelled = tally.samples.sum(axis=1, keepdims=True)
        seconds = labelled / RATE
        segments = tally.samples - np.einsum("rkk->rk", tally.pairs)
        gev = tally.explained / tally.power.sum(axis=1, keepdims=True)
        gev[tally.samples == 0] = 0
        entropy_rates = tally.surprise / tally.words[:, None]
        columns = {
            "valid": labelled / length,
            "entropy_rate": entropy_rates[:, :1],
            "entropy_rate_plugin": entropy_rates[:, 1:],
            "pps": tally.peaks.sum(axis=1, keepdims=True) / seconds,
            "duration": 1000 * seconds / segments.sum(axis=1, keepdims=True),
            "gev": gev.sum(axis=1, keepdims=True),
            "relaxation_time": relaxation_time(tally.pairs)[:, None],
            "coverage_{X}": tally.samples / labelled,
            "duration_{X}": 1000 * tally.samples / RATE / segments,
            "occurrence_{X}": segments / seconds,
            "gev_{X}": gev,
            "transition_{X}_{Y}": _transitions(tally.pairs, segments),
        }
    rows = np.concatenate([columns[metric.name] for metric in MICROSTATE], axis=1)
    rows[labelled[:, 0] < max(least_labelled, 1), 1:] = np.nan
    return rows


def relaxation_time(pairs: Floats) -> Floats:
    """1 ÷ (1 − |λ₂|) of each row-normalised matrix; NaN with one class, or if it never mixes."""
    totals = pairs.sum(axis=2, keepdims=True)
    moduli = np.sort(np.abs(np.linalg.eigvals(pairs / np.maximum(totals, 1))), axis=1)
    gap = 1 - moduli[:, -2]
    is_defined = ((totals > 0).sum(axis=(1, 2)) > 1) & (gap > 1e-9)
    return 1 / np.where(is_defined, gap, np.nan)


def _transitions(pairs: Floats, segments: Floats) -> Floats:
    """The share of each change of label, less what Lehmann expects from the shares of segments."""
    is_change = ~np.eye(pairs.shape[1], dtype=bool)
    changes = pairs[:, is_change]
    share = segments / segments.sum(axis=1, keepdims=True)
    expected = (share / (1 - share))[:, :, None] * share[:, None, :]
    return changes / changes.sum(axis=1, keepdims=True) - expected[:, is_change]
