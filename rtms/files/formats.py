"""Open any recording."""

from pathlib import Path
from typing import TYPE_CHECKING

from rtms.base.errors import RtmsError
from rtms.files.recording import Recording
from rtms.settings import Settings

if TYPE_CHECKING:
    from mne.io import BaseRaw


def open_recording(source: "str | Path | BaseRaw", settings: Settings | None = None) -> Recording:
    """Open a file or a Raw."""
    import mne

    from rtms.files.raw import from_raw

    if isinstance(source, str | Path):
        try:
            source = mne.io.read_raw(source, verbose="error")
        except Exception as error:
            raise RtmsError(f'Cannot read "{source}": {error}') from None
    return from_raw(source)
