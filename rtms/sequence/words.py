"""Counts of words of labels, and the entropy rate that follows from them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtms.core.arrays import Floats, Ints
from rtms.core.errors import RtmsError
from rtms.core.jit import kernel
from rtms.pipeline.measure.entropy import terms
from rtms.sequence.labels import as_count, as_labels, classes_in

_DENSE = 2**20  # up to this many possible words, a table of them all is quicker than sorting


class Words(NamedTuple):
    """The words that occur, in ascending order, one row of labels each, and how often they do."""

    labels: Ints
    counts: Ints

    def groups(self, part: slice) -> Ints:
        """Number the words so that those alike in this part share a number."""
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
        bits = terms(self.totals(slice(-1))).sum(axis=0) - terms(self.counts).sum(axis=0)
        return float(bits[int(plugin)] / self.counts.sum())


def count_words(labels: Ints, length: int) -> Words:
    """Count the overlapping words of this length that hold no unlabelled sample."""
    classes = classes_in(labels)
    if classes**length >= 2**63:
        raise RtmsError(f"Words of {length} labels are too long to count. Choose shorter ones.")
    if classes**length <= _DENSE:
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
        Use plain frequencies, as Wiemers et al. do, in place of Grassberger's (2003) estimator.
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
