"""Keeps the source's markers until the EEG reaches them."""

import heapq
import math
from collections.abc import Iterable

from rtms.base.errors import RtmsError
from rtms.base.source import Marker
from rtms.stages.timeline import Timeline

_LEAD_S = 1.0


class MarkerQueue:
    """A marker is timed by the stamps around it, so a drifting amplifier does not move it."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._waiting: list[Marker] = []

    def add(self, markers: Iterable[tuple[float, str] | tuple[float, str, float]]) -> None:
        for marker in markers:
            heapq.heappush(self._waiting, _checked(marker))

    def due(self, everything: bool = False) -> list[Marker]:
        """Take the markers that the EEG has nearly reached, timed in seconds of EEG."""
        due = []
        while self._waiting:
            time = self._timeline.time_of(self._waiting[0].time)
            if time > self._timeline.seconds + _LEAD_S and not everything:
                break
            due.append(heapq.heappop(self._waiting)._replace(time=round(time, 6)))
        return due


def _checked(marker: tuple[float, str] | tuple[float, str, float]) -> Marker:
    try:
        time, name, duration = Marker(*marker)
        if math.isfinite(time):
            return Marker(
                float(time), str(name), float(duration) if 0 < duration < math.inf else 0.0
            )
    except (TypeError, ValueError):
        pass
    raise RtmsError(f"{marker!r} is not a marker. Give (time, name) or (time, name, duration).")
