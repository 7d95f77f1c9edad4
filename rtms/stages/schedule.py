"""When metric rows and spectral epochs fall due."""

import math
from typing import NamedTuple, Protocol

from rtms.base.limits import RATE


class Tick(NamedTuple):
    end: int
    """The number of samples before it."""
    time: float
    volume: float = math.nan


class Clock(Protocol):
    def due(self, stop: int) -> list[Tick]:
        """Return the ticks up to ``stop`` samples that have not been returned yet."""


class Schedule:
    """Ticks on whole multiples of a step, which need not be a whole number of samples."""

    def __init__(self, step: float) -> None:
        self._step = step
        self._count = 0
        self._next = self._advance()

    def due(self, stop: int) -> list[Tick]:
        ticks = []
        while self._next.end <= stop:
            ticks.append(self._next)
            self._next = self._advance()
        return ticks

    def _advance(self) -> Tick:
        self._count += 1
        time = round(self._count * self._step, 9)
        return Tick(samples_before(time), time)


def samples_before(time: float) -> int:
    """Count the samples whose time is less than this, which is the row of the next one."""
    return math.ceil(time * RATE - 1e-6)
