"""Counts how often each class follows each class in a whole sequence, at each lag.

Against the lag, such a count is a straight line that bends only where the lag equals the distance
between two edges of segments. Edges are far fewer than labels, so the bends are counted, and then
summed up twice.
"""

import numpy as np

from rtms.core.arrays import Floats, Ints
from rtms.core.jit import kernel


def count_pairs(labels: Ints, classes: int, lags: int) -> Floats:
    """Return later class × earlier class × lag, from 1. No pair spans an unlabelled sample."""
    bends = np.zeros((classes + 1, classes + 1, lags), np.int64)
    sizes = np.zeros(classes + 1, np.int64)
    _count_bends(labels, np.empty((3, len(labels) + 2), np.int64), bends.reshape(-1), sizes)
    return (np.diag(sizes)[..., None] + bends.cumsum(axis=2).cumsum(axis=2))[1:, 1:].astype(float)


@kernel
def _count_bends(labels: Ints, edges: Ints, bends: Ints, sizes: Ints) -> None:
    """Fill in the flat table of bends, and each class's size. Class 0 stands for no label."""
    times, ended, begun = edges[0], edges[1], edges[2]
    count = label = 0
    for time in range(len(labels)):  # without a branch, which the processor could not predict
        times[np.uint64(count)], ended[np.uint64(count)] = time, label
        count += labels[time] + 1 != label
        label = labels[time] + 1
    times[count], ended[count], ended[count + 1] = len(labels), label, 0

    row, first = len(bends) // len(sizes), 0
    lags = row // len(sizes)
    for edge in range(count + 1):
        time, old, new = times[edge], ended[edge], ended[edge + 1]
        sizes[old] += time
        sizes[new] -= time
        bends[new * row + old * lags] += 1  # the first step, from a lag of 0 to 1
        bends[old * row + old * lags] -= 1
        if not old:
            first = edge
        while time - times[first] >= lags:
            first += 1
        old_row, new_row = old * row + time, new * row + time
        for earlier in range(np.uint64(first), np.uint64(edge)):
            bends[np.uint64(old_row + ended[earlier])] -= 1
            bends[np.uint64(old_row + begun[earlier])] += 1
            bends[np.uint64(new_row + ended[earlier])] += 1
            bends[np.uint64(new_row + begun[earlier])] -= 1
        # From now on these two hold their part of a place in the table.
        ended[edge], begun[edge] = old * lags - time, new * lags - time
