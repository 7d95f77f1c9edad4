"""When metric rows fall due in the scanner: at the ends of volumes, and otherwise each TR."""

import math
from collections import deque

from rtms.stages.schedule import Tick, samples_before


class Ticks:
    """Queues ticks in order. Time that has been decided gets none later, however it is read."""

    def __init__(self, tr: float) -> None:
        self._tr = tr
        self._ends: deque[tuple[float, float]] = deque()
        self._queue: deque[Tick] = deque()
        self._last = Tick(0, 0.0)
        self._decided, self._stop = 0.0, 0

    def add(self, time: float, volume: float) -> None:
        """Note the end of a volume."""
        self._ends.append((time, volume))

    def decide(self, until: float, scan_start: float) -> None:
        """Queue the ticks up to ``until``. From ``scan_start`` on, only volumes give them."""
        while self._ends and self._ends[0][0] <= until:
            self._put(*self._ends.popleft())
        while not self._ends:
            after = max(self._last.time + self._tr / 2, self._decided)
            time = round((math.floor(after / self._tr + 1e-9) + 1) * self._tr, 9)
            if time > min(until, scan_start) + 1e-6:
                break
            self._put(time, math.nan)
            self._decided = time
        self._decided = max(until, self._decided)

    def due(self, stop: int) -> list[Tick]:
        ticks = []
        while self._queue and self._queue[0].end <= stop:
            if (tick := self._queue.popleft()).end > self._stop:
                ticks.append(tick)
        self._stop = max(stop, self._stop)
        return ticks

    def _put(self, time: float, volume: float) -> None:
        tick = Tick(samples_before(time := round(time, 6)), time, float(volume))
        if tick.end > self._last.end and time > self._decided - 1e-6:
            self._queue.append(tick)
            self._last = tick
