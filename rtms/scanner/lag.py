"""Finds the lag at which the artefact repeats, to a small fraction of a sample."""

import math
from typing import NamedTuple

import numpy as np

from rtms.base.arrays import Floats, Ints
from rtms.scanner.history import Comb, History
from rtms.scanner.slew import slew_span

_PROBES = 4
_FINENESS = 8  # steps to a sample in the coarse search
_WORST_COARSE_MISFIT = 0.3
_MOST_CANDIDATES = 12
_APART_S = 0.005  # nearer minima are cycles of one readout, not other slices
_AS_GOOD = 2.0
_AS_GOOD_IF_WHOLE = 1.05


class Match(NamedTuple):
    lag: float
    misfit: float
    """The power of the difference ÷ that of the signal, both as slews."""


def find_lag(
    history: History, width: int, start: int, stop: int, expected: float, tolerance: float
) -> Match | None:
    """Find where rows ``start`` to ``stop`` came before, within ``tolerance`` of ``expected``.

    Slices resemble each other, so several lags may fit about equally well. Of those, the nearest
    to the expected one wins. Only the first ``width`` columns are looked at.
    """
    longest = math.ceil(expected + tolerance) + history.reach + 2
    shortest = math.floor(expected - tolerance) - history.reach - 2
    probes = _probes(history, width, start, stop)
    window = _slews(history, probes, start, stop)
    past = _slews(history, probes, start - longest, stop - shortest)
    whole = np.isfinite(window).all(axis=0) & np.isfinite(past).all(axis=0)
    window, past = window[:, whole].astype(float), np.ascontiguousarray(past[:, whole])
    if not window.any():
        return None
    offsets = _coarse_offsets(window, past, history.reach + 1, _APART_S * history.rate)
    fits = [_refine(window, past, offset, history.reach) for offset in offsets]
    least = min((misfit for _, misfit in fits), default=0.0)
    good = [Match(float(longest - at), misfit) for at, misfit in fits if misfit <= _AS_GOOD * least]
    return min(good, key=lambda match: abs(match.lag - expected), default=None)


def _probes(history: History, width: int, start: int, stop: int) -> Ints:
    """Choose a few channels with a strong artefact, but not the strongest, which may clip."""
    recent = history.take(max(start, stop - 4096), stop)[:, :width]
    strengths = np.square(np.diff(recent, axis=0), dtype=float).sum(axis=0)
    ranked = np.argsort(-strengths)[: np.count_nonzero(strengths > 0)]
    return ranked[len(ranked) // 4 :][:_PROBES]


def _slews(history: History, probes: Ints, start: int, stop: int) -> Floats:
    span = slew_span(history.rate)
    rows = history.take(start - span, stop, probes)
    return rows[span:] - rows[:-span]


def _coarse_offsets(window: Floats, past: Floats, margin: int, apart: float) -> list[float]:
    """Return the offsets in ``past`` at which the window fits best, by cross-correlation."""
    size = 1 << (len(past) - 1).bit_length()
    spectrum = np.fft.rfft(past, size, axis=0) * np.fft.rfft(window, size, axis=0).conj()
    last = len(past) - len(window)
    steps = np.arange(margin * _FINENESS, (last - margin) * _FINENESS)
    shared = _FINENESS * np.fft.irfft(spectrum.sum(axis=1), size * _FINENESS)[steps]
    running = np.append(0, np.square(past, dtype=float).sum(axis=1).cumsum())
    offsets, power = steps / _FINENESS, np.square(window).sum()
    powers = np.interp(offsets, np.arange(last + 1), running[len(window) :] - running[: last + 1])
    misfits = (power + powers - 2 * shared) / power
    found: list[float] = []
    while len(found) < _MOST_CANDIDATES and misfits.min() < _WORST_COARSE_MISFIT:
        found.append(offsets[misfits.argmin()])
        misfits[np.abs(offsets - found[-1]) < apart] = np.inf
    return found


def _refine(window: Floats, past: Floats, offset: float, reach: int) -> tuple[float, float]:
    """Improve an offset by Gauss–Newton steps, and return it with its misfit."""

    def error_at(offset: float) -> Floats:
        return (window - Comb.at(np.array([-offset]), reach).read(past, 0, len(window))).ravel()

    def misfit_at(offset: float) -> float:
        return float(np.square(error_at(offset)).sum() / np.square(window).sum())

    slope = (error_at(offset - 0.05) - error_at(offset + 0.05)) / 0.1
    for _ in range(3):
        offset += float(np.clip(error_at(offset) @ slope / (slope @ slope), -0.3, 0.3))
    misfit, whole = misfit_at(offset), misfit_at(round(offset))
    # Synchronised clocks give whole lags, which need no interpolation and cancel aliases too.
    return (round(offset), whole) if whole <= _AS_GOOD_IF_WHOLE * misfit else (offset, misfit)
