"""Sets of time: sorted rows of start and stop, in seconds of EEG, that do not overlap."""

import numpy as np
from numpy.typing import ArrayLike

from rtms.core.arrays import Floats, Ints, Records
from rtms.core.limits import RATE
from rtms.core.update import UNLABELLED

Spans = Floats

_PIECE_S = 30.0


def union(spans: ArrayLike) -> Spans:
    """Join spans that overlap or touch, and drop the empty ones."""
    rows = np.asarray(spans, dtype=float).reshape(-1, 2).round(6)
    rows = rows[rows[:, 1] > rows[:, 0]]
    starts, stops = np.sort(rows, axis=0).T
    apart = starts[1:] > stops[:-1]
    return np.column_stack([[*starts[:1], *starts[1:][apart]], [*stops[:-1][apart], *stops[-1:]]])


def complement(spans: Spans) -> Spans:
    return union(np.concatenate([[-np.inf], spans.ravel(), [np.inf]]))


def overlap(first: Spans, second: Spans) -> Spans:
    return complement(union(np.vstack([complement(first), complement(second)])))


def seconds_in(spans: Spans) -> float:
    return float(np.sum(spans[:, 1] - spans[:, 0]))


def rows_of(spans: Spans) -> list[slice]:
    return [slice(*pair) for pair in np.ceil(spans * RATE - 1e-6).astype(int).tolist()]


def joined(samples: Records, spans: Spans) -> tuple[Ints, Ints]:
    """Return the spans' labels and GFP peaks end to end, with an unlabelled sample after each."""

    def field(name: str, edge: int) -> Ints:
        parts = [part for rows in rows_of(spans) for part in (samples[name][rows], [edge])]
        return np.concatenate([[edge], *parts], dtype=np.int16, casting="unsafe")

    return field("label", UNLABELLED), field("peak", False)


def excerpt(samples: Records, spans: Spans, seconds: float) -> Spans:
    """Take about this much labelled time, in pieces of 30 s that are spread evenly over it all."""
    pieces = np.array(
        [
            (at, min(at + _PIECE_S, stop))
            for start, stop in spans
            for at in np.arange(start, stop, _PIECE_S)
        ]
    ).reshape(-1, 2)
    labelled = np.array([np.sum(samples["label"][rows] >= 0) / RATE for rows in rows_of(pieces)])
    pieces = pieces[labelled > 0]
    if labelled.sum() > seconds:
        count = int(np.ceil(len(pieces) * seconds / labelled.sum()))
        pieces = pieces[((np.arange(count) + 0.5) * len(pieces) / count).astype(int)]
    return union(pieces)
