"""The offset from a stream's clock to ours, kept free of measurements that the network spoiled.

liblsl measures it every two seconds with probes that go to the stream and back. If they are held up
on one way, the result is wrong by half of their round trip. That can be 0.1 s or more on a network
that is busy, or has just come back.
"""

from contextlib import suppress
from ctypes import byref, c_double, c_int
from typing import NamedTuple

import pylsl

from rtms.live.wire import MISFIT, UNREACHABLE, c_function

_MOST_DRIFT = 1e-4  # between the quartz clocks of two computers


class Measurement(NamedTuple):
    offset: float
    error: float
    """How far from the truth it can be at most."""
    taken: float
    """When, on the stream's clock."""


class OffsetMeter:
    """Remembers the best of the measurements that it has seen, so read it every few seconds."""

    def __init__(self) -> None:
        self._best: Measurement | None = None
        self._newest: float | None = None

    def read(self, inlet: pylsl.StreamInlet, timeout: float = 0.0) -> float | None:
        """Return what brings the stream's stamps onto our clock, once that has been measured."""
        with suppress(*UNREACHABLE):
            if (offset := inlet.time_correction(timeout)) != self._newest:
                self._newest, new = offset, _with_error(offset, inlet)
                self._best = new if self._best is None else better_of(self._best, new)
        return None if self._best is None else self._best.offset


def better_of(earlier: Measurement, new: Measurement) -> Measurement:
    """Keep the earlier one while it is more exact in spite of drift, and the new one agrees."""
    error = earlier.error + _MOST_DRIFT * abs(new.taken - earlier.taken)
    agrees = abs(new.offset - earlier.offset) <= new.error + error  # not after a sleep or restart
    return earlier if agrees and error < new.error else new


def _with_error(offset: float, inlet: pylsl.StreamInlet) -> Measurement:
    """Only liblsl's C interface tells the round trip. Without it, each measurement is trusted."""
    with suppress(*MISFIT):
        call = c_function("lsl_time_correction_ex", inlet)
        call.restype = c_double
        taken, round_trip, fault = c_double(), c_double(), c_int()
        newest = call(inlet.obj, byref(taken), byref(round_trip), c_double(0), byref(fault))
        if not fault.value:
            return Measurement(newest, round_trip.value / 2, taken.value)
    return Measurement(offset, 0.0, 0.0)
