"""Surrogates with exactly a sequence's transitions, after Kandel et al. (1996).

All sequences with the same transitions are equally likely under any first-order Markov chain, so a
rank among them is an exact test.
"""

import numpy as np

from rtms.base.arrays import Ints
from rtms.base.jit import kernel
from rtms.base.stretches import stretches
from rtms.sequence.labels import classes_in


def shuffle_transitions(labels: Ints, rng: np.random.Generator) -> Ints:
    """Draw, for each labelled stretch, one of the orders in which its transitions can be walked."""
    return _shuffle(labels, stretches(labels >= 0), classes_in(labels), rng)


@kernel
def _shuffle(labels: Ints, spans: Ints, classes: int, rng: np.random.Generator) -> Ints:
    shuffled = labels.copy()
    for start, stop in spans:
        exits, edges = _exits_by_class(labels[start:stop], classes)
        _put_a_tree_last(exits, edges, labels[stop - 1], rng)
        cursors = edges.copy()
        for index in range(start + 1, stop):
            label = shuffled[index - 1]
            first, last = cursors[label], edges[label + 1] - 1
            # The final label alone is not bound to leave by its last exit.
            choices = last - first + (label == labels[stop - 1])
            chosen = first + int(rng.random() * choices)
            shuffled[index], exits[chosen] = exits[chosen], exits[first]
            cursors[label] += 1
    return shuffled


@kernel
def _exits_by_class(labels: Ints, classes: int) -> tuple[Ints, Ints]:
    """The labels that follow class k are ``exits[edges[k]:edges[k + 1]]``."""
    edges = np.zeros(classes + 1, np.int64)
    for label in labels[:-1]:
        edges[label + 1] += 1
    edges = np.cumsum(edges)
    exits, cursors = np.empty(len(labels) - 1, labels.dtype), edges.copy()
    for index in range(len(exits)):
        exits[cursors[labels[index]]] = labels[index + 1]
        cursors[labels[index]] += 1
    return exits, edges


@kernel
def _put_a_tree_last(exits: Ints, edges: Ints, final: int, rng: np.random.Generator) -> None:
    """Draw last exits that all lead to the final label (Wilson), so that no walk is stranded."""
    joined = edges[1:] == edges[:-1]
    joined[final] = True
    for origin in range(len(joined)):
        label = origin
        while not joined[label]:
            last = edges[label + 1] - 1
            chosen = last - int(rng.random() * (last + 1 - edges[label]))
            exits[last], exits[chosen] = exits[chosen], exits[last]
            label = exits[last]
        label = origin
        while not joined[label]:
            joined[label] = True
            label = exits[edges[label + 1] - 1]
