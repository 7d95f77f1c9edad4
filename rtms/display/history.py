"""Keeping a run's history small, so that a night draws as fast as a minute."""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from rtms.base.arrays import Floats, Ints
from rtms.base.metrics import STAGES
from rtms.base.update import Event
from rtms.display.snapshot import FREQUENT_EVENTS, History

MOST_POINTS = 800
MOST_EVENTS = 200


def condense(
    length: float, time: Floats, columns: Mapping[str, Floats], events: Iterable[Event]
) -> History:
    """Pool neighbouring rows: stages by their mode, other metrics by their mean."""
    if len(time) > MOST_POINTS:
        bins = np.minimum(time / time[-1] * MOST_POINTS, MOST_POINTS - 1).astype(int)
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        time = np.maximum.reduceat(time, starts)
        columns = {
            name: (_modes if name == "sleep_stage" else _means)(values, starts)
            for name, values in columns.items()
        }
    return History(length, time, columns, _thin(events, length))


def _means(values: Floats, starts: Ints) -> Floats:
    known = np.isfinite(values)
    counts = np.add.reduceat(known, starts, dtype=float)
    sums = np.add.reduceat(np.where(known, values, 0), starts)
    return sums / np.where(counts > 0, counts, np.nan)


def _modes(stages: Floats, starts: Ints) -> Floats:
    votes = np.add.reduceat(stages[:, None] == np.arange(len(STAGES)), starts, dtype=int)
    return np.where(votes.any(axis=1), votes.argmax(axis=1), np.nan)


def _thin(events: Iterable[Event], length: float) -> list[Event]:
    """Of events too close to tell apart, keep an alert, or else the one with the rarest name."""
    shown = sorted(event for event in events if event.kind not in FREQUENT_EVENTS)
    if len(shown) <= MOST_EVENTS:
        return shown
    counts = Counter(event.trial_type for event in shown)
    kept: dict[int, Event] = {}
    for event in sorted(shown, key=lambda each: (each.kind != "alert", counts[each.trial_type])):
        place = min(max(event.onset / max(length, 1) * MOST_EVENTS, 0), MOST_EVENTS - 1)
        kept.setdefault(int(place), event)
    return sorted(kept.values())
