"""How a stream or a file describes itself."""

from typing import NamedTuple

_SEAMS = ("bad boundary", "edge boundary", "boundary", "new segment")


class Channel(NamedTuple):
    """One column of a source, as the source declares it. An empty string is "not declared"."""

    name: str
    type: str = ""
    unit: str = ""
    position: tuple[float, float, float] | None = None
    """In any unit of length; x is right, y the nose and z up, as far as the source is known."""
    gain: float = 1.0
    """Multiplies a stored value to give ``unit``."""


class Marker(NamedTuple):
    """A mark on the source's clock: that of the timestamps, or else seconds of EEG."""

    time: float
    name: str
    duration: float = 0.0


def marks_seam(name: str) -> bool:
    """Whether a marker of this name stands where recordings were joined or a part was cut out."""
    return name.strip().lower().removeprefix("comment/").partition("/")[0] in _SEAMS


def marks_bad(name: str) -> bool:
    """Whether a marker of this name says that the signal is bad, by MNE's rule."""
    return name.strip().lower().startswith("bad")
