"""Compares the rate that a source declares with its stamps, in the same way for files and live."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.limits import MAX_SOURCE_RATE, MIN_SOURCE_RATE
from rtms.io.recording import Piece, Recording
from rtms.io.text_table import nominal_rate

logger = logging.getLogger(__name__)

_LOOKS_S = (1, 2, 4, 8, 16, 32)
_LONGEST_DOUBT_S = 16
_CLEARLY = 0.01
_STEADY = 0.003
_LEAST_SHARE = 0.7  # if less than this share of the samples comes, it is no longer taken for losses
_PARTS = 4


class RateCheck:
    """Looks at the stamps of the first seconds a few times, always after the same sample counts.

    Attributes
    ----------
    measured : float or None
        The rate of the stamps, once it is clearly not the expected one.
    is_doubtful : bool
        Whether the samples should still wait for a verdict.
    """

    def __init__(self, expected: float) -> None:
        self.measured: float | None = None
        self.is_doubtful = True
        self._expected = expected
        self._looks = list(_LOOKS_S)
        self._counts = {seconds: round(seconds * expected) for seconds in _LOOKS_S}
        self._stamps: list[float] = []

    @property
    def is_done(self) -> bool:
        return not self._looks

    def add(self, stamps: Floats) -> None:
        if not self._looks:
            return
        self._stamps += stamps.tolist()
        while self._looks and len(self._stamps) >= (count := self._counts[self._looks[0]]):
            self._look(np.array(self._stamps[:count]), self._looks.pop(0))
        if not self._looks:
            self._stamps = []

    def _look(self, stamps: Floats, seconds: float) -> None:
        rate, error = measure_rate(stamps)
        # A look must be precise, since it decides the rate of the whole run.
        allowed = 0.0 if seconds < 4 else _CLEARLY / 3 if seconds < _LONGEST_DOUBT_S else _CLEARLY
        if error <= allowed and self._differs(rate, error):
            self.measured, self._looks = nominal_rate(rate), []
        looks_wrong = rate / self._expected < _LEAST_SHARE or rate * _LEAST_SHARE > self._expected
        self.is_doubtful &= looks_wrong and not self.is_done and seconds < _LONGEST_DOUBT_S

    def _differs(self, rate: float, error: float) -> bool:
        """Among rough stamps, a lower rate may as well be losses, unless it is very steady."""
        ratio, nominal = rate / self._expected, nominal_rate(rate)
        if (
            abs(ratio - 1) < _CLEARLY + 3 * error
            or not MIN_SOURCE_RATE <= nominal <= MAX_SOURCE_RATE
        ):
            return False
        is_usual = nominal.is_integer() and abs(nominal / rate - 1) < _STEADY
        return not _LEAST_SHARE < ratio < 1 or error == 0 or (error < _STEADY and is_usual)


@np.errstate(over="ignore")  # a wild stamp makes the error infinite
def measure_rate(stamps: Floats) -> tuple[float, float]:
    """Return the samples in a second of the stamps, and the relative error; 0 for even stamps.

    Even stamps show their period through any losses. Of rough ones only the ends of chunks count,
    because liblsl spaces the stamps within a chunk by the declared rate.
    """
    steps = np.diff(stamps)
    if len(steps) < 8 * _PARTS or not (overall := steps.mean()) > 0:
        return math.nan, math.inf
    period = float(np.median(steps))
    if period > _LEAST_SHARE * overall:
        periods = steps / period
        if (np.abs(periods - np.rint(periods).clip(1)) < 0.02).all():
            return 1 / period, 0.0
    ends = np.flatnonzero(np.abs(steps - period) > 0.1 * overall)
    ends = ends if len(ends) > 2 * _PARTS else np.arange(len(stamps))
    early, late = ends[: -(len(ends) // _PARTS)], ends[len(ends) // _PARTS :]
    periods = (stamps[late] - stamps[early]) / (late - early)
    if not (period := float(np.median(periods))) > 0:
        return math.nan, math.inf
    return 1 / period, max(float(periods.std()) / period / math.sqrt(_PARTS), 1e-9)


def describe_mismatch(declared: float, measured: float, given: float | None) -> str:
    """Say which rate is used, when the stamps contradict the declared or the given one."""
    if given:
        return (
            f"By its stamps the source runs at {measured:g} Hz, but it is analysed at {given:g} Hz "
            "as --rate says. Check --rate."
        )
    return (
        f"The source declares {declared:g} Hz, but by its stamps it runs at {measured:g} Hz, so "
        f"that rate is used. If the stamps are wrong, give --rate {declared:g}."
    )


def at_true_rate(recording: Recording, given: float | None) -> Recording:
    """Give a recording the user's rate, or else that of its stamps if they clearly differ."""
    check, has_stamps = RateCheck(recording.rate), False
    for piece in recording.pieces():
        if has_stamps := piece.stamps is not None:
            check.add(piece.stamps)
        if check.is_done or not has_stamps:
            break
    stamped = check.measured or recording.rate
    rate = given or stamped
    is_stretched = abs(rate / stamped - 1) > (_CLEARLY if has_stamps else 0)
    if is_stretched and not has_stamps:
        logger.info('"%s" states %g Hz, and is read at %g Hz.', recording.name, stamped, rate)
    elif is_stretched or (check.measured and not given):
        note = describe_mismatch(recording.rate, stamped, given)
        recording = replace(recording, notes=(*recording.notes, note))
    if not is_stretched:
        return replace(recording, rate=rate)
    factor = stamped / rate
    markers = (
        m._replace(time=m.time * factor, duration=m.duration * factor) for m in recording.markers
    )
    pieces = partial(_stretched, recording, factor)
    return replace(recording, rate=rate, markers=tuple(markers), pieces=pieces)


def _stretched(recording: Recording, factor: float) -> Iterator[Piece]:
    for samples, stamps in recording.pieces():
        yield Piece(samples, None if stamps is None else stamps * factor)
