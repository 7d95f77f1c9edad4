"""Label arrays: their checking, their stretches and segments, and the three modes of time."""

import numpy as np
from numpy.typing import ArrayLike

from rtms.core.arrays import Floats, Ints
from rtms.core.errors import RtmsError
from rtms.core.options import Choice, Number
from rtms.core.update import UNLABELLED

MODES = ("clock", "event", "peak")
_NO_LABEL = np.int16(UNLABELLED - 1)  # of the labels' type, since an int would widen them all
_MAX_CLASSES = 64


def in_mode(labels: ArrayLike, mode: str, peaks: ArrayLike | None = None) -> Ints:
    """Return the sequence in one of the time modes of Haydock et al. (2025).

    Parameters
    ----------
    labels : array of int, shape (n,)
        One label per sample.
    mode : {"clock", "event", "peak"}
        Keep one label per sample, per segment or per GFP peak.
    peaks : array of bool, shape (n,), optional
        Which samples are GFP peaks; needed in peak mode.

    Returns
    -------
    array of int
        Each unlabelled stretch is still there, as at least one -1.
    """
    labels, mode = as_labels(labels), Choice(*MODES).read(mode, "mode")
    if mode == "clock":
        return labels
    starts = np.diff(labels, prepend=_NO_LABEL) != 0
    if mode == "event":
        return labels[starts]
    if peaks is None or np.shape(peaks) != labels.shape:
        raise RtmsError('Peak mode needs a flag for each label. Give peaks=run.samples["peak"].')
    return labels[np.where(labels < 0, starts, np.asarray(peaks, dtype=bool))]


def durations(labels: ArrayLike) -> list[Ints]:
    """Return the length of each whole segment, in samples, for class 0, 1, ….

    A segment that touches an end or an unlabelled stretch is left out: its length is unknown.

    Parameters
    ----------
    labels : array of int, shape (n,)

    Returns
    -------
    list of array of int
        For each class, the lengths in samples.

    Examples
    --------
    >>> [lengths.tolist() for lengths in durations([0, 1, 1, 0, 0, 0, 1])]
    [[3], [2]]
    """
    labels = as_labels(labels)
    starts = np.flatnonzero(np.diff(labels, prepend=_NO_LABEL))
    owners, lengths = labels[starts], np.diff(starts)[1:]
    whole = (owners[:-2] >= 0) & (owners[2:] >= 0)
    return [lengths[whole & (owners[1:-1] == label)] for label in range(classes_in(labels))]


def as_labels(values: ArrayLike) -> Ints:
    """Return contiguous int16 labels with -1 for unlabelled, or refuse what is not labels."""
    array = np.asarray(values)
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise RtmsError('Labels are one row of class numbers, such as run.samples["label"].')
    array = np.ascontiguousarray(array)  # a field of the samples is slow to read more than once
    if array.dtype.kind == "f":
        array = np.where(np.isnan(array), UNLABELLED, array)
    has_fractions = array.dtype.kind == "f" and np.any(array != array.round())
    if has_fractions or np.any(array >= _MAX_CLASSES):
        raise RtmsError(
            f"Labels are whole numbers below {_MAX_CLASSES}. Number the classes from 0, "
            "and give -1 to what is unlabelled."
        )
    return np.maximum(array, np.int8(UNLABELLED)).astype(np.int16, copy=False)


def as_signal(values: ArrayLike) -> Floats:
    """Return one real-valued channel, or refuse anything else."""
    array = np.asarray(values)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise RtmsError("A signal is one row of numbers. Give one channel at a time.")
    return array.astype(float)


def as_count(value: int, name: str, low: int = 1, high: int = 10**9) -> int:
    """Return a whole number within its limits, or refuse it under this name."""
    return Number(low, high, "N", int).read(value, name)


def classes_in(labels: Ints) -> int:
    """Count the classes up to the highest label."""
    return int(labels.max(initial=0)) + 1


def epochs(spans: Ints, length: int | None) -> Ints:
    """Cut `stretches` into whole epochs of this length; with none, leave them as they are."""
    if length is None:
        return spans
    length = as_count(length, "epoch", low=2)
    counts = (spans[:, 1] - spans[:, 0]) // length
    places = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    starts = np.repeat(spans[:, 0], counts) + length * places
    return np.column_stack([starts, starts + length])
