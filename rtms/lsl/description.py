"""A stream's description in the XDF convention, read and written."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pylsl
from pylsl.info import XMLElement

from rtms.base.source import Channel
from rtms.base.text import printable

_LOCATIONS = (("location", ("X", "Y", "Z")), ("loc", ("R0x", "R0y", "R0z")))
"""Where the XDF convention and mne-lsl put an electrode's position."""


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
    speed = _number(ours.child_value("speed"))
    return Description(
        name=info.name(),
        rate=info.nominal_srate() or rate or 0.0,
        channels=read_channels(info),
        speed=speed if speed > 0 else 1.0,
        markers=ours.child_value("markers"),
        simulated=ours.child_value("simulated") == "true",
    )


def read_channels(info: pylsl.StreamInfo) -> tuple[Channel, ...]:
    """Return a channel for each column. A list of another length is no description of them."""
    channels = tuple(map(_read_channel, _children(info.desc().child("channels"), "channel")))
    count = info.channel_count()
    return channels if len(channels) == count else (Channel(""),) * count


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


def _children(parent: XMLElement, name: str) -> Iterator[XMLElement]:
    node = parent.child(name)
    while not node.empty():
        yield node
        node = node.next_sibling(name)


def _read_channel(node: XMLElement) -> Channel:
    name = node.child_value("label") or node.child_value("name")
    kind, unit = node.child_value("type"), node.child_value("unit")
    gain = _number(node.child_value("conversion"))
    if unit == "counts" and gain > 0:  # as EGI's amplifiers send them
        return Channel(name, kind, "microvolts", _position(node), gain)
    return Channel(name, kind, unit, _position(node))


def _position(node: XMLElement) -> tuple[float, float, float] | None:
    for parent, axes in _LOCATIONS:
        x, y, z = (_number(node.child(parent).child_value(axis)) for axis in axes)
        if math.hypot(x, y, z) > 0:
            return x, y, z
    return None


def _number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan
