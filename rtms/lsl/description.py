"""A stream's description in the XDF convention, read and written."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pylsl
from pylsl.info import XMLElement

from rtms.base.source import Channel
from rtms.base.text import printable
from rtms.files.xdf.description import StreamHeader, parse_header

_NOT_XML = re.compile("&#(?!0?9;|10;|13;)[0-3]?[0-9];|[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_TAG = re.compile(r"(?:(?<=<)|(?<=</))[^?/>][^/>]*?(?= ?/?>)")
"""liblsl lets any character into a description's text and tags, although XML does not."""


@dataclass(frozen=True)
class Description:
    """What an EEG stream says about itself."""

    name: str
    rate: float
    channels: tuple[Channel, ...]
    speed: float = 1.0
    """Seconds of EEG a second. This and the rest are declared only by our own player."""
    markers: str = ""
    """The name of the stream that carries its markers, on the same clock."""
    simulated: bool = False

    def continues(self, earlier: "Description") -> bool:
        """Say whether the analysis of the earlier stream can go on with this one."""
        return (self.rate, self.channels) == (earlier.rate, earlier.channels)


def read_description(info: pylsl.StreamInfo, rate: float | None = None) -> Description:
    """Read a full stream info. `rate` serves a stream that states none."""
    ours = info.desc().child("rtms")
    return Description(
        name=info.name(),
        rate=info.nominal_srate() or rate or 0.0,
        channels=read_header(info).channels,
        speed=float(ours.child_value("speed") or 1),
        markers=ours.child_value("markers"),
        simulated=ours.child_value("simulated") == "true",
    )


def read_header(info: pylsl.StreamInfo) -> StreamHeader:
    """Parse a full stream info as an XDF file's header, so that a stream reads like its file."""
    xml = _NOT_XML.sub("\ufffd", info.as_xml())
    return parse_header(_TAG.sub(lambda tag: re.sub(r"^\d|\W", "_", tag[0], flags=re.A), xml))


def describe(
    info: pylsl.StreamInfo, channels: Sequence[Channel], ours: Mapping[str, str]
) -> pylsl.StreamInfo:
    """Add the channels, and our own facts under ``rtms``, to a new stream's description."""
    parent = info.desc().append_child("channels")
    for channel in channels:
        node = parent.append_child("channel")
        _fill(node, {"label": channel.name, "type": channel.type, "unit": channel.unit})
        if channel.position:
            axes = {axis: repr(float(at)) for axis, at in zip("XYZ", channel.position, strict=True)}
            _fill(node.append_child("location"), axes)
    _fill(info.desc().append_child("rtms"), ours)
    return info


def _fill(node: XMLElement, values: Mapping[str, str]) -> None:
    for name, value in values.items():
        if value:
            node.append_child_value(name, printable(value))
