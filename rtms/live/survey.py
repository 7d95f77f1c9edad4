"""The streams that are visible, and what a monitor would make of each."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pylsl

from rtms.core.errors import RtmsError
from rtms.core.settings import Settings
from rtms.live.discovery import UNREACHABLE, is_markers, is_outlet, shape_fault
from rtms.live.inlet import EegInlet
from rtms.montage.layout import choose_channels


class StreamReport(NamedTuple):
    name: str
    type: str
    channels: int
    rate: float
    host: str
    source_id: str
    analysable: bool
    verdict: str
    used: tuple[str, ...] = ()
    """The standard names of the channels that would be analysed."""
    measured_rate: float = math.nan
    lost_percent: float = math.nan
    unit: str = ""
    triggers: dict[str, list[str]] | None = None
    """The codes that each trigger channel gave."""
    heard: str = ""
    """These five are what listening has found. What could not be told is NaN or empty."""


def survey(
    streams: list[pylsl.StreamInfo], settings: Settings, listen_s: float = 0.0
) -> list[StreamReport]:
    """Ask each stream for its channels, and listen to those that could be EEG for a while."""
    with ThreadPoolExecutor(16) as threads:
        reports = threads.map(lambda stream: _examine(stream, settings, listen_s), streams)
        return sorted(reports, key=lambda report: report[:8])


def _examine(stream: pylsl.StreamInfo, settings: Settings, listen_s: float) -> StreamReport:
    shape = stream.channel_count(), stream.nominal_srate()
    facts = stream.name(), stream.type(), *shape, stream.hostname(), stream.source_id()
    if is_outlet(stream):
        return StreamReport(*facts, False, "A monitor's output.")
    if is_markers(stream):
        return StreamReport(*facts, False, "Markers, which a monitor stores with its run.")
    if fault := shape_fault(stream, settings.rate):
        return StreamReport(*facts, False, f"It {fault}")
    try:
        inlet = EegInlet(stream, settings.rate)
        verdict, used = _usable_channels(inlet, settings)
        heard = {}
        if listen_s and not inlet.description.waits:  # listening would start a waiting replay
            from rtms.live.listening import listen

            heard = listen(inlet, listen_s, settings)
    except UNREACHABLE:
        verdict, used, heard = "It does not answer. Check the firewall of its computer.", (), {}
    return StreamReport(*facts, bool(used), verdict, used, **heard)


def _usable_channels(inlet: EegInlet, settings: Settings) -> tuple[str, tuple[str, ...]]:
    try:
        layout = choose_channels(inlet.description.channels, settings)
    except RtmsError as error:
        return str(error), ()
    verdict = " ".join([f"{len(layout.names)} scalp channels.", *layout.notes])
    return verdict, layout.names
