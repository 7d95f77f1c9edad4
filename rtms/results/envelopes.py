"""Aligns another recording with a run, and computes its band envelopes and discharges.

The recording is read in blocks, so it need not fit in memory.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.signal import butter, filtfilt, hilbert, sosfiltfilt

from rtms.core.arrays import Bools, Floats, Ints, stretches
from rtms.core.errors import RtmsError
from rtms.core.limits import RATE
from rtms.core.source import Marker, marks_bad, marks_seam
from rtms.core.text import some_of
from rtms.io.recording import Recording, trigger_markers
from rtms.io.run import Run

logger = logging.getLogger(__name__)

_JITTER_S, _DRIFT = 0.05, 1e-3

_SETTLING_S = 1.5
"""Left out on each side of a gap or a fault, where the filters ring."""

_MARGIN_S = 4.0  # beyond a block's rows; more than a discharge reaches
_GAP_S = 0.08
_FLAT_S = 0.25

BANDS = {
    "theta": (4.0, 8.0),
    "alpha": (9.0, 12.0),
    "beta": (13.0, 30.0),
    "low_gamma": (30.0, 70.0),
    "high_gamma": (70.0, 150.0),
}
_DISCHARGE_BAND = (25.0, 80.0)
LEAST_DISCHARGE_RATE = 100.0

_ONSET_Z, _DISCHARGE_S, _AROUND_S = 3.0, (0.02, 0.1), 2.5
_CHANNELS_AT_ONCE = 16  # limits the memory that double precision takes
_butter = cache(butter)


class TimeAlignment(NamedTuple):
    """At these ``times`` of the recording, the run's clock is ahead by these ``offsets``."""

    times: Floats
    offsets: Floats

    @classmethod
    def fixed(cls, offset: float) -> "TimeAlignment":
        return cls(np.zeros(1), np.array([offset]))

    def in_run(self, times: Floats) -> Floats:
        return times + np.interp(times, self.times, self.offsets)


def _is_break(marker: Marker) -> bool:
    """Whether a marker says that the signal is bad or discontinuous there."""
    return marks_bad(marker.name) or marks_seam(marker.name)


def align(
    run: Run, recording: Recording, offset: float | None, marker: str | None
) -> TimeAlignment:
    """Align by the offset, the named marker or shared markers, or else assume a common start."""
    if offset is not None:
        return TimeAlignment.fixed(offset)
    marks = run.events[run.events["kind"] == "marker"]
    ours = _by_name(map(Marker, marks["onset"], marks["trial_type"]))
    theirs = _by_name([*recording.markers, *trigger_markers(recording)])
    shared = {name: _pair(ours[name], theirs[name]) for name in ours if name in theirs}
    if marker is None:  # many devices mark their own first sample, which tells nothing
        shared = {name: shared[name] for name in shared if ours[name][-1] or theirs[name][-1]}
        marker = _best_shared_marker(shared)
    if marker is None:
        logger.info("The two recordings are taken to start together.")
        return TimeAlignment.fixed(0.0)
    if marker not in shared:
        raise RtmsError(
            f'The marker "{marker}" is not in both recordings. Give --offset S, or one of those '
            f"that they share: {some_of(shared) or 'none'}."
        )
    if (clock := shared[marker]) is None:
        raise RtmsError(
            f'The markers "{marker}" do not pair up in number or spacing: the run has '
            f"{len(ours[marker])} and the file {len(theirs[marker])}. Give another, or --offset S."
        )
    logger.info(
        'By the marker "%s", the file starts at %.3f s of the run.', marker, clock.offsets[0]
    )
    return clock


def _by_name(markers: Iterable[Marker]) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {}
    for marker in markers:
        if not _is_break(marker):
            times.setdefault(marker.name, []).append(marker.time)
    return times


def _pair(ours: list[float], theirs: list[float]) -> TimeAlignment | None:
    """Pair the markers in order; several of them follow the drift between two amplifiers."""
    if len(ours) != len(theirs):
        return None
    clock = TimeAlignment(np.array(theirs), np.subtract(ours, theirs))
    return clock if _is_steady(clock) else None


def _is_steady(clock: TimeAlignment) -> bool:
    steps = np.abs(np.diff(clock.offsets))
    return bool(np.all(steps <= _JITTER_S + _DRIFT * np.abs(np.diff(clock.times))))


def _best_shared_marker(shared: dict[str, TimeAlignment | None]) -> str | None:
    clocks = {name: clock for name, clock in shared.items() if clock is not None}
    if clocks and _is_steady(TimeAlignment(*np.hstack(list(clocks.values())))):
        return max(clocks, key=lambda name: len(clocks[name].times))
    if shared:
        logger.warning("The shared markers do not agree on an offset. Give --marker or --offset.")
    return None


class AlignedBlock(NamedTuple):
    """The samples for some rows of the run, and a margin. Arrays here are channels × samples."""

    rows: slice
    rate: float
    times: Floats
    signals: Floats
    """With straight lines where values were missing."""
    dead: Bools
    """Where a channel is missing or flat, or close to such a stretch."""
    broken: Bools
    """Samples near a gap, an end or a bad marker."""

    @property
    def grid(self) -> Floats:
        return np.arange(self.rows.start, self.rows.stop) / RATE

    @property
    def own(self) -> Bools:
        """Which samples belong to this block's rows, and not to its margin."""
        return (self.times >= self.rows.start / RATE) & (self.times < self.rows.stop / RATE)

    def spoilt_rows(self, spoilt: Bools) -> Bools:
        """Return the rows that lie among spoilt samples, in a gap or beyond the ends."""
        return np.interp(self.grid, self.times, spoilt | self.broken, left=1, right=1) > 0


def _widen(flags: Bools, seconds: float, rate: float) -> Bools:
    return maximum_filter1d(flags, 2 * round(seconds * rate) + 1)


def read_blocks(
    recording: Recording, picks: Sequence[int], clock: TimeAlignment, edges: Ints
) -> Iterator[AlignedBlock]:
    """Yield a block between each two rows in ``edges``, where the recording has samples."""
    pieces, held = _pieces_with_times(recording, picks, clock), list[tuple[Floats, Floats]]()
    marks = [(m.time, m.time + m.duration) for m in recording.markers if _is_break(m)]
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
            yield _make_block(
                slice(start, stop), recording.rate, times[inside], signals[:, inside], bad
            )


def _pieces_with_times(
    recording: Recording, picks: Sequence[int], clock: TimeAlignment
) -> Iterator[tuple[Floats, Floats]]:
    count, latest = 0, -np.inf
    for samples, stamps in recording.pieces():
        if len(samples):
            own = (count + np.arange(len(samples))) / recording.rate if stamps is None else stamps
            times = np.maximum.accumulate(np.maximum(clock.in_run(own), latest))
            count, latest = count + len(samples), times[-1]
            yield times, np.ascontiguousarray(samples[:, picks].T, np.float32)


def _make_block(
    rows: slice, rate: float, times: Floats, signals: Floats, bad: Floats
) -> AlignedBlock:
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
    dead = _widen(missing | flat, _SETTLING_S, rate)
    return AlignedBlock(rows, rate, times, signals, dead, _widen(broken, _SETTLING_S, rate))


class ChannelStatistics(NamedTuple):
    """Each channel's share of usable samples, and its amplitude in the band of discharges."""

    live: Floats
    mean: Floats
    sd: Floats


def envelopes(block: AlignedBlock, band: tuple[float, float]) -> Floats:
    """Band-pass, rectify, low-pass at half the low edge, and take the log; channels × rows."""
    # Of first order, since any steeper low-pass overshoots below zero, where there is no log.
    smooth = _butter(1, band[0] / 2, fs=block.rate)
    smoothed = (filtfilt(*smooth, np.abs(x), padtype="even") for x in _band_passed(block, band))
    grid = block.grid
    values = np.array([np.interp(grid, block.times, x) for group in smoothed for x in group])
    return np.log(np.maximum(values, np.finfo(float).tiny))


def channel_statistics(blocks: Iterable[AlignedBlock], channels: int) -> ChannelStatistics:
    total, (count, sums, squares) = 0, np.zeros((3, channels))
    for block in blocks:
        counted = block.own & ~block.broken
        live = counted & ~block.dead
        total += int(counted.sum())
        count += live.sum(axis=1)
        for channel, amplitude in enumerate(_amplitudes(block)):
            sums[channel] += amplitude[live[channel]].sum()
            squares[channel] += np.square(amplitude[live[channel]]).sum()
    mean, power = np.array([sums, squares]) / np.maximum(count, 1)
    return ChannelStatistics(count / max(total, 1), mean, np.sqrt(np.maximum(power - mean**2, 0)))


def discharges(
    block: AlignedBlock, typical: ChannelStatistics, peak_z: float
) -> tuple[Bools, Floats]:
    """Return the samples within 2.5 s of a discharge, and the number that each channel has.

    As in the paper, the amplitude is over 3 SD for 20 to 100 ms. Noise does that somewhere in a
    large grid nearly all the time, so it must also reach ``peak_z``.
    """
    found, counts, own = np.zeros(len(block.times), bool), np.zeros(len(block.signals)), block.own
    for channel, amplitude in enumerate(_amplitudes(block)):
        z = (amplitude - typical.mean[channel]) / typical.sd[channel]
        z[block.dead[channel] | block.broken] = 0
        if not z.max() >= peak_z:  # also if it is NaN
            continue
        for start, stop in stretches(z > _ONSET_Z):
            peak = z[start:stop].max()
            seconds = np.sum(z[start:stop] > peak / 8) / block.rate  # without its tails
            if peak >= peak_z and _DISCHARGE_S[0] <= seconds <= _DISCHARGE_S[1]:
                found[start:stop] = True
                counts[channel] += own[start]
    return _widen(found, _AROUND_S, block.rate), counts


def _amplitudes(block: AlignedBlock) -> Iterable[Floats]:
    if block.rate >= LEAST_DISCHARGE_RATE:
        low, high = _DISCHARGE_BAND
        length = len(block.times)
        for passed in _band_passed(block, (low, min(high, 0.45 * block.rate))):
            yield from np.abs(hilbert(passed, next_fast_len(length))[:, :length])


def _band_passed(block: AlignedBlock, band: tuple[float, float]) -> Iterable[Floats]:
    sections = _butter(2, band, "bandpass", fs=block.rate, output="sos")
    for first in range(0, len(block.signals), _CHANNELS_AT_ONCE):
        yield sosfiltfilt(sections, block.signals[first : first + _CHANNELS_AT_ONCE].astype(float))
