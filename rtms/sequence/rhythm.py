"""Whether the labels oscillate: the autoinformation, against that of Markov surrogates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rtms.core.arrays import Floats, Ints
from rtms.core.errors import RtmsError
from rtms.core.jit import kernel
from rtms.core.progress import progress, tracked
from rtms.core.update import UNLABELLED
from rtms.pipeline.measure.autoinformation import LAGS, information, peak_of
from rtms.sequence.labels import as_count, as_labels, classes_in
from rtms.sequence.markov import markov_surrogates

_GROUP_SURROGATES = 10
_LAG_GROUP = 64  # lags are counted in multiples of this, which fill whole vector registers
_SEGMENTS_PER_BYTE = 63  # each adds between −2 and 2


@dataclass(frozen=True, eq=False)
class Autoinformation:
    """The information that a label gives about a later one.

    Attributes
    ----------
    curve : array, shape (lags,)
        Bits at lags 1, 2, …; NaN where no stretch is that long.
    surrogates : array, shape (surrogates, lags)
        The same for each Markov surrogate.
    first_peak : float
        The lag of the first peak that stands clear of noise, by the rule of ``aif_peak``, or NaN.
    """

    curve: Floats
    surrogates: Floats
    first_peak: float

    @property
    def lags(self) -> Ints:
        """The lag of each value, in elements of the sequence."""
        return np.arange(1, len(self.curve) + 1)

    @property
    def band(self) -> Floats:
        """The low and the high edge, shape (2, lags), of 95 % of the surrogates at each lag."""
        if not len(self.surrogates):
            return np.full((2, len(self.curve)), np.nan)
        return np.percentile(self.surrogates, [2.5, 97.5], axis=0)


@progress("Surrogates")
def autoinformation(
    labels: ArrayLike, lags: int = LAGS, *, surrogates: int = 500, seed: int = 0
) -> Autoinformation:
    """Compute I(X_t; X_t+τ) for the labels and for first-order Markov chains fitted to them.

    Parameters
    ----------
    labels : array of int, shape (n,)
    lags : int
        The longest lag; 250 samples are 1000 ms.
    surrogates : int
        0 gives the curve alone.
    seed : int

    Returns
    -------
    Autoinformation
    """
    labels, lags = as_labels(labels), as_count(lags, "lags", high=100_000)
    classes, surrogates = classes_in(labels), as_count(surrogates, "surrogates", low=0)
    chains = tracked(markov_surrogates(labels, surrogates, seed=seed), surrogates)
    curves = np.array([information(count_pairs(each, classes, lags)) for each in chains])
    pairs = count_pairs(labels, classes, lags)
    return Autoinformation(information(pairs), curves.reshape(-1, lags), peak_of(pairs))


def peak_test(
    results: Autoinformation | Sequence[Autoinformation], lags: ArrayLike, half_width: int = 2
) -> float:
    """Test that more of the curve's area lies around these lags than in the surrogates.

    Parameters
    ----------
    results : Autoinformation, or a list of them
        One sequence is ranked among its own surrogates. A group is compared with ten surrogates of
        each member by the Mann-Whitney U test, after Wiemers et al.
    lags : array of int
        Where peaks are expected, such as the first two extrema of the EEG's autocorrelation.
        Lags that were read off the curve itself make the test meaningless.
    half_width : int
        How far to each side of a lag the area is taken.

    Returns
    -------
    float
        The one-sided p-value; NaN if no lag is given or the labels do not reach one.
    """
    group = [results] if isinstance(results, Autoinformation) else list(results)
    if not group or not all(len(result.surrogates) for result in group):
        raise RtmsError("The peak test needs surrogates. Call autoinformation with surrogates=500.")
    areas = [_areas(result, np.atleast_1d(lags), half_width) for result in group]
    if any(np.isnan(each[0]) for each in areas):
        return np.nan
    if len(areas) == 1:
        return float(np.mean(areas[0] >= areas[0][0]))
    from scipy.stats import mannwhitneyu

    null = np.concatenate([each[1 : _GROUP_SURROGATES + 1] for each in areas])
    return float(mannwhitneyu([each[0] for each in areas], null, alternative="greater").pvalue)


def _areas(result: Autoinformation, lags: Ints, half_width: int) -> Floats:
    """Return the share of the area near the lags: the sequence's, then each surrogate's."""
    near = np.any(np.abs(result.lags[:, None] - lags) <= half_width, axis=1)
    curves = np.vstack([result.curve, result.surrogates])
    totals = np.nansum(curves, axis=1)
    return curves[:, near].sum(axis=1) / np.where((totals > 0) & near.any(), totals, np.nan)


def count_pairs(labels: Ints, classes: int, lags: int) -> Floats:
    """Count pairs as later class × earlier class × lag from 1, within labelled stretches.

    As a function of the lag, such a count is a straight line that bends only where the lag equals
    the distance between two edges of segments. Edges are far fewer than labels, so the bends are
    counted, and then summed up twice.
    """
    padded = np.concatenate([[UNLABELLED], labels, [UNLABELLED]], dtype=np.int16)
    edges, reach = np.flatnonzero(padded[1:] != padded[:-1]), lags + -lags % _LAG_GROUP
    steps = np.zeros((reach + len(padded)) * classes, np.int8)
    recent = np.zeros((classes, reach * classes), np.int8)
    bends, sizes = np.zeros((classes, (reach + 1) * classes), np.int64), np.zeros(classes)
    _count_bends(padded, edges, steps, recent, bends, sizes)
    bends[:, :-classes] += recent
    by_lag = bends.reshape(classes, -1, classes).swapaxes(1, 2)[..., : -lags - 1 : -1].copy()
    return np.diag(sizes)[..., None] + by_lag.cumsum(axis=2).cumsum(axis=2)


@kernel
def _count_bends(
    padded: Ints, edges: Ints, steps: Ints, recent: Ints, bends: Ints, sizes: Floats
) -> None:
    """Fill in each class's size and bends. A row of bends is falling lag × earlier class.

    ``steps`` is time × class, with 1 where a class begins and −1 where it ends, so that an edge
    meets all earlier ones in one slice. The slices are summed as bytes, which vectorise best.
    """
    (classes, width), segments = recent.shape, len(edges) - 1
    for segment in range(segments):
        start, stop = edges[segment], edges[segment + 1]
        before, label = padded[start], padded[stop]
        if label >= 0:
            steps[width + start * classes + label], steps[width + stop * classes + label] = 1, -1
            sizes[label] += stop - start
            bends[label, width + label] -= 1  # the first step, from a lag of 0 to 1
            bends[label, width + max(before, 0)] += before >= 0
    added = np.zeros(classes, np.int64)
    for segment in range(segments):
        label = padded[edges[segment + 1]]
        first, last = np.uint64(edges[segment] * classes), np.uint64(edges[segment + 1] * classes)
        if label < 0:  # no pair spans this, so what came before is forgotten
            for place in range(np.uint64(width)):
                steps[last + place] = 0
            continue
        for place in range(np.uint64(width)):
            recent[label, place] += steps[last + place] - steps[first + place]
        added[label] += 1
        if added[label] == _SEGMENTS_PER_BYTE:
            added[label] = 0
            for column in range(width):
                bends[label, column] += recent[label, column]
                recent[label, column] = 0
