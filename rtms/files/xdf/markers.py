"""What the samples of a marker stream say."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from rtms.base.source import Marker
from rtms.files.xdf.description import MARKER_TYPES, StreamHeader


def is_markers(header: StreamHeader) -> bool:
    """Tell a marker stream. A monitor's own events describe an earlier analysis, not the EEG."""
    is_typed = any(word in header.type.lower() for word in MARKER_TYPES)
    return (is_typed or header.format == "string") and not header.is_ours


def to_markers(header: StreamHeader, rows: Iterable[tuple[float, list[Any]]]) -> Iterator[Marker]:
    """Turn stamped rows of text or codes into markers."""
    return (_texts if header.format == "string" else _codes)(header, rows)


def _texts(header: StreamHeader, rows: Iterable[tuple[float, list[str]]]) -> Iterator[Marker]:
    has_duration = [channel.name for channel in header.channels[1:]] == ["duration"]
    for time, row in rows:
        duration = _seconds(row.pop()) if has_duration else 0.0
        if name := " ".join(filter(None, row)):
            yield Marker(time, name, duration)


def _codes(header: StreamHeader, rows: Iterable[tuple[float, list[float]]]) -> Iterator[Marker]:
    """A stream with a rate holds each code for many samples, so there only changes count."""
    labels = [channel.name or str(index) for index, channel in enumerate(header.channels, 1)]
    zero_is_a_code = header.width == 1 and not header.rate
    before = [0.0] * header.width
    for time, row in rows:
        for label, code, held in zip(labels, row, before, strict=True):
            if not math.isfinite(code) or (code == held and not zero_is_a_code):
                continue
            if header.type == "annotations":  # mne-lsl: a channel for each name, holding durations
                yield Marker(time, label, _seconds(code))
            elif code or zero_is_a_code:
                yield Marker(time, f"{label} {code:.10g}" if header.width > 1 else f"{code:.10g}")
        before = row if header.rate else before


def _seconds(value: str | float) -> float:
    try:
        seconds = float(value)
    except ValueError:
        return 0.0
    return seconds if 0 < seconds < math.inf else 0.0
