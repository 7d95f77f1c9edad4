"""The formats that MNE reads, with its errors and warnings put in our own way."""

import dataclasses
import io
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path

import mne
from mne.io import BaseRaw

from rtms.base.errors import RtmsError
from rtms.base.source import Channel
from rtms.base.units import microvolts_in
from rtms.files.brainvision import read_brainvision
from rtms.files.raw import from_raw
from rtms.files.recording import Piece, Recording

logger = logging.getLogger(__name__)

_WORTH_SAYING = re.compile(
    "truncat|corrupt|Invalid tag|Inconsistent file|could not be read|than file size|do not match"
    "|marker ?file|missing|Omitted|will be dropped|will not be read|Default channel names",
    re.IGNORECASE,
)
"""MNE's warnings that something is lost or guessed. The others are about filters and positions."""


def read_with_mne(path: Path) -> Recording:
    """Open a file with the MNE reader for its kind."""
    path = _in_lower_case(path) if path.suffix.lower() in (".vhdr", ".set") else path
    with _guarded(path):
        raw = _reader_for(path)(path, verbose="warning")
        if raw.n_times:
            raw.get_data(start=raw.n_times - 1, verbose="error")  # fail now if it is cut short
        recording = from_raw(raw)
    return dataclasses.replace(
        recording,
        name=path.name,
        channels=tuple(
            _as_stored(channel, entry["range"], raw, path)
            for channel, entry in zip(recording.channels, raw.info["chs"], strict=True)
        ),
        pieces=partial(_pieces, path, recording),
    )


def _in_lower_case(path: Path) -> Path:
    """MNE insists on it for some extensions, and on Windows and macOS it is the same file."""
    lower = path.with_suffix(path.suffix.lower())
    if not (lower.exists() and lower.samefile(path)):
        raise RtmsError(f'MNE reads "{path}" only as "{lower.name}". Rename it.')
    return lower


def _reader_for(path: Path) -> Callable[..., BaseRaw]:
    """`mne.io.read_raw` knows no EGI .raw, and may take one maker's .cnt for the other's."""
    suffix = path.suffix.lower()
    if suffix == ".vhdr":
        return read_brainvision
    if suffix == ".raw":
        return mne.io.read_raw_egi
    if suffix == ".cnt":
        with path.open("rb") as file:
            return (
                mne.io.read_raw_ant if file.read(4) in (b"RIFF", b"RF64") else mne.io.read_raw_cnt
            )
    if suffix == ".mat":
        return lambda path, verbose: mne.io.read_raw_fieldtrip(path, info=None)
    return mne.io.read_raw


def _as_stored(channel: Channel, unit_factor: float, raw: BaseRaw, path: Path) -> Channel:
    """Undo MNE's scaling to volts, so that ``--unit`` means the unit of the numbers in the file."""
    if path.suffix.lower() == ".mat":
        return channel._replace(unit="")  # FieldTrip has no fixed unit, and MNE applies none
    unit = "V" if isinstance(raw, mne.io.Raw) else raw._orig_units.get(channel.name, "µV")
    if not (microvolts := microvolts_in(unit)):
        return channel
    if path.suffix.lower() == ".vhdr":  # MNE knows more spellings of µV than it scales
        return channel._replace(unit=unit, gain=1 / unit_factor)
    return channel._replace(unit=unit, gain=1e6 / microvolts)


def _pieces(path: Path, recording: Recording) -> Iterator[Piece]:
    pieces = recording.pieces()
    while True:
        with _guarded(path):
            piece = next(pieces, None)
        if piece is None:
            return
        yield piece


@contextmanager
def _guarded(path: Path) -> Iterator[None]:
    """Readers of damaged files raise anything at all, and some print, which would spoil --json."""
    try:
        with warnings.catch_warnings(record=True) as caught, redirect_stdout(io.StringIO()):
            warnings.simplefilter("always")
            yield
    except RtmsError:
        raise
    except Exception as error:
        raise RtmsError(_explain(path, error)) from error
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        level = logging.WARNING if _WORTH_SAYING.search(message) else logging.DEBUG
        logger.log(level, '"%s": %s', path, " ".join(message.split()))


def _explain(path: Path, error: Exception) -> str:
    cause = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
    if package := re.search(r"\b(antio|mffpy|curryreader|pymef|pymatreader)\b.* install", cause):
        return f'Reading "{path}" needs another package. Run: pip install {package[1]}'
    if isinstance(error, FileNotFoundError):
        missing = f'"{Path(error.filename).name}"' if error.filename else f"a file ({cause})"
        return (
            f'"{path}" needs {missing}. Keep a recording\'s files together, under their own names.'
        )
    if re.search("trials|epochs|No raw data", cause):
        return f'"{path}" holds epochs or averages, not continuous EEG. Give the uncut recording.'
    if cause.startswith("Unsupported file type") or path.suffix.lower() == ".mat":
        return (
            f'"{path}" is not a kind of recording that rtms knows. '
            "Export it as EDF, BrainVision, EEGLAB, FIF, XDF or CSV."
        )
    return (
        f'"{path}" is damaged, cut short or not what its extension says ({cause}). '
        "Copy or export the recording again."
    )
