"""Clustering of topographies, and the criteria for the number of classes.

The methods are modified k-means (Pascual-Marqui, Michel and Lehmann, 1995), and atomize and
agglomerate hierarchical clustering, or AAHC (Murray, Brunet and Michel, 2008). Both ignore
polarity.
"""

from collections.abc import Sequence
from math import ceil

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.jit import kernel
from rtms.core.progress import set_share
from rtms.maps.correlation import normalise
from rtms.maps.options import RESTARTS

_ROUGH, _FINE = 1e-4, 1e-8
"""The relative gain in explained variance at which a restart, and then a finalist, stops."""
_FINALISTS = 10
_MOST_STEPS = 500
_CACHED_PEAKS = 128  # are read twice by each restart
_MOST_AAHC_PEAKS = 10_000
"""Its time grows with the square of their number, so more peaks are thinned evenly."""

CLEAR_ELBOW = 2.0
"""Krzanowski and Lai's criterion where the next map brings half of what the last one did."""


def cluster(peaks: Floats, count: int, restarts: int = RESTARTS, seed: int = 0) -> Floats:
    """Find the maps that explain most of these peaks, given as peaks × channels.

    The first steps of a restart show how good it will be, so only the best few are run to the end.
    """
    data, scale = np.empty(peaks.shape, np.float32), np.sqrt(_power(peaks) / peaks.size)
    for first in range(0, len(data), _CACHED_PEAKS):
        part = peaks[first : first + _CACHED_PEAKS]
        data[first : first + _CACHED_PEAKS] = (part - part.mean(axis=1, keepdims=True)) / scale
    random = np.random.default_rng(seed)
    starts = np.array(
        [normalise(data[random.choice(len(data), count, replace=False)]) for _ in range(restarts)]
    )
    finalists = starts[np.argsort(-_improve(data, starts, _ROUGH), kind="stable")[:_FINALISTS]]
    return normalise(finalists[_improve(data, finalists, _FINE).argmax()].astype(float))


def aahc(peaks: Floats, most: int) -> dict[int, Floats]:
    """Return the maps for each number of classes up to ``most``. Nothing in it is random.

    Each peak starts as a cluster. The weakest cluster is dissolved again and again, and each of
    its peaks joins the cluster that it fits best. As in pycrostates, a cluster's strength is the
    sum of its peaks' absolute projections onto its map.
    """
    data = peaks[:: ceil(len(peaks) / _MOST_AAHC_PEAKS)]
    data = data - data.mean(axis=1, keepdims=True)
    maps, strengths = normalise(data), np.linalg.norm(data, axis=1)
    members, levels = [[peak] for peak in range(len(data))], {}
    for count in range(len(data) - 1, 0, -1):
        weakest = int(strengths[: count + 1].argmin())
        orphans = np.array(members[weakest])
        maps[weakest], strengths[weakest] = maps[count], strengths[count]
        members[weakest] = members[count]
        homes = np.abs(data[orphans] @ maps[:count].T).argmax(axis=1)
        for home in np.unique(homes):
            members[home] += orphans[homes == home].tolist()
            maps[home] = principal_map(own := data[members[home]])
            strengths[home] = np.abs(own @ maps[home]).sum()
        if count <= most:
            levels[count] = maps[:count].copy()
    return levels


def principal_map(fields: Floats) -> Floats:
    """Return the map that explains most of these zero-mean fields, whatever their polarity."""
    if len(fields) > fields.shape[1]:
        return np.linalg.eigh(fields.T @ fields).eigenvectors[:, -1]
    return normalise(np.linalg.eigh(fields @ fields.T).eigenvectors[:, -1] @ fields)


def explained_variance(peaks: Floats, maps: Floats) -> float:
    """Return the GEV of these peaks when each is given its best map."""
    activations = peaks @ (maps - maps.mean(axis=1, keepdims=True)).T
    return float((activations**2).max(axis=1).sum() / _power(peaks))


def _power(peaks: Floats) -> float:
    """Return the sum of squares around each peak's mean, without a copy of them all."""
    parts = np.array_split(peaks, ceil(len(peaks) / _CACHED_PEAKS))
    return float(sum(part.var(axis=1, dtype=float).sum() for part in parts) * peaks.shape[1])


def _improve(data: Floats, restarts: Floats, tolerance: float) -> Floats:
    """Assign and update in turn, in place, and return the variance that each restart explains.

    An update is one step of power iteration towards each cluster's first eigenvector. The restarts
    take each step together, so that the peaks are fetched from memory only once for all of them.
    """
    explained, going = np.zeros(len(restarts)), np.arange(len(restarts))
    for _ in range(_MOST_STEPS):
        maps = restarts[going]
        sums, now = np.zeros_like(maps), np.zeros(len(maps))
        for first in range(0, len(data), _CACHED_PEAKS):
            part = data[first : first + _CACHED_PEAKS]
            _gather(part, part @ maps.mT, sums, now)
        norms = np.linalg.norm(sums.astype(float), axis=2, keepdims=True).astype(np.float32)
        restarts[going] = np.divide(sums, norms, out=maps, where=norms > 0)  # or it won no peak
        gains, explained[going] = now - explained[going], now
        going = going[gains > tolerance * now]
        set_share(1 - len(going) / len(restarts))
        if not len(going):
            break
    return explained


@kernel
def _gather(data: Floats, activations: Floats, sums: Floats, explained: Floats) -> None:
    """Add each peak to the sum of its best map, weighted by its signed activation."""
    for restart in range(len(sums)):
        for peak in range(len(data)):
            best, strongest = 0, abs(activations[restart, peak, 0])
            for label in range(1, sums.shape[1]):
                strength = abs(activations[restart, peak, label])
                best = label if strength > strongest else best
                strongest = max(strength, strongest)
            weight = activations[restart, peak, best]
            explained[restart] += weight * weight
            for channel in range(data.shape[1]):
                sums[restart, best, channel] += weight * data[peak, channel]


def cross_validation(gev: float, count: int, channels: int) -> float:
    """Return Pascual-Marqui's criterion as a share of the variance; the lowest is best.

    It is NaN once the maps have used up the channels' degrees of freedom.
    """
    freedom = channels - 1
    return (1 - gev) * (freedom / (freedom - count)) ** 2 if count < freedom else float("nan")


def krzanowski_lai(gevs: Sequence[float] | Floats, count: int, channels: float) -> float:
    """Return Krzanowski and Lai's criterion; the highest is best.

    ``gevs`` are those of ``count`` − 1, ``count`` and ``count`` + 1 maps. The criterion is the
    fall in dispersion that the last map brought ÷ the fall that the next one brings.
    """
    dispersion = (1 - np.asarray(gevs)) * np.arange(count - 1, count + 2) ** (2 / channels)
    last, following = -np.diff(dispersion)
    return float(max(last, 0) / max(abs(following), 1e-9))
