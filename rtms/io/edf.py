"""Reads EDF, EDF+ and BDF files, with every signal at the EEG's rate."""

import logging
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import accumulate, pairwise
from math import ceil
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from rtms.core.arrays import Floats, Ints
from rtms.core.delimited import parse_number
from rtms.core.errors import RtmsError
from rtms.core.jit import kernel
from rtms.core.limits import MIN_SOURCE_RATE
from rtms.core.source import Channel, Marker, is_trigger, microvolts_in
from rtms.core.text import decode_name
from rtms.io.recording import Piece, Recording, spans
from rtms.montage.sphere import standard_name

logger = logging.getLogger(__name__)

_BLOCK = 256
_MOST_SIGNALS = 9999
_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8)

_TIMING = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*)?)?\x14")
# Some writers leave out the zero byte after the list that keeps a record's time.
_BETWEEN_LISTS = re.compile(rb"\x00+|(?<=\x14\x14)(?=[+-]\d[\d.\x15]*\x14[^\x00])")

_MARGIN_S = 10 / MIN_SOURCE_RATE
"""`resample_poly` reaches ten samples of the slower rate to each side."""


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
class EdfHeader:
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


def read_header(path: Path) -> EdfHeader:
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
    return EdfHeader(signals, held, record_s, sample_bytes, discontinuous, _start(fixed[168:184]))


def _signals(file: BinaryIO, count: int, sample_bytes: int) -> tuple[Signal, ...]:
    content = file.read(_BLOCK * min(max(count, 0), _MOST_SIGNALS))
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
        is_bits = sample_bytes == 3 and _text(label).lower() == "status"
        calibration = (1.0, 0.0) if is_bits else _calibration(limits)
        signals.append(Signal(_text(label), _text(unit), *calibration, samples, place))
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
    return decode_name(field.split(b"\0")[0]).strip()


def _number(field: bytes) -> float:
    if (value := parse_number(_text(field))) is None:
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


def read_annotations(file: BinaryIO, header: EdfHeader) -> tuple[list[Marker], Floats]:
    """Return the markers, from the first record's start, and each start (NaN if not given)."""
    signals = [signal for signal in header.signals if signal.is_annotations]
    starts = np.full(header.records, np.nan)
    markers: list[Marker] = []
    for record in range(header.records if signals else 0):
        content = b"\0".join(header.read_signal(file, signal, record) for signal in signals)
        for index, (onset, duration, names) in enumerate(_lists(content)):
            if index == 0 and not names[0]:
                starts[record] = onset
            markers += (Marker(onset, decode_name(name), duration) for name in names if name)
    first = float(np.nan_to_num(starts[:1]).sum())
    return [marker._replace(time=marker.time - first) for marker in markers], starts


def _lists(content: bytes) -> Iterator[tuple[float, float, list[bytes]]]:
    for entry in _BETWEEN_LISTS.split(content):
        if timing := _TIMING.match(entry):
            yield float(timing[1]), float(timing[2] or 0), entry[timing.end() :].split(b"\x14")


def read_edf(path: Path) -> Recording:
    """Open an EDF or BDF file, continuous or not."""
    header = read_header(path)
    signals = [signal for signal in header.signals if not signal.is_annotations]
    if not signals or header.record_s <= 0:
        raise RtmsError(f'"{path}" holds only annotations. Give the file that has the EEG.')
    count = _eeg_count(signals)
    with path.open("rb", buffering=0) as file:
        markers, stated = read_annotations(file, header)
    first = float(np.nan_to_num(stated[:1]).sum())  # the header's start has whole seconds only
    starts, breaks = _timeline(header, stated - first, count)
    # A gap of a few samples would pass for jitter in the stamps.
    markers += (Marker(float(starts[record]), "boundary") for record in breaks)
    runs = [range(*ends) for ends in pairwise([0, *breaks, header.records])]
    reader = _Reader(path, header, signals, count, runs)
    return Recording(
        name=path.name,
        rate=round(count / header.record_s, 9),
        channels=tuple(_channel(header, signal, count) for signal in signals),
        length=header.records * count,
        pieces=partial(reader.pieces, starts if breaks else None),
        rows=reader.rows,
        markers=tuple(sorted(markers)),
        start_utc=(header.start + timedelta(seconds=first)).isoformat() if header.start else None,
    )


def _eeg_count(signals: list[Signal]) -> int:
    """Return the EEG's samples per record, by a vote of the signals most likely to be EEG."""
    if len({signal.count for signal in signals}) == 1:
        return signals[0].count
    likeliest = (
        [signal for signal in signals if standard_name(signal.label)]
        or [signal for signal in signals if microvolts_in(signal.unit)]
        or signals
    )
    votes = Counter(signal.count for signal in likeliest)
    return max(votes, key=lambda count: (votes[count] * count, count))


def _channel(header: EdfHeader, signal: Signal, count: int) -> Channel:
    if is_trigger(signal.label):
        return Channel(signal.label, "stim")
    slow = signal.count < min(count, MIN_SOURCE_RATE * header.record_s)
    return Channel(signal.label, "misc" if slow else "", signal.unit)


def _timeline(header: EdfHeader, stated: Floats, count: int) -> tuple[Floats, list[int]]:
    """Return each record's start, and the records that do not follow on from the one before."""
    starts = np.arange(header.records) * header.record_s
    if not header.discontinuous:
        return starts, []
    # Writers round these times to as little as a millisecond.
    tolerance = max(header.record_s / count / 2, 0.0015)
    breaks, lost = [], 0.0
    for record, ahead in enumerate(stated - starts):
        if abs(ahead - lost) > tolerance:
            breaks.append(record)
        lost = lost if np.isnan(ahead) else ahead
        starts[record] += lost
    return starts, breaks


@dataclass(frozen=True)
class _Reader:
    """Reads these signals with ``count`` samples per record. ``runs`` are the unbroken records."""

    path: Path
    header: EdfHeader
    signals: list[Signal]
    count: int
    runs: list[range]

    def pieces(self, starts: Floats | None) -> Iterator[Piece]:
        header, count = self.header, self.count
        width = max(count * len(self.signals), header.record_bytes // header.sample_bytes)
        within = np.arange(count) * (header.record_s / count)
        for run in self.runs:
            for records in (run[first:last] for first, last in spans(len(run), width)):
                stamps = None if starts is None else (starts[records, None] + within).ravel()
                yield Piece(self._read(records, run), stamps)

    def rows(self, first: int, stop: int) -> Floats:
        begin, end = first // self.count, ceil(stop / self.count)
        inside = ((range(max(run.start, begin), min(run.stop, end)), run) for run in self.runs)
        parts = [self._read(records, run) for records, run in inside if records]
        return np.concatenate(parts)[first % self.count :][: stop - first]

    def _read(self, records: range, run: range) -> Floats:
        """Read some records of a run, with enough of their neighbours to resample them."""
        header, signals, count = self.header, self.signals, self.count
        others = [index for index, signal in enumerate(signals) if signal.count != count]
        margin = ceil(_MARGIN_S / header.record_s) if others else 0
        first, last = max(records.start - margin, run.start), min(records.stop + margin, run.stop)
        with self.path.open("rb") as file:
            file.seek(header.position_of(first))
            content = file.read((last - first) * header.record_bytes)
        stored = header.integers(content).reshape(last - first, -1)
        wanted = slice(records.start - first, records.stop - first)
        columns = np.array([signal.place.start // header.sample_bytes for signal in signals])
        scales, offsets = np.array([(signal.scale, signal.offset) for signal in signals]).T.copy()
        samples = np.empty((len(records), count, len(signals)))
        _into_rows(stored[wanted], columns, scales, offsets, samples)
        for index in others:
            column, signal = columns[index], signals[index]
            change_rate = _hold if _channel(header, signal, count).type else _resample
            values = change_rate(stored[:, column : column + signal.count], count)[wanted]
            samples[..., index] = values * signal.scale + signal.offset
        return samples.reshape(-1, len(signals))


@kernel
def _into_rows(stored: Ints, columns: Ints, scales: Floats, offsets: Floats, out: Floats) -> None:
    """Scale all signals. The values of those at another rate are wrong, and must be replaced."""
    for record in range(len(out)):
        values = stored[record]
        for i in range(out.shape[1]):
            row = out[record, i]
            for c in range(len(row)):
                row[c] = scales[c] * values[np.uint64(min(columns[c] + i, len(values) - 1))]
            for c in range(len(row)):  # a fused multiply-add would not give a stored zero exactly
                row[c] += offsets[c]


def _hold(values: NDArray[Any], count: int) -> NDArray[Any]:
    """Repeat a slower signal's values. Keep a faster one's maxima, so that no trigger is lost."""
    return np.maximum.reduceat(values, np.arange(count) * values.shape[1] // count, axis=1)


def _resample(values: NDArray[Any], count: int) -> Floats:
    from scipy.signal import resample_poly

    # Dividing by the response to a constant keeps an offset from turning into ripple.
    both = np.stack([values.ravel(), np.ones(values.size)])
    signal, constant = resample_poly(both, count, values.shape[1], axis=1)
    return (signal / constant).reshape(-1, count)
