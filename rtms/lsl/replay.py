"""A recording, as a player sends it."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtms.base.errors import RtmsError
from rtms.base.source import Marker
from rtms.base.units import microvolts_in
from rtms.files.recording import Recording
from rtms.lsl.description import Description
from rtms.lsl.player import Passage

_PLAUSIBLE_UV = (0.1, 50_000.0)


def in_microvolts(recording: Recording) -> Recording:
    """Put every channel that declares a voltage in µV.

    A recording whose amplitude belies its unit is left as it is, so that a monitor can infer the
    true unit as `analyze` does.
    """
    if not recording.length:
        raise RtmsError(f'"{recording.name}" holds no samples. Check that it was saved whole.')
    factors = [microvolts_in(channel.unit) for channel in recording.channels]
    channels = tuple(
        channel._replace(unit="microvolts", gain=channel.gain * factor) if factor else channel
        for channel, factor in zip(recording.channels, factors, strict=True)
    )
    start = next(recording.pieces()).samples[: round(2 * recording.rate)].astype(float)
    spreads = [
        abs(channel.gain) * np.ptp(column) / 4
        for channel, column, factor in zip(channels, start.T, factors, strict=True)
        if factor and np.isfinite(column).all() and np.ptp(column)
    ]
    if spreads and not _PLAUSIBLE_UV[0] < np.median(spreads) < _PLAUSIBLE_UV[1]:
        return recording
    return replace(recording, channels=channels)


def describe_recording(recording: Recording, name: str, speed: float) -> Description:
    channels = tuple(channel._replace(gain=1.0) for channel in recording.channels)
    return Description(name, recording.rate, channels, speed, markers=f"{name}-markers")


def passages_of(recording: Recording, loop: bool = False) -> Iterator[Passage]:
    """Read the recording once, or over and over with a ``boundary`` marker at each seam."""
    origin, seam = 0.0, list[Marker]()
    while True:
        for samples, times, markers in _once(recording):
            moved = [marker._replace(time=marker.time + origin) for marker in markers]
            yield Passage(samples, times + origin, seam + moved)
            seam, end = [], origin + float(times[-1])
        if not loop:
            return
        origin = end + 1 / recording.rate
        seam = [Marker(origin, "boundary")]


def _once(recording: Recording) -> Iterator[Passage]:
    gains = np.array([float(channel.gain) for channel in recording.channels])
    waiting, sent = deque(recording.markers), 0
    for samples, stamps in recording.pieces():
        first, sent = sent, sent + len(samples)
        if sent == first:
            continue
        times = np.arange(first, sent) / recording.rate if stamps is None else stamps
        markers = []
        while waiting and (waiting[0].time <= times[-1] or sent >= recording.length):
            markers.append(waiting.popleft())
        yield Passage(np.multiply(samples, gains, order="C"), times, markers)
