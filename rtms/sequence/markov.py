"""The Markov chain that fits a sequence: its matrix, its surrogates, and tests of its order."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, xlogy

from rtms.core.arrays import Floats, Ints
from rtms.core.jit import kernel
from rtms.sequence.labels import Words, as_count, as_labels, classes_in, count_words

_CELLS, _UNDECIDED = 1024, 255


class MarkovTest(NamedTuple):
    """The likelihood-ratio statistic G, its degrees of freedom, and two p-values.

    ``p_chi2`` is the published test's, from χ². Rare words make it too small or too large in
    minutes of clock mode, so ``p`` takes the mean and variance of G from random tables instead.
    """

    statistic: float
    df: int
    p: float
    p_chi2: float


def transition_matrix(labels: ArrayLike) -> Floats:
    """Return P(next label | label).

    Parameters
    ----------
    labels : array of int, shape (n,)

    Returns
    -------
    array, shape (classes, classes)
        Row i holds the probabilities of the label after i; NaN for a class that nothing follows.

    Examples
    --------
    >>> transition_matrix([0, 0, 1, 0]).tolist()
    [[0.5, 0.5], [1.0, 0.0]]
    """
    counts = _pair_counts(as_labels(labels))
    totals = counts.sum(axis=1, keepdims=True)
    return counts / np.where(totals > 0, totals, np.nan)


def markov_surrogates(labels: ArrayLike, count: int = 500, *, seed: int = 0) -> Iterator[Ints]:
    """Draw first-order Markov chains with this sequence's transition matrix.

    Parameters
    ----------
    labels : array of int, shape (n,)
    count : int
    seed : int

    Returns
    -------
    iterator of arrays of int, shape (n,)
        Each is unlabelled where ``labels`` is, and starts afresh after that from the classes'
        shares.
    """
    labels, rng = as_labels(labels), np.random.default_rng(seed)
    shares = np.bincount(labels[labels >= 0], minlength=classes_in(labels))
    counts = np.vstack([_pair_counts(labels), shares])
    counts[~counts.any(axis=1)] = shares
    limits = np.cumsum(counts, axis=1) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    at_edges = np.sum(np.linspace(0, 1, _CELLS + 1)[:, None, None] >= limits[:, :-1], axis=2)
    cells = np.where(at_edges[1:] == at_edges[:-1], at_edges[1:], _UNDECIDED).astype(np.uint8)
    draws = (rng.random(len(labels)) for _ in range(as_count(count, "surrogates", low=0)))
    return (_walk(labels, limits, cells, draw) for draw in draws)


def markov_test(labels: ArrayLike, order: int) -> MarkovTest:
    """Test that the next label depends on the last ``order`` labels and not on the one before.

    This is the test of Kullback et al. (1962) that Wiemers et al. use, for orders 0, 1 and 2.

    Parameters
    ----------
    labels : array of int, shape (n,)
        In any mode. If no label ever repeats, as in event mode, repeats are taken as impossible.
    order : int

    Returns
    -------
    MarkovTest
        A small ``p`` says that the sequence remembers more. Labels that never stand before or
        after a context add no degrees of freedom, and with none ``p`` is NaN.
    """
    labels, order = as_labels(labels), as_count(order, "order", 0, 10)
    words = count_words(labels, order + 2)
    if not words.counts.size:
        return MarkovTest(np.nan, 0, np.nan, np.nan)
    if order == 0 and np.all(words.labels[:, 0] != words.labels[:, 1]):
        statistic, df = _without_repeats(words)
        mean, variance = float(df), 2.0 * df
    else:
        statistic, df, mean, variance = _given_context(words)
    if not df or variance < 1e-9:
        return MarkovTest(statistic, df, np.nan, np.nan)
    p = chdtrc(2 * mean**2 / variance, statistic * 2 * mean / variance)
    return MarkovTest(statistic, df, float(p), float(chdtrc(df, statistic)))


def _given_context(words: Words) -> tuple[float, int, float, float]:
    """Test that the first and last labels are independent, given the word between them."""
    from scipy.stats import random_table

    context, classes = words.groups(slice(1, -1)), classes_in(words.labels)
    tables = np.zeros((context.max() + 1, classes, classes), int)
    tables[context, words.labels[:, 0], words.labels[:, -1]] = words.counts
    draws = 1000 if tables.size <= 4**4 else 200
    statistics, df, rng = np.zeros(1 + draws), 0, np.random.default_rng(0)
    for full in tables:
        table = full[np.ix_(full.any(axis=1), full.any(axis=0))]
        rows, columns = table.sum(axis=1), table.sum(axis=0)
        if min(table.shape) > 1:
            drawn = np.concatenate([[table], random_table(rows, columns, seed=rng).rvs(draws)])
            expected = np.outer(rows, columns) / table.sum()
            statistics += 2 * xlogy(drawn, drawn / expected).sum(axis=(1, 2))
            df += (len(rows) - 1) * (len(columns) - 1)
    return max(float(statistics[0]), 0.0), df, statistics[1:].mean(), statistics[1:].var()


def _without_repeats(words: Words) -> tuple[float, int]:
    """Fit independence to a table with an empty diagonal, by iterative proportional fitting."""
    first, second = words.labels.T
    classes = classes_in(words.labels)
    rows, columns = (np.bincount(side, words.counts, classes) for side in (first, second))
    fit = np.outer(rows > 0, columns > 0) * (1 - np.eye(classes))
    df = int(fit.sum() - np.count_nonzero(rows) - np.count_nonzero(columns) + 1)
    for _ in range(200):
        fit *= (rows / np.maximum(fit.sum(axis=1), 1e-300))[:, None]
        fit *= columns / np.maximum(fit.sum(axis=0), 1e-300)
    statistic = 2 * float(words.counts @ np.log(words.counts / fit[first, second]))
    return max(statistic, 0.0), max(df, 0)


def _pair_counts(labels: Ints) -> Floats:
    pairs, counts = count_words(labels, 2), np.zeros((classes_in(labels),) * 2)
    counts[tuple(pairs.labels.T)] = pairs.counts
    return counts


@kernel
def _walk(labels: Ints, limits: Floats, cells: Ints, draws: Floats) -> Ints:
    """Draw a chain. The last row of ``limits`` is for the first label of each stretch.

    ``cells`` has the next label by a draw's cell and by the row, unless a limit cuts that cell.
    Looking it up takes no branch that the processor could not predict.
    """
    chain, afresh = np.full_like(labels, -1), np.uint64(len(limits) - 1)
    row = afresh
    for index in range(len(labels)):
        if labels[index] < 0:
            row = afresh
            continue
        label = cells[np.uint32(draws[index] * _CELLS), row]
        if label == _UNDECIDED:
            label = np.uint8(0)
            while label < limits.shape[1] - 1 and draws[index] >= limits[row, label]:
                label = np.uint8(label + 1)
        chain[index], row = label, np.uint64(label)
    return chain
