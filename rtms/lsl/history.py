"""A run so far, thinned to a fixed size for displays that join late."""

from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

from rtms.base.arrays import Records
from rtms.base.update import Event

_TRENDS = ("valid", "entropy_rate", "vigilance", "sleep_stage", "sleep_depth", "feedback")
_MOST_POINTS = 600
_MOST_EVENTS = 200
_RECENT_EVENTS = 20
_LONGEST_TEXT = 200


class History:
    """Keeps every n-th metric row, and doubles n whenever that makes too many."""

    def __init__(self, metrics: Sequence[str]) -> None:
        self.recent: deque[list[Any]] = deque(maxlen=_RECENT_EVENTS)
        self._curves: dict[str, list[float]] = {
            name: [] for name in ("time", *_TRENDS) if name == "time" or name in metrics
        }
        self._events: list[list[Any]] = []
        self._stride = 1
        self._seen = 0

    def add(self, rows: Records, events: Sequence[Event]) -> None:
        kept = rows[-self._seen % self._stride :: self._stride]
        self._seen += len(rows)
        for name, curve in self._curves.items():
            curve += [round(value, 4) for value in kept[name].tolist()]
        while len(self._curves["time"]) > _MOST_POINTS:
            self._stride *= 2
            self._curves = {name: curve[::2] for name, curve in self._curves.items()}
        for onset, duration, trial_type, kind, _ in events:
            self._add_event([onset, duration, trial_type[:_LONGEST_TEXT], kind])

    def to_dict(self) -> dict[str, Any]:
        return self._curves | {"events": self._events}

    def _add_event(self, event: list[Any]) -> None:
        """Make room at the cost of the commonest kind, so that volumes do not crowd out a gap."""
        self.recent.append(event)
        self._events.append(event)
        if len(self._events) > _MOST_EVENTS:
            ((commonest, _),) = Counter(each[3] for each in self._events).most_common(1)
            places = [place for place, each in enumerate(self._events) if each[3] == commonest]
            for place in reversed(places[1::2]):
                del self._events[place]
