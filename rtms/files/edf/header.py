"""The header, and where in the file each signal's samples lie."""

import logging
import math
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rtms.base.arrays import Ints
from rtms.base.errors import RtmsError

logger = logging.getLogger(__name__)

_BLOCK = 256
_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8)


@dataclass(frozen=True)
class Signal:
    """One signal: a stored integer times ``scale`` plus ``offset`` is in ``unit``."""

    label: str
    unit: str
    scale: float
    offset: float
    count: int
    """Samples in a record."""
    place: slice
    """Its bytes in a record."""

    @property
    def is_annotations(self) -> bool:
        return self.label.lower() in ("edf annotations", "bdf annotations")


@dataclass(frozen=True)
class Header:
    """A file is this header, then ``records`` records that hold ``record_s`` of each signal."""

    signals: tuple[Signal, ...]
    records: int
    record_s: float
    sample_bytes: int
    discontinuous: bool
    start: datetime | None

    @property
    def record_bytes(self) -> int:
        return self.signals[-1].place.stop

    def position_of(self, record: int) -> int:
        return _BLOCK * (1 + len(self.signals)) + record * self.record_bytes

    def read_signal(self, file: BinaryIO, signal: Signal, record: int) -> bytes:
        """Read one signal's part of a record, and none of the rest."""
        file.seek(self.position_of(record) + signal.place.start)
        return file.read(signal.count * self.sample_bytes)

    def integers(self, content: bytes) -> Ints:
        """Decode stored samples."""
        if self.sample_bytes == 2:
            return np.frombuffer(content, "<i2")
        # Overlapping words, each with a sample in its top three bytes; the shift keeps the sign.
        words = np.ndarray(len(content) // 3, "<i4", b"\0" + content, strides=(3,))
        return words >> 8


def read_header(path: Path) -> Header:
    """Read the header. The file's size says how many records there are, if it disagrees."""
    with path.open("rb") as file:
        fixed = file.read(_BLOCK)
        sample_bytes = 3 if fixed.startswith(b"\xff") else 2
        try:
            signals = _signals(file, int(_number(fixed[252:256])), sample_bytes)
            stated, record_s = int(_number(fixed[236:244])), _number(fixed[244:252])
        except ValueError:
            raise RtmsError(
                f'"{path}" has no valid EDF or BDF header. Copy or export the recording again.'
            ) from None
        held = (path.stat().st_size - file.tell()) // signals[-1].place.stop
    if 0 < held < stated:
        logger.warning('"%s" is cut short: it has %d of its %d records.', path, held, stated)
    elif 0 < stated < held:
        logger.warning('"%s" has %d records, though its header says %d.', path, held, stated)
    discontinuous = fixed[195:197] == b"+D"
    return Header(signals, held, record_s, sample_bytes, discontinuous, _start(fixed[168:184]))


def decode(content: bytes) -> str:
    """Decode text that should be ASCII or UTF-8, and is often Latin-1."""
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _signals(file: BinaryIO, count: int, sample_bytes: int) -> tuple[Signal, ...]:
    content = file.read(_BLOCK * max(count, 0))
    if count < 1 or len(content) < _BLOCK * count:
        raise ValueError("the header is cut short")
    labels, _, units, *ranges, _, counts = (
        [content[count * before + index * width :][:width] for index in range(count)]
        for before, width in zip(accumulate(_FIELD_WIDTHS, initial=0), _FIELD_WIDTHS, strict=False)
    )
    signals, start = [], 0
    for label, unit, field, *limits in zip(labels, units, counts, *ranges, strict=True):
        samples = int(_number(field))
        place = slice(start, start := start + samples * sample_bytes)
        if samples < 1:
            raise ValueError("a signal has no samples")
        signals.append(Signal(_text(label), _text(unit), *_calibration(limits), samples, place))
    return tuple(signals)


def _calibration(limits: list[bytes]) -> tuple[float, float]:
    """Return scale and offset: NaN if the header gives none, so the channel is found to be bad."""
    try:
        low, high, stored_low, stored_high = map(_number, limits)
        scale = (high - low) / (stored_high - stored_low)
    except (ValueError, ZeroDivisionError):
        return math.nan, math.nan
    return scale, low - stored_low * scale


def _text(field: bytes) -> str:
    return decode(field.split(b"\0")[0]).strip()


def _number(field: bytes) -> float:
    value = float(_text(field).replace(",", "."))
    if not math.isfinite(value):
        raise ValueError("not a finite number")
    return value


def _start(field: bytes) -> datetime | None:
    """EDF has no time zone. Like MNE, take the clock's reading as UTC."""
    try:
        day, month, year, *clock = (int(field[at : at + 2]) for at in (0, 3, 6, 8, 11, 14))
        year += 1900 if year >= 85 else 2000
        start = datetime(year, month, day, clock[0], clock[1], clock[2], tzinfo=UTC)
    except ValueError:
        return None
    anonymous = (year, month, day) == (1985, 1, 1)
    return None if anonymous else start
