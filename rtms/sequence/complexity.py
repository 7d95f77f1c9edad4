"""Lempel-Ziv complexity, sample entropy, and detrended fluctuation analysis (Peng et al., 1994)."""

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from rtms.core.arrays import Bools, Floats, Ints, stretches
from rtms.core.jit import kernel, summing_kernel
from rtms.core.options import Number
from rtms.core.progress import progress
from rtms.sequence.labels import as_count, as_labels, as_signal, classes_in, count_words, epochs

_FEWEST_WINDOWS = 4
_FEWEST_SCALES = 4
_FEW_TEMPLATES = 1000
_LINK, _DEPTH = -2, -1
_PIECE = 2**15  # of a walk, which then stays in the processor's cache


def lempel_ziv(labels: ArrayLike, epoch: int | None = None) -> float:
    """Return the complexity of Lempel and Ziv (1976), as phrases × log₂ n ÷ n.

    Parameters
    ----------
    labels : array of int, shape (n,)
    epoch : int, optional
        Parse whole epochs of this many labels, in place of whole stretches. The measure depends on
        the length, so give one to compare sequences that are cut differently.

    Returns
    -------
    float
        Bits per label; over long stretches it tends to the entropy rate.
    """
    labels = as_labels(labels)
    spans, classes = epochs(stretches(labels >= 0), epoch), classes_in(labels)
    spans = spans[spans[:, 1] - spans[:, 0] > 1]
    if not len(spans):
        return np.nan
    lengths = spans[:, 1] - spans[:, 0]
    phrases = np.empty(len(spans), np.int64)
    nodes = np.empty((2 * lengths.max(), classes + 2), np.int32)
    _count_phrases(labels, spans, nodes, phrases)
    return float(phrases @ np.log2(lengths) / lengths.sum())


def sample_entropy(labels: ArrayLike, length: int = 2) -> float:
    """Return −ln of the chance that two equal words of this length stay equal for another label.

    Parameters
    ----------
    labels : array of int, shape (n,)
    length : int
        The number of labels in a word.

    Returns
    -------
    float
        In nats; NaN if no two words stay equal.
    """
    words = count_words(as_labels(labels), as_count(length, "length", high=61) + 1)
    return _log_ratio(*(float(n @ (n - 1.0)) for n in (words.totals(slice(-1)), words.counts)))


@progress("Matching templates")
def signal_sample_entropy(
    signal: ArrayLike, length: int = 2, tolerance: float = 0.2, epoch: int | None = None
) -> float:
    """Return the sample entropy of a real-valued signal, after Richman and Moorman (2000).

    Parameters
    ----------
    signal : array, shape (n,)
        NaN marks a gap.
    length : int
        Samples in a template.
    tolerance : float
        Templates match within this many standard deviations of the signal.
    epoch : int, optional
        Match templates only within whole epochs of this many samples, each by its own standard
        deviation, and pool the counts. The time then grows only linearly with the signal.

    Returns
    -------
    float
        In nats; NaN if no templates match.
    """
    signal, length = as_signal(signal), as_count(length, "length", high=100)
    tolerance = Number(0, 100, "R").read(tolerance, "tolerance")
    spans = epochs(stretches(np.isfinite(signal)), epoch)
    parts = [signal[start:stop] for start, stop in spans if stop - start > length]
    matches = np.zeros(2)
    for pool in [[part] for part in parts] if epoch or not parts else [parts]:
        if (radius := tolerance * np.concatenate(pool).std()) > 0:
            matches += [
                _matches(_templates(pool, length, length + more), radius) for more in (0, 1)
            ]
    return _log_ratio(*matches)


def _templates(parts: list[Floats], length: int, rows: int) -> Floats:
    """Return one column for each template that has a next sample, sorted by the first row."""
    points = np.hstack([sliding_window_view(part, len(part) - length)[:rows] for part in parts])
    return points.take(points[0].argsort(), 1)


def _matches(points: Floats, radius: float) -> int:
    """Count the ordered pairs of columns that are within the radius in every row.

    Those ``others`` that match all of ``some`` in the last row no longer need that row, and only
    the undecided ones meet each half of ``some``. The time is that of a range tree (Bentley, 1980).
    """
    count, waiting = -points.shape[1], [(points, points, 1)]
    del points  # so that it is freed once it is split
    while waiting:
        some, others, weight = waiting.pop()
        if len(some) == 1 or min(some.shape[1], others.shape[1]) <= _FEW_TEMPLATES:
            count += weight * _sweep(some, others, radius)
            continue
        low, high, last = some[-1].min(), some[-1].max(), others[-1]
        is_low = (some[-1] <= (low + high) / 2) & (some[-1] < high)
        if some is others:  # the pairs across the halves need counting in only one order
            if high - low <= radius:
                waiting.append((rest := some[:-1], rest, weight))
            else:
                lower, upper = some.compress(is_low, 1), some.compress(~is_low, 1)
                waiting += [(lower, lower, 1), (upper, upper, 1), (lower, upper, 2)]
            continue
        is_match = (last - low <= radius) & (high - last <= radius)
        undecided = others.compress((low - last <= radius) & (last - high <= radius) & ~is_match, 1)
        if undecided.size:
            waiting += [(some.compress(half, 1), undecided, weight) for half in (is_low, ~is_low)]
        waiting.append((some[:-1], others[:-1].compress(is_match, 1), weight))
    return count


@kernel
def _sweep(some: Floats, others: Floats, radius: float) -> int:
    """Do as `_matches`, with a window that slides along the first row."""
    count = first = stop = 0
    is_match = np.empty(others.shape[1], np.int64)
    for index in range(some.shape[1]):
        while stop < others.shape[1] and others[0, stop] - some[0, index] <= radius:
            stop += 1
        while first < stop and some[0, index] - others[0, first] > radius:
            first += 1
        found = stop - first
        for row in range(1, len(some)):
            value, found = some[row, index], 0
            for other in range(np.uint64(first), np.uint64(stop)):
                is_match[other] = (is_match[other] | (row == 1)) & (
                    abs(others[row, other] - value) <= radius
                )
                found += is_match[other]
        count += found
    return count


def _log_ratio(shorter: float, longer: float) -> float:
    return float(np.log(shorter / longer)) if longer else np.nan


@kernel
def _count_phrases(labels: Ints, spans: Ints, nodes: Ints, phrases: Ints) -> None:
    """Parse in linear time: a suffix automaton of the past says if the phrase has occurred.

    A node has an edge for each class, its link and its depth. Node 0, the root, means "no edge".
    """
    for row in range(len(spans)):
        last, size, count, state, matched = 0, 1, 0, 0, 0
        for column in range(nodes.shape[1]):
            nodes[0, column] = 0
        for index in range(spans[row, 0], spans[row, 1]):
            label, count = labels[index], count + (matched == 0)
            state = nodes[state, label]
            matched = matched + 1 if state else 0
            # Blumer's construction adds the label.
            node, last, size = last, size, size + 1
            for column in range(nodes.shape[1]):
                nodes[last, column] = 0
            nodes[last, _DEPTH] = nodes[node, _DEPTH] + 1
            while not nodes[node, label]:
                nodes[node, label], node = last, nodes[node, _LINK]
            target = nodes[node, label]
            if target == last:
                continue
            nodes[last, _LINK] = target
            if nodes[target, _DEPTH] > nodes[node, _DEPTH] + 1:
                for column in range(nodes.shape[1]):
                    nodes[size, column] = nodes[target, column]
                nodes[size, _DEPTH] = nodes[node, _DEPTH] + 1
                nodes[target, _LINK] = nodes[last, _LINK] = size
                if state == target and matched <= nodes[size, _DEPTH]:
                    state = size
                while nodes[node, label] == target:
                    nodes[node, label], node = size, nodes[node, _LINK]
                size += 1
        phrases[row] = count


def dfa(labels: ArrayLike, scales: Iterable[int] | None = None) -> float:
    """Return the scaling exponent of the random walks that the labels drive.

    A walk steps up in half of the classes and down in the rest. The squared fluctuation is averaged
    over all such splits, which comes to summing it over the classes one at a time.

    Parameters
    ----------
    labels : array of int, shape (n,)
    scales : list of int, optional
        Window lengths; by default 16 from 50 to 2500, which is 0.2 to 10 s in clock mode. One that
        fits fewer than four times is left out.

    Returns
    -------
    float
        0.5 without memory, towards 1 with long-range correlation; NaN with under four scales.
    """
    labels = as_labels(labels)
    signals = ((labels == label).view(np.int8) for label in range(classes_in(labels)))
    return _exponent(signals, labels >= 0, _scales(scales, 50, 2500))


def signal_dfa(signal: ArrayLike, scales: Iterable[int] | None = None) -> float:
    """Return the scaling exponent of a real-valued signal, in which NaN marks a gap.

    Parameters
    ----------
    signal : array, shape (n,)
    scales : list of int, optional
        Window lengths in samples, as in `dfa`; by default 16 from 10 to 750.

    Returns
    -------
    float
        White noise gives 0.5, pink noise 1 and a random walk 1.5.
    """
    signal = as_signal(signal)
    return _exponent([signal], np.isfinite(signal), _scales(scales, 10, 750))


def _scales(given: Iterable[int] | None, shortest: int, longest: int) -> list[int]:
    scales = np.geomspace(shortest, longest, 16).round() if given is None else given
    return sorted({as_count(scale, "A scale", low=3) for scale in scales})


def _exponent(signals: Iterable[Floats | Ints], known: Bools, given: list[int]) -> float:
    spans = stretches(known)
    windows = {scale: np.sum((spans[:, 1] - spans[:, 0]) // scale) for scale in given}
    scales = np.array([scale for scale in given if windows[scale] >= _FEWEST_WINDOWS])
    if len(scales) < _FEWEST_SCALES:
        return np.nan
    residuals, walk = np.zeros(len(scales)), np.empty(_PIECE + scales[-1])
    for signal in signals:
        _add_residuals(signal, spans, scales, walk, residuals)
    variances = residuals / [scale * windows[scale] for scale in scales]
    if not np.all(variances > 0):
        return np.nan
    return float(np.polyfit(np.log(scales), np.log(variances) / 2, 1)[0])


@summing_kernel
def _add_residuals(
    signal: Floats | Ints, spans: Ints, scales: Ints, walk: Floats, residuals: Floats
) -> None:
    """Add up the squared distances of the signal's running sum from each window's line."""
    for row in range(len(spans)):
        start, stop = spans[row, 0], spans[row, 1]
        for first in range(start, stop, _PIECE):
            length, height = min(stop - first, len(walk)), 0.0
            for index in range(length):
                height += signal[first + index] - signal[first]  # an offset only tilts the line
                walk[index] = height
            for which in range(len(scales)):
                scale = scales[which]
                middle, spread = (scale - 1) / 2, scale * (scale**2 - 1.0) / 12
                for at in range((start - first) % scale, min(_PIECE, length - scale + 1), scale):
                    total = moment = squares = 0.0
                    base, tilt = walk[at], walk[at + 1] - walk[at]  # small sums round less
                    for index in range(scale):
                        height = walk[np.uint64(at + index)] - base - tilt * index
                        total += height
                        moment += height * (index - middle)
                        squares += height * height
                    residuals[which] += squares - total * total / scale - moment * moment / spread
