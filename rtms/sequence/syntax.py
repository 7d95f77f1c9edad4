"""Which words a sequence prefers: n-grams, and Microsynt's entropy classes.

A sequence is ranked among surrogates that have exactly its transitions (Kandel et al., 1996).
This is an exact test, because all such sequences are equally likely under any first-order
Markov chain.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rtms.core.arrays import Floats, Ints, stretches
from rtms.core.jit import kernel
from rtms.core.progress import progress, tracked
from rtms.sequence.labels import as_count, as_labels, classes_in, count_words
from rtms.sequence.markov import transition_matrix


def shuffle_transitions(labels: Ints, rng: np.random.Generator) -> Ints:
    """Draw, for each labelled stretch, one of the orders in which its transitions can be walked."""
    shuffled, exits = labels.copy(), np.empty_like(labels)
    _shuffle(shuffled, stretches(labels >= 0), exits, np.empty((3, classes_in(labels)), int), rng)
    return shuffled


@kernel
def _shuffle(labels: Ints, spans: Ints, exits: Ints, table: Ints, rng: np.random.Generator) -> None:
    """The labels that are still to follow class k are ``exits[firsts[k] : stops[k]]``."""
    firsts, stops, is_joined = table[0], table[1], table[2]
    for row in range(len(spans)):
        start, stop = spans[row, 0], spans[row, 1]
        final, total = labels[stop - 1], 0
        for label in range(len(stops)):
            stops[label] = 0
        for index in range(start, stop - 1):
            stops[labels[index]] += 1
        for label in range(len(stops)):
            is_joined[label] = label == final or not stops[label]
            firsts[label], stops[label], total = total, total, total + stops[label]
        for index in range(start, stop - 1):
            exits[stops[labels[index]]] = labels[index + 1]
            stops[labels[index]] += 1
        # Draw last exits that all lead to the final label (Wilson), so that no walk is stranded.
        for origin in range(len(stops)):
            label = origin
            while not is_joined[label]:
                last = stops[label] - 1
                chosen = last - int(rng.random() * (stops[label] - firsts[label]))
                exits[last], exits[chosen] = exits[chosen], exits[last]
                label = exits[last]
            label = origin
            while not is_joined[label]:
                is_joined[label], label = True, exits[stops[label] - 1]
        for index in range(start + 1, stop):
            previous = labels[index - 1]
            # The final label alone is not bound to leave by its last exit.
            first, after = firsts[previous], stops[previous] - (previous != final)
            chosen = first + int(rng.random() * (after - first))
            labels[index], exits[chosen] = exits[chosen], exits[first]
            firsts[previous] += 1


class NGram(NamedTuple):
    """A word, how often it occurs, and its share of all words of its length.

    ``expected`` is its share in the first-order Markov chain that fits the sequence.
    """

    word: tuple[int, ...]
    occurrences: int
    share: float
    expected: float


class EntropyClass(NamedTuple):
    """The words whose labels have one entropy, in bits, and the share of all words that they make.

    ``expected`` is the surrogates' mean share, 95 % of them lie from ``low`` to ``high``, and ``p``
    is two-sided and not corrected for the number of classes.
    """

    entropy: float
    share: float
    expected: float
    low: float
    high: float
    p: float


def ngrams(labels: ArrayLike, length: int) -> list[NGram]:
    """Return the overlapping words of this length that occur, the commonest first.

    Parameters
    ----------
    labels : array of int, shape (n,)
    length : int
        The number of labels in a word.

    Returns
    -------
    list of NGram
    """
    labels = as_labels(labels)
    words, counts = count_words(labels, as_count(length, "length", high=62))
    if not counts.size:
        return []
    shares = counts / counts.sum()
    steps = transition_matrix(labels)[words[:, :-1], words[:, 1:]].prod(axis=1)
    expected = np.bincount(words[:, 0], shares)[words[:, 0]] * steps
    return [
        NGram(tuple(words[row].tolist()), int(counts[row]), shares[row], expected[row])
        for row in np.argsort(-counts, kind="stable")
    ]


@progress("Surrogates")
def microsynt(
    labels: ArrayLike, length: int = 5, *, surrogates: int = 500, seed: int = 0
) -> list[EntropyClass]:
    """Sort words into entropy classes, and compare each with surrogates (Artoni et al., 2023).

    ABABA has a low entropy and ABDCB a high one. The surrogates have the same transitions in
    another order, so a difference is syntax that the transition matrix does not explain.

    Parameters
    ----------
    labels : array of int, shape (n,)
        Usually in event mode.
    length : int
        Labels in a word.
    surrogates : int
    seed : int

    Returns
    -------
    list of EntropyClass
        From the lowest entropy to the highest; empty if there is no word.
    """
    labels, length = as_labels(labels), as_count(length, "length", 2, 62)
    rng, count = np.random.default_rng(seed), as_count(surrogates, "surrogates")
    found = [_shares_by_entropy(labels, length)]
    for _ in tracked(range(count), count):
        found.append(_shares_by_entropy(shuffle_transitions(labels, rng), length))
    return [
        _compare(entropy, np.array([shares.get(entropy, 0.0) for shares in found]))
        for entropy in sorted(set().union(*found))
    ]


def _shares_by_entropy(labels: Ints, length: int) -> dict[float, float]:
    words, counts = count_words(labels, length)
    if not counts.size:
        return {}
    places = np.ascontiguousarray(words.T, np.int8)
    alike = (places[:, None] == places).sum(axis=0, dtype=np.int8)  # labels in the word, by place
    bits = np.log2(length / np.arange(1, length + 1))[alike - 1].mean(axis=0)
    entropies, classes = np.unique(np.round(bits, 9), return_inverse=True)
    return dict(zip(entropies.tolist(), np.bincount(classes, counts) / counts.sum(), strict=True))


def _compare(entropy: float, shares: Floats) -> EntropyClass:
    """Rank the first share, which is the sequence's own, among those of the surrogates."""
    p = min(1.0, 2 * np.mean(shares >= shares[0]), 2 * np.mean(shares <= shares[0]))
    low, high = np.percentile(shares[1:], [2.5, 97.5])
    return EntropyClass(entropy, *map(float, (shares[0], shares[1:].mean(), low, high, p)))
