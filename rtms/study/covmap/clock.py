"""Where the other recording's samples fall in the run's time."""

import logging
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.errors import RtmsError
from rtms.base.source import Marker, marks_bad, marks_seam
from rtms.base.text import some_of
from rtms.files.recording import Recording
from rtms.runs.run import Run

logger = logging.getLogger(__name__)

_JITTER_S, _DRIFT = 0.05, 1e-3


class Clock(NamedTuple):
    """At these ``times`` of the recording, the run's clock is ahead by these ``offsets``."""

    times: Floats
    offsets: Floats

    @classmethod
    def fixed(cls, offset: float) -> "Clock":
        return cls(np.zeros(1), np.array([offset]))

    def in_run(self, times: Floats) -> Floats:
        return times + np.interp(times, self.times, self.offsets)


def is_break(marker: Marker) -> bool:
    """Whether a marker says that the signal is bad or discontinuous there."""
    return marks_bad(marker.name) or marks_seam(marker.name)


def align(run: Run, recording: Recording, offset: float | None, marker: str | None) -> Clock:
    """Take the offset, the named marker, or shared markers that agree; else a common start."""
    if offset is not None:
        return Clock.fixed(offset)
    marks = run.events[run.events["kind"] == "marker"]
    ours = _by_name(map(Marker, marks["onset"], marks["trial_type"]))
    theirs = _by_name(recording.markers)
    shared = {name: _pair(ours[name], theirs[name]) for name in ours if name in theirs}
    if marker is None:  # many devices mark their own first sample, which tells nothing
        shared = {name: shared[name] for name in shared if ours[name][-1] or theirs[name][-1]}
        marker = _agreed(shared)
    if marker is None:
        logger.info("The two recordings are taken to start together.")
        return Clock.fixed(0.0)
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
        if not is_break(marker):
            times.setdefault(marker.name, []).append(marker.time)
    return times


def _pair(ours: list[float], theirs: list[float]) -> Clock | None:
    """Pair the markers in order; several of them follow the drift between two amplifiers."""
    if len(ours) != len(theirs):
        return None
    clock = Clock(np.array(theirs), np.subtract(ours, theirs))
    return clock if _is_steady(clock) else None


def _is_steady(clock: Clock) -> bool:
    steps = np.abs(np.diff(clock.offsets))
    return bool(np.all(steps <= _JITTER_S + _DRIFT * np.abs(np.diff(clock.times))))


def _agreed(shared: dict[str, Clock | None]) -> str | None:
    clocks = {name: clock for name, clock in shared.items() if clock is not None}
    if clocks and _is_steady(Clock(*np.hstack(list(clocks.values())))):
        return max(clocks, key=lambda name: len(clocks[name].times))
    if shared:
        logger.warning("The shared markers do not agree on an offset. Give --marker or --offset.")
    return None
