"""Label arrays: their segments, the three modes of time, and the counts and entropy of words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtms.core.arrays import Bools, Floats, Ints
from rtms.core.errors import RtmsError
from rtms.core.jit import kernel
from rtms.core.options import Choice, Number
from rtms.core.update import UNLABELLED
from rtms.pipeline.measure.entropy import PLUGIN, UNBIASED, rates_from, sums_of

MODES = ("clock", "event", "peak")
_MAX_CLASSES = 64
_PIECE = 2**17

_DENSE = 2**20  # the most words in a table of all, which is quicker than sorting many labels


def in_mode(labels: ArrayLike, mode: str, peaks: ArrayLike | None = None) -> Ints:
    """Return the sequence in one of the time modes of Haydock et al. (2025).

    Parameters
    ----------
    labels : array of int, shape (n,)
        One label per sample.
    mode : {"clock", "event", "peak"}
        Keep one label per sample, per segment or per GFP peak.
    peaks : array of bool, shape (n,), optional
        Which samples are GFP peaks; needed in peak mode.

    Returns
    -------
    array of int
        Each unlabelled stretch is still there, as at least one -1.
    """
    if (mode := Choice(*MODES).read(mode, "mode")) == "clock":
        return as_labels(labels)
    if mode == "peak" and (peaks is None or np.shape(peaks) != np.shape(labels)):
        raise RtmsError('Peak mode needs a flag for each label. Give peaks=run.samples["peak"].')
    kept, flags = [], np.asarray(peaks, dtype=bool)
    for first, piece, is_kept in _pieces(labels):
        if mode == "peak":
            is_kept = is_kept & (piece < 0) | flags[first : first + len(piece)] & (piece >= 0)
        kept.append(piece.compress(is_kept))
    return np.concatenate(kept)


def durations(labels: ArrayLike) -> list[Ints]:
    """Return the length of each whole segment, in samples, for class 0, 1, ….

    A segment that touches an end or an unlabelled stretch is left out: its length is unknown.

    Parameters
    ----------
    labels : array of int, shape (n,)

    Returns
    -------
    list of array of int
        For each class, the lengths in samples.

    Examples
    --------
    >>> [lengths.tolist() for lengths in durations([0, 1, 1, 0, 0, 0, 1])]
    [[3], [2]]
    """
    owners, starts, lengths = np.empty(0, np.int16), np.empty(0, int), list[list[Ints]]()
    for first, piece, begins in _pieces(labels):
        found = np.flatnonzero(begins)  # the last two segments still lack their neighbours
        owners, starts = np.append(owners[-2:], piece[found]), np.append(starts[-2:], first + found)
        whole, inner = (owners[:-2] >= 0) & (owners[2:] >= 0), np.diff(starts)[1:]
        lengths += [[] for _ in range(len(lengths), classes_in(owners))]
        for label, own in enumerate(lengths):
            own.append(inner.compress(whole & (owners[1:-1] == label)))
    return list(map(np.concatenate, lengths))


def _pieces(labels: ArrayLike) -> Iterator[tuple[int, Ints, Bools]]:
    """Yield each piece's first index, its labels, and which of them begin a segment."""
    array = np.asarray(labels)
    last: Ints = np.array([UNLABELLED - 1], np.int16)
    for first in range(0, array.size or 1, _PIECE):
        piece = as_labels(array[first : first + _PIECE] if array.ndim else array)
        yield first, piece, piece != np.append(last, piece[:-1])
        last = piece[-1:]


def as_labels(values: ArrayLike) -> Ints:
    """Return contiguous int16 labels with -1 for unlabelled, or refuse what is not labels."""
    array = np.asarray(values)
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise RtmsError('Labels are one row of class numbers, such as run.samples["label"].')
    array = array.copy()  # a field of the samples is slow to read more than once
    if array.dtype.kind == "f":
        array[np.isnan(array)] = UNLABELLED
    has_fractions = array.dtype.kind == "f" and np.any(array != array.round())
    if has_fractions or array.max(initial=0) >= _MAX_CLASSES:
        raise RtmsError(
            f"Labels are whole numbers below {_MAX_CLASSES}. Number the classes from 0, "
            "and give -1 to what is unlabelled."
        )
    if array.min(initial=0) < UNLABELLED:
        array[array < 0] = UNLABELLED
    return array.astype(np.int16, copy=False)


def as_signal(values: ArrayLike) -> Floats:
    """Return one real-valued channel, or refuse anything else."""
    array = np.asarray(values)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise RtmsError("A signal is one row of numbers. Give one channel at a time.")
    return array.astype(float)


def as_count(value: int, name: str, low: int = 1, high: int = 10**9) -> int:
    """Return a whole number within its limits, or refuse it under this name."""
    return Number(low, high, "N", int).read(value, name)


def classes_in(labels: Ints) -> int:
    """Count the classes up to the highest label."""
    return int(labels.max(initial=0)) + 1


def epochs(spans: Ints, length: int | None) -> Ints:
    """Cut `stretches` into whole epochs of this length; with none, leave them as they are."""
    if length is None:
        return spans
    length = as_count(length, "epoch", low=2)
    counts = (spans[:, 1] - spans[:, 0]) // length
    places = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    starts = np.repeat(spans[:, 0], counts) + length * places
    return np.column_stack([starts, starts + length])


class Words(NamedTuple):
    """The words that occur, in ascending order, one row of labels each, and how often they do."""

    labels: Ints
    counts: Ints

    def groups(self, part: slice) -> Ints:
        """Number the words, giving the same number to those that are equal in this part."""
        columns = self.labels[:, part]
        codes = columns @ (classes_in(self.labels) ** np.arange(columns.shape[1]))
        return np.unique(codes, return_inverse=True)[1]

    def totals(self, part: slice) -> Ints:
        """Return how often each value of this part occurs."""
        return np.bincount(self.groups(part), self.counts).astype(np.int64)

    def entropy_rate(self, plugin: bool = False) -> float:
        """Return the bits in a word's last label, given the others; NaN if there is no word."""
        if not self.counts.size:
            return np.nan
        words = sums_of(self.totals(slice(-1)), self.counts)
        pairs = sums_of(self.totals(slice(-2, -1)), self.totals(slice(-2, None)))
        return float(rates_from(words, pairs)[PLUGIN if plugin else UNBIASED])


def count_words(labels: Ints, length: int) -> Words:
    """Count the overlapping words of this length that hold no unlabelled sample."""
    classes = classes_in(labels)
    if classes**length >= 2**63:
        raise RtmsError(f"Words of {length} labels are too long to count. Choose shorter ones.")
    if classes**length <= min(_DENSE, 4 * len(labels)):
        table = np.zeros(classes**length, np.int64)
        _encode(labels, length, classes, table, True)
        codes = np.flatnonzero(table)
        counts = table[codes]
    else:
        codes = np.empty(len(labels), np.int64)
        found = _encode(labels, length, classes, codes, False)
        codes, counts = np.unique(codes[:found], return_counts=True)
    return Words(codes[:, None] // classes ** np.arange(length)[::-1] % classes, counts)


def entropy_rates(labels: ArrayLike, history: int = 8, *, plugin: bool = False) -> Floats:
    """Return the entropy of the next label given the last 0, 1, … ``history`` labels.

    Parameters
    ----------
    labels : array of int, shape (n,)
    history : int
        The longest past.
    plugin : bool
        Use plain frequencies, as Wiemers et al. do, in place of the estimator of ``entropy_rate``.
        They are biased low once there are many rare words.

    Returns
    -------
    array, shape (history + 1,)
        Bits per label. A Markov chain of order k is flat from index k on.
    """
    labels, pasts = as_labels(labels), range(as_count(history, "history", 0, 61) + 1)
    return np.array([count_words(labels, past + 1).entropy_rate(plugin) for past in pasts])


@kernel
def _encode(labels: Ints, length: int, classes: int, out: Ints, is_table: bool) -> int:
    """Count each word at its code in a table, or list the codes. Return the number of words."""
    found = 0
    first_place, code, known = classes ** (length - 1), 0, 0
    for index in range(len(labels)):
        if labels[index] < 0:
            code, known = 0, 0
            continue
        code, known = code * classes + labels[index], known + 1
        if known >= length:
            if is_table:
                out[code] += 1
            else:
                out[found] = code
            found += 1
            code -= first_place * labels[index - length + 1]
    return found
