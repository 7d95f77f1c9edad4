"""The other recording, a block at a time and in the run's time, so that memory stays bounded."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from rtms.base.arrays import Bools, Floats, Ints
from rtms.base.limits import RATE
from rtms.files.recording import Recording
from rtms.study.covmap.clock import Clock, is_break

SETTLING_S = 1.5
"""Left out on each side of a gap or a fault, where the filters ring."""

_MARGIN_S = 4.0  # beyond a block's rows; more than a discharge reaches
_GAP_S = 0.08
_FLAT_S = 0.25


class Block(NamedTuple):
    """The samples for some rows of the run, and a margin. Arrays here are channels × samples."""

    rows: slice
    rate: float
    times: Floats
    signals: Floats
    """With straight lines where values were missing."""
    dead: Bools
    """Where a channel is missing or flat, or was so a moment away."""
    broken: Bools
    """Samples near a gap, an end or a bad marker."""

    @property
    def grid(self) -> Floats:
        return np.arange(self.rows.start, self.rows.stop) / RATE

    @property
    def own(self) -> Bools:
        """Tell the samples of this block's rows from its margin."""
        return (self.times >= self.rows.start / RATE) & (self.times < self.rows.stop / RATE)

    def spoilt_rows(self, spoilt: Bools) -> Bools:
        """Return the rows that lie among spoilt samples, in a gap or beyond the ends."""
        return np.interp(self.grid, self.times, spoilt | self.broken, left=1, right=1) > 0


def widen(flags: Bools, seconds: float, rate: float) -> Bools:
    return maximum_filter1d(flags, 2 * round(seconds * rate) + 1)


def read_blocks(
    recording: Recording, picks: Sequence[int], clock: Clock, edges: Ints
) -> Iterator[Block]:
    """Yield a block between each two rows in ``edges``, where the recording has samples."""
    pieces, held = _timed(recording, picks, clock), list[tuple[Floats, Floats]]()
    marks = [(m.time, m.time + m.duration) for m in recording.markers if is_break(m)]
    bad = clock.in_run(np.array(marks).reshape(-1, 2))
    for start, stop in pairwise(edges.tolist()):
        early, late = start / RATE - _MARGIN_S, stop / RATE + _MARGIN_S
        held = [piece for piece in held if piece[0][-1] >= early]
        while (not held or held[-1][0][-1] < late) and (piece := next(pieces, None)):
            held += [piece] if piece[0][-1] >= early else []
        if not held:
            return
        times, signals = (np.concatenate(parts, axis=-1) for parts in zip(*held, strict=True))
        inside = slice(*np.searchsorted(times, [early, late]))
        if inside.stop - inside.start > _MARGIN_S * recording.rate:
            yield _block(slice(start, stop), recording.rate, times[inside], signals[:, inside], bad)


def _timed(
    recording: Recording, picks: Sequence[int], clock: Clock
) -> Iterator[tuple[Floats, Floats]]:
    count, latest = 0, -np.inf
    for samples, stamps in recording.pieces():
        if len(samples):
            own = (count + np.arange(len(samples))) / recording.rate if stamps is None else stamps
            times = np.maximum.accumulate(np.maximum(clock.in_run(own), latest))
            count, latest = count + len(samples), times[-1]
            yield times, np.ascontiguousarray(samples[:, picks].T, np.float32)


def _block(rows: slice, rate: float, times: Floats, signals: Floats, bad: Floats) -> Block:
    missing = ~np.isfinite(signals)
    for signal, holes in zip(signals, missing, strict=True):
        if holes.all():
            signal[:] = 0
        elif holes.any():
            signal[holes] = np.interp(times[holes], times[~holes], signal[~holes])
    flat = minimum_filter1d(np.diff(signals, prepend=np.float32(0)) == 0, round(_FLAT_S * rate))
    broken = np.diff(times, prepend=-np.inf) > max(_GAP_S, 2 / rate)
    broken[-1] = True
    near = bad[(bad[:, 1] >= times[0]) & (bad[:, 0] <= times[-1])]
    for first, last in np.searchsorted(times, near):
        broken[first : last + 1] = True
    dead = widen(missing | flat, SETTLING_S, rate)
    return Block(rows, rate, times, signals, dead, widen(broken, SETTLING_S, rate))
