import numpy as np
import pytest

from rtms.sequence import markov_surrogates, transition_matrix
from rtms.sequence.rhythm import count_pairs


@pytest.mark.parametrize("seed", range(40))
def test_the_counts_equal_those_of_looking_at_every_pair(seed):
    random = np.random.default_rng(seed)
    classes, lags, segments = random.integers(1, 7), random.integers(1, 90), seed * 3
    lengths = random.integers(1, random.choice([2, 8, 100]), segments)
    labels = np.repeat(random.integers(-1, classes, segments), lengths).astype(np.int16)
    stretch = np.cumsum(labels < 0)
    expected = np.zeros((classes, classes, lags))
    for lag in range(1, lags + 1):
        counted = (labels[:-lag] >= 0) & (stretch[:-lag] == stretch[lag:])
        np.add.at(expected, (labels[lag:][counted], labels[:-lag][counted], lag - 1), 1)
    np.testing.assert_array_equal(count_pairs(labels, classes, lags), expected)


def test_a_long_strict_rhythm_overflows_no_byte():
    pairs = count_pairs(np.tile(np.int16([0, 1]), 1000), 2, 300)
    lags = np.arange(1, 301)
    np.testing.assert_array_equal(pairs[0, 0] + pairs[1, 1], np.where(lags % 2, 0, 2000 - lags))
    np.testing.assert_array_equal(pairs[0, 1] + pairs[1, 0], np.where(lags % 2, 2000 - lags, 0))


@pytest.mark.parametrize("classes", [1, 4, 30])
def test_a_surrogate_is_the_chain_that_its_draws_select(classes):
    labels = np.random.default_rng(1).integers(-1, classes, 5000)
    rows = np.vstack([transition_matrix(labels), np.bincount(labels[labels >= 0])])
    limits, expected = rows.cumsum(axis=1) / rows.sum(axis=1, keepdims=True), [-1]
    for label, draw in zip(labels, np.random.default_rng(7).random(5000), strict=True):
        expected.append(-1 if label < 0 else limits[expected[-1]].searchsorted(draw, "right"))
    assert next(markov_surrogates(labels, 1, seed=7)).tolist() == expected[1:]
