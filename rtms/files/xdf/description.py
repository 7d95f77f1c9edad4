"""A stream's XML header, which is the same in a file and on the network."""

import math
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from defusedxml.ElementTree import fromstring

from rtms.base.source import Channel

MARKER_TYPES = ("marker", "event", "trigger", "annotation", "stim")
"""One of these is part of a marker stream's type."""
VAGUE_TYPES = ("", "data", "signal", "signals", "raw", "biosignal")
"""mne-lsl gives a mix of channel types no type, and Unicorn calls its EEG ``Data``."""

_LOCATIONS = (("location", ("X", "Y", "Z")), ("loc", ("R0x", "R0y", "R0z")))
"""Where the XDF convention and mne-lsl put an electrode's position."""


@dataclass(frozen=True)
class StreamHeader:
    """What a stream says about itself."""

    name: str
    type: str
    rate: float
    format: str
    width: int
    described: tuple[Channel, ...]
    is_ours: bool
    """Whether it is an outlet of an rtms monitor."""

    @property
    def channels(self) -> tuple[Channel, ...]:
        """A channel for each column. A list of another length is no description of them."""
        return self.described if len(self.described) == self.width else (Channel(""),) * self.width


def parse_header(xml: str) -> StreamHeader:
    """Parse an ``<info>`` document; raise ValueError or SyntaxError if it is not one."""
    info = fromstring(xml)
    # Neuroelectrics leaves out <channels>, or puts all its names in one <channel>.
    nodes = info.findall("desc/channels/channel") or info.findall("desc/channel")
    names = info.findall("desc/channel/name") if len(nodes) == 1 else []
    return StreamHeader(
        name=_text(info, "name"),
        type=_text(info, "type"),
        rate=max(0.0, _number(_text(info, "nominal_srate"))),
        format=_text(info, "channel_format"),
        width=int(_text(info, "channel_count")),
        described=tuple(
            (Channel(_text(name, ".")) for name in names) if names[1:] else map(_channel, nodes)
        ),
        is_ours=info.find("desc/rtms/run") is not None,
    )


def _channel(node: Element) -> Channel:
    name = _text(node, "label") or _text(node, "name")
    kind, unit = _text(node, "type"), _text(node, "unit")
    gain = _number(_text(node, "conversion"))
    if unit == "counts" and gain > 0:  # as EGI's amplifiers send them
        return Channel(name, kind, "microvolts", _position(node), gain)
    return Channel(name, kind, unit, _position(node))


def _position(node: Element) -> tuple[float, float, float] | None:
    for parent, axes in _LOCATIONS:
        x, y, z = (_number(_text(node, f"{parent}/{axis}")) for axis in axes)
        if math.hypot(x, y, z) > 0:
            return x, y, z
    return None


def _text(node: Element, path: str) -> str:
    return node.findtext(path, "").strip()


def _number(text: str) -> float:
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan
