"""From a source's stamps to this computer's LSL clock."""

import math

from pylsl import local_clock

FOREIGN_S = 30.0
"""Stamps that are further than this from the present are not on the LSL clock."""
_SAME_CLOCK_S = 0.001
_SLEW_S = 0.0005
_STEP_BACK_S = 0.1


class Clock:
    """Splits the offset to a source in two, so that the engine never sees it being corrected.

    `shift` is fixed for a connection and added to stamps on their way into the engine. `drift` is
    how the offset has changed since, and is added on their way out.
    """

    def __init__(self) -> None:
        self.shift = 0.0
        self.drift = 0.0
        self.newest = 0.0
        """The last stamp that went into the engine."""
        self.is_foreign = False
        self.tells_age = False
        """Whether a stamp says how old its sample is."""

    def connect(self, offset: float | None, stamp: float, arrival: float, speed: float) -> None:
        """Start on a connection whose first chunk ends with `stamp`."""
        self.is_foreign = offset is None or (
            speed == 1 and abs(arrival - stamp - offset) > FOREIGN_S
        )
        self.tells_age = speed == 1 and not self.is_foreign
        if offset is None or self.is_foreign:
            self.shift = arrival - stamp - self.drift
        else:
            self.shift = _snap(offset) - self.drift
        self.newest = stamp + self.shift if math.isfinite(stamp) else arrival - self.drift

    def advance(self, stamp: float) -> None:
        if stamp < self.newest - _STEP_BACK_S:
            self.tells_age = False
        if math.isfinite(stamp):
            self.newest = stamp

    def follow(self, offset: float | None) -> None:
        """Take a new measurement in steps too small to put outgoing stamps out of order."""
        if offset is not None and not self.is_foreign:
            error = _snap(offset) - self.shift - self.drift
            self.drift += min(max(error, -_SLEW_S), _SLEW_S)

    def place(self, stamp: float, offset: float | None) -> float | None:
        """Bring another stream's stamp onto the engine's clock, or return None if it is foreign."""
        now = self.now()
        measured = [] if offset is None else [stamp + _snap(offset) - self.drift]
        for placed in (*measured, stamp + self.shift):
            if min(abs(placed - now), abs(placed - self.newest)) <= FOREIGN_S:
                return placed
        return None

    def now(self) -> float:
        """Return the present on the engine's clock."""
        return local_clock() - self.drift


def _snap(offset: float) -> float:
    """On one computer the offset is zero, and its measurement is only noise."""
    return 0.0 if abs(offset) < _SAME_CLOCK_S else offset
