"""Group maps by the full permutation procedure (Koenig et al., 1999).

Each subject gives exactly one map to each class, so every subject weighs the same.
"""

import numpy as np

from rtms.base.arrays import Bools, Floats
from rtms.maps.likeness import normalise
from rtms.maps.matching import pair_up

_RUNS = 20
_MOST_STEPS = 100
_POOR_AGREEMENT = 0.7
_LEAST_SHORTFALL = 0.1


def group_maps(individual: Floats, seed: int = 0) -> Floats:
    """Return the mean maps of subjects × classes × channels, in the order that suits them best."""
    random = np.random.default_rng(seed)
    shuffled = [np.array([random.permutation(maps) for maps in individual]) for _ in range(_RUNS)]
    starts = [*individual[random.permutation(len(individual))[:_RUNS]], *map(_mean, shuffled)]
    return max((_settle(individual, start) for start in starts), key=lambda run: run[0])[1]


def agreement(individual: Floats, group: Floats) -> Floats:
    """Return each subject's mean |r| with the group maps as they would be without that subject."""
    aligned = _align(individual, group)
    others = [_mean(np.delete(aligned, subject, axis=0)) for subject in range(len(aligned))]
    return np.abs(np.sum(aligned * np.array(others), axis=2)).mean(axis=1)


def outlying(agreements: Floats) -> Bools:
    """Mark subjects who agree poorly, or lie three robust deviations and 0.1 below the median."""
    median = np.median(agreements)
    deviation = 1.4826 * np.median(np.abs(agreements - median))
    return agreements < max(_POOR_AGREEMENT, median - max(3 * deviation, _LEAST_SHORTFALL))


def _settle(individual: Floats, group: Floats) -> tuple[float, Floats]:
    """Reorder and average in turn; return the mean shared variance and the maps."""
    shared = 0.0
    for _ in range(_MOST_STEPS):
        aligned = _align(individual, group)
        group = _mean(aligned)
        before, shared = shared, float(np.mean(np.sum(aligned * group, axis=2) ** 2))
        if shared - before < 1e-12:
            break
    return shared, group


def _align(individual: Floats, group: Floats) -> Floats:
    return np.array([maps[[pair.own for pair in pair_up(maps, group)]] for maps in individual])


def _mean(aligned: Floats) -> Floats:
    """Average without regard to polarity: each class's first principal component."""
    return normalise(np.linalg.svd(aligned.swapaxes(0, 1), full_matrices=False).Vh[:, 0])
