"""What a stream is to a monitor, as far as its name, type and shape tell."""

import sys

import pylsl

from rtms.base import limits
from rtms.files.xdf.description import MARKER_TYPES, VAGUE_TYPES

OUTLET_ID = "rtms-monitor:"
"""How the ``source_id`` of each of a monitor's outlets starts."""
PLAYER_ID = "rtms-player:"

_EEG_TYPES = ("eeg", "exg")


def is_outlet(stream: pylsl.StreamInfo) -> bool:
    """Say whether it comes from a monitor."""
    return stream.source_id().startswith(OUTLET_ID)


def is_markers(stream: pylsl.StreamInfo) -> bool:
    is_typed = any(kind in _type(stream) for kind in MARKER_TYPES)
    return (is_typed or stream.channel_format() == pylsl.cf_string) and not is_outlet(stream)


def eeg_among(streams: list[pylsl.StreamInfo], wanted: str | None) -> list[pylsl.StreamInfo]:
    """Return the likeliest EEG streams, or the likeliest of the wanted name or ``source_id``."""
    streams = [stream for stream in streams if not is_outlet(stream)]
    if wanted is not None:
        streams = [stream for stream in streams if wanted in (stream.name(), stream.source_id())]
    typed = [stream for stream in streams if _type(stream) in _EEG_TYPES]
    vague = [each for each in streams if _type(each) in VAGUE_TYPES and not shape_fault(each)]
    return typed or vague or (streams if wanted is not None else [])


def format_fault(stream: pylsl.StreamInfo) -> str | None:
    """Say why its samples cannot be pulled here, if so: pylsl raises only at the first pull."""
    if stream.channel_format() == pylsl.cf_int64 and sys.platform == "win32":
        return "is int64, which pylsl cannot read on Windows. Let its sender use another format."
    return None


def shape_fault(stream: pylsl.StreamInfo, rate: float | None = None) -> str | None:
    """Say why no choice of channels could make it fit for analysis, before any is allocated."""
    count, rate = stream.channel_count(), stream.nominal_srate() or rate
    if stream.channel_format() == pylsl.cf_string:
        return "carries text, not EEG. Choose another with --stream NAME."
    if not limits.MIN_CHANNELS <= count <= limits.MAX_CHANNELS:
        return (
            f"has {count} channels, and rtms takes {limits.MIN_CHANNELS} to "
            f"{limits.MAX_CHANNELS}. Choose another with --stream NAME."
        )
    if not rate:
        return "states no sampling rate. Give it with --rate HZ."
    if not limits.MIN_SOURCE_RATE <= rate <= limits.MAX_SOURCE_RATE:
        return (
            f"runs at {rate:g} Hz, and rtms takes {limits.MIN_SOURCE_RATE:g} to "
            f"{limits.MAX_SOURCE_RATE:g} Hz. Change the amplifier's rate."
        )
    return format_fault(stream)


def _type(stream: pylsl.StreamInfo) -> str:
    return stream.type().strip().casefold()
