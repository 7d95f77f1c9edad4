"""An EDF or BDF file as a recording, with every signal at the EEG's rate."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from math import ceil
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from rtms.base.arrays import Floats
from rtms.base.errors import RtmsError
from rtms.base.limits import MIN_SOURCE_RATE
from rtms.base.source import Channel, Marker
from rtms.base.units import microvolts_in
from rtms.files.edf.annotations import read_annotations
from rtms.files.edf.header import Header, Signal, read_header
from rtms.files.recording import Piece, Recording, spans
from rtms.files.triggers import is_trigger, onsets
from rtms.head.sites import standard_name

_MARGIN_S = 10 / MIN_SOURCE_RATE
"""`resample_poly` reaches ten samples of the slower rate to each side."""


def read_edf(path: Path) -> Recording:
    """Open an EDF or BDF file, continuous or not."""
    header = read_header(path)
    signals = [signal for signal in header.signals if not signal.is_annotations]
    if not signals or header.record_s <= 0:
        raise RtmsError(f'"{path}" holds only annotations. Give the file that has the EEG.')
    count = _eeg_count(signals)
    with path.open("rb", buffering=0) as file:
        markers, stated = read_annotations(file, header)
        starts, breaks = _timeline(header, stated, count)
        for signal in signals:
            markers += _triggers(file, header, signal, starts) if is_trigger(signal.label) else []
    # A gap of a few samples would pass for jitter in the stamps.
    markers += (Marker(float(starts[record]), "boundary") for record in breaks)
    return Recording(
        name=path.name,
        rate=round(count / header.record_s, 9),
        channels=tuple(_channel(header, signal, count) for signal in signals),
        length=header.records * count,
        pieces=partial(_pieces, path, header, signals, count, starts, breaks),
        markers=tuple(sorted(markers)),
        start_utc=header.start.isoformat() if header.start else None,
    )


def _eeg_count(signals: list[Signal]) -> int:
    """Return the samples in a record of the EEG: what most of the likeliest signals have."""
    if len({signal.count for signal in signals}) == 1:
        return signals[0].count
    likeliest = (
        [signal for signal in signals if standard_name(signal.label)]
        or [signal for signal in signals if microvolts_in(signal.unit)]
        or signals
    )
    votes = Counter(signal.count for signal in likeliest)
    return max(votes, key=lambda count: (votes[count] * count, count))


def _channel(header: Header, signal: Signal, count: int) -> Channel:
    if is_trigger(signal.label):
        return Channel(signal.label, "stim", signal.unit)
    slow = signal.count < min(count, MIN_SOURCE_RATE * header.record_s)
    return Channel(signal.label, "misc" if slow else "", signal.unit)


def _timeline(header: Header, stated: Floats, count: int) -> tuple[Floats, list[int]]:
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


def _triggers(file: BinaryIO, header: Header, signal: Signal, starts: Floats) -> list[Marker]:
    def codes(first: int, last: int) -> Floats:
        content = b"".join(header.read_signal(file, signal, at) for at in range(first, last))
        stored = header.integers(content)
        if header.sample_bytes == 3 and signal.label.lower() == "status":
            return (stored & 0xFFFF).astype(float)  # BioSemi's top byte is the amplifier's state
        return np.rint(stored * signal.scale + signal.offset)

    step = header.record_s / signal.count
    return [
        Marker(float(starts[sample // signal.count] + sample % signal.count * step), code)
        for sample, code in onsets(codes(*span) for span in spans(header.records, signal.count))
    ]


def _pieces(
    path: Path, header: Header, signals: list[Signal], count: int, starts: Floats, breaks: list[int]
) -> Iterator[Piece]:
    width = max(count * len(signals), header.record_bytes // header.sample_bytes)
    within = np.arange(count) * (header.record_s / count)
    with path.open("rb") as file:
        for begin, end in pairwise([0, *breaks, header.records]):
            for first, last in spans(end - begin, width):
                records = range(begin + first, begin + last)
                samples = _read(file, header, signals, count, records, range(begin, end))
                stamps = (starts[records, None] + within).ravel() if breaks else None
                yield Piece(samples, stamps)


def _read(
    file: BinaryIO, header: Header, signals: list[Signal], count: int, records: range, run: range
) -> Floats:
    """Read some records of an unbroken run, with enough of their neighbours to resample them."""
    mixed = any(signal.count != count for signal in signals)
    margin = ceil(_MARGIN_S / header.record_s) if mixed else 0
    first, last = max(records.start - margin, run.start), min(records.stop + margin, run.stop)
    file.seek(header.position_of(first))
    stored = header.integers(file.read((last - first) * header.record_bytes))
    stored = stored.reshape(last - first, -1)
    wanted = slice(records.start - first, records.stop - first)
    samples = np.empty((len(signals), len(records), count))
    for row, signal in zip(samples, signals, strict=True):
        column = signal.place.start // header.sample_bytes
        values: NDArray[Any] = stored[:, column : column + signal.count]
        if signal.count != count:
            smooth = not _channel(header, signal, count).type
            values = _resample(values, count) if smooth else _hold(values, count)
        np.multiply(values[wanted], signal.scale, out=row)
        row += signal.offset
    return samples.reshape(len(signals), -1).T


def _hold(values: NDArray[Any], count: int) -> NDArray[Any]:
    return values[:, np.arange(count) * values.shape[1] // count]


def _resample(values: NDArray[Any], count: int) -> Floats:
    from scipy.signal import resample_poly

    # Dividing by the response to a constant keeps an offset from turning into ripple.
    both = np.stack([values.ravel(), np.ones(values.size)])
    signal, constant = resample_poly(both, count, values.shape[1], axis=1)
    return (signal / constant).reshape(-1, count)
