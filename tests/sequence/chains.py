"""Label sequences whose properties are known."""

import numpy as np

from rtms.base.jit import kernel


def sticky(classes=4, stay=0.8):
    """A transition matrix that leaves each class for any other alike."""
    leave = (1 - stay) / (classes - 1)
    return np.full((classes, classes), leave) + (stay - leave) * np.eye(classes)


def markov_chain(matrix, length, seed=0):
    return _walk(np.cumsum(matrix, axis=1), np.random.default_rng(seed).random(length))


@kernel
def _walk(thresholds, draws):
    labels, label = np.empty(len(draws), np.int16), 0
    for index, draw in enumerate(draws):
        label = min(np.searchsorted(thresholds[label], draw), len(thresholds) - 1)
        labels[index] = label
    return labels


def rhythmic(period, length, seed=0, noise=0.45):
    """Each class is strongest once a period, so the labels come back after ``period`` samples."""
    rng = np.random.default_rng(seed)
    phase = np.cumsum(np.pi / period + 0.06 / np.sqrt(period / 12) * rng.normal(size=length))
    strength = np.abs(np.sin(phase[:, None] + np.array([0, 0.4, 1.2, 2.0])))
    return np.argmax(strength + noise * rng.random((length, 4)), axis=1).astype(np.int16)


def with_gaps(labels, count, longest=40, seed=0):
    rng, labels = np.random.default_rng(seed), labels.copy()
    for start in rng.integers(0, len(labels), count):
        labels[start : start + rng.integers(1, longest + 1)] = -1
    return labels
