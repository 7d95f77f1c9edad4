"""The volumes of one scan, as far as they are known."""

import math
from dataclasses import dataclass
from typing import NamedTuple

OFF_BEAT = 0.1
"""The share of a period by which a volume may seem early or late."""


class Gradients(NamedTuple):
    """What the gradient tracker knows of its scan, in seconds."""

    onset: float
    alive: float
    period: float | None
    is_verified: bool
    is_over: bool


@dataclass
class Series:
    """A grid of volumes through the ``anchor``, which is the onset of volume ``number``."""

    start: float
    anchor: float
    period: float
    is_marked: bool
    has_gradients: bool = False
    is_measured: bool = False
    number: int = 1
    known: int = 1
    """Volumes that are known to exist; the next two count those that have been given out."""
    told: int = 0
    ticked: int = 0

    def onset_of(self, number: int) -> float:
        return self.anchor + (number - self.number) * self.period

    def follow(self, gradients: Gradients) -> None:
        """Count a volume once its gradients are under way, whether it is marked or not."""
        self.has_gradients, self.is_measured = True, gradients.period is not None
        self.period = gradients.period or self.period
        if not self.is_marked:
            self.anchor = gradients.onset
        self._count(math.ceil((gradients.alive - self.anchor) / self.period - OFF_BEAT))

    def cut(self, time: float) -> None:
        """Leave out a volume that is unfinished at this time, unless it has a marker."""
        known = self.known
        self._count(math.floor((time - self.anchor) / self.period + OFF_BEAT))
        self.known = min(known, self.known)

    def _count(self, since_anchor: int) -> None:
        self.known = self.number - 1 + max(since_anchor, int(self.is_marked))
