"""Seconds, and a sampling rate, from a column of times."""

import logging
import re

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.limits import MIN_SOURCE_RATE

logger = logging.getLogger(__name__)

_COMMON_RATES = (100, 125, 128, 160, 200, 220, 250, 256, 300, 400, 500, 512, 600, 1000, 1024)
_HIGH_RATES = (1200, 2000, 2048, 2400, 2500, 4000, 4096, 4800, 5000, 8000, 8192, 10000, 16000)
_OFF_NOMINAL = 0.01
"""How far an amplifier may run from its nominal rate; 250 and 256 Hz are 2.4 % apart."""
_STATED_SCALES = (
    (re.compile(r"(?<![a-z])(ms|msec|millis\w*)(?![a-z])"), 1e-3),
    (re.compile(r"(?<![a-z])([uµ]s|micros\w*)(?![a-z])"), 1e-6),
    (re.compile(r"(?<![a-z])(s|secs?|seconds)(?![a-z])"), 1.0),
)
_SPAN = 1000
_DAY_S = 86_400


def unix_scale(stamp: float) -> float | None:
    """Return the seconds in a unit, if this could be Unix time from 2001 to 2096."""
    return next((scale for scale in (1, 1e-3, 1e-6, 1e-9) if 1e9 <= stamp * scale < 4e9), None)


def past_midnight(seconds: Floats) -> Floats:
    """Let times of day go on counting through the night."""
    return np.unwrap(seconds, period=_DAY_S)


def fill(times: Floats) -> Floats | None:
    """Interpolate the missing times, or return None if the column does not tell the time."""
    known = np.flatnonzero(np.isfinite(times))
    if len(known) < 2 or np.ptp(times[known]) == 0:
        return None
    if len(known) == len(times):
        return times
    index = np.arange(len(times))
    step = (times[known[-1]] - times[known[0]]) / (known[-1] - known[0])
    beyond = index - index.clip(known[0], known[-1])
    return np.interp(index, known, times[known]) + beyond * step


def mean_step(times: Floats) -> float:
    """Return the time from one sample to the next, whatever the rounding, bursts and gaps.

    The median of single steps will not do: at 256 Hz, stamps rounded to 1 ms give 250 Hz.
    """
    span = min(max(len(times) // 3, 1), _SPAN)
    rough = np.median(times[span:] - times[:-span]) / span
    # Comparing only the first samples of bursts keeps the bursts' length out of it.
    firsts = np.flatnonzero(np.diff(times) > 0.9 * rough) + 1
    if len(firsts) < 2:
        return float(rough)
    apart = max(len(firsts) * span // len(times), 1)
    early, late = firsts[:-apart], firsts[apart:]
    return float(np.median((times[late] - times[early]) / (late - early)))


def seconds_in(heading: str, first: float, step: float, rate: float | None) -> float | None:
    """Return the seconds in a unit of the time column, or None if that cannot be told."""
    if scale := unix_scale(first):
        return scale
    for spelling, scale in _STATED_SCALES:
        if spelling.search(heading.lower()):
            return scale
    if rate:
        return next((scale for scale in (1, 1e-3, 1e-6) if 0.5 < step * scale * rate < 2), None)
    if step <= 1.01 / MIN_SOURCE_RATE:
        return 1.0
    # A step of 1 may be a count of samples or of seconds, just as well as 1000 Hz.
    if step != 1 and nominal_rate(1000 / step) in (*_COMMON_RATES, 2000, 2048):
        logger.warning("The times are taken as milliseconds. If they are not, give --rate.")
        return 1e-3
    return None


def nominal_rate(measured: float) -> float:
    """Return the usual rate that an amplifier running at this one was set to, if there is one."""
    nearest = min(_COMMON_RATES + _HIGH_RATES, key=lambda rate: abs(measured / rate - 1))
    return (
        float(nearest) if abs(measured / nearest - 1) < _OFF_NOMINAL else float(f"{measured:.6g}")
    )
