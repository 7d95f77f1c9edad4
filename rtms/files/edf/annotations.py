"""The annotation signals of EDF+ and BDF+, which also say when each record starts."""

import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.source import Marker
from rtms.files.edf.header import Header, decode

_TIMING = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*)?)?\x14")
# Some writers leave out the zero byte after the list that keeps a record's time.
_BETWEEN_LISTS = re.compile(rb"\x00+|(?<=\x14\x14)(?=[+-]\d[\d.\x15]*\x14[^\x00])")


def read_annotations(file: BinaryIO, header: Header) -> tuple[list[Marker], Floats]:
    """Return the markers and each record's start (NaN if not given), from the first record's."""
    signals = [signal for signal in header.signals if signal.is_annotations]
    starts = np.full(header.records, np.nan)
    markers: list[Marker] = []
    for record in range(header.records if signals else 0):
        content = b"\0".join(header.read_signal(file, signal, record) for signal in signals)
        for index, (onset, duration, names) in enumerate(_lists(content)):
            if index == 0 and not names[0]:
                starts[record] = onset
            markers += (Marker(onset, decode(name), duration) for name in names if name)
    first = float(np.nan_to_num(starts[:1]).sum())
    return [marker._replace(time=marker.time - first) for marker in markers], starts - first


def _lists(content: bytes) -> Iterator[tuple[float, float, list[bytes]]]:
    for entry in _BETWEEN_LISTS.split(content):
        if timing := _TIMING.match(entry):
            yield float(timing[1]), float(timing[2] or 0), entry[timing.end() :].split(b"\x14")
