"""Real-time EEG microstates.

The names are imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtms.analysis import analyze
    from rtms.base.errors import RtmsError
    from rtms.engine import Engine
    from rtms.maps.templates import Templates
    from rtms.runs.reader import read_run
    from rtms.settings import Settings

__version__ = "0.1.0"
__all__ = ["Engine", "RtmsError", "Settings", "Templates", "analyze", "read_run"]

_HOMES = {
    "Engine": "rtms.engine",
    "RtmsError": "rtms.base.errors",
    "Settings": "rtms.settings",
    "Templates": "rtms.maps.templates",
    "analyze": "rtms.analysis",
    "read_run": "rtms.runs.reader",
}


def __getattr__(name: str) -> Any:
    if name == "sequence":
        return import_module("rtms.sequence")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'rtms' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "sequence"]
