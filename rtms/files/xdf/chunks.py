"""The chunks of an XDF file, and the samples in them."""

import gzip
import io
import math
import struct
from collections.abc import Iterator
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtms.base.arrays import Floats
from rtms.base.errors import RtmsError
from rtms.base.text import encoding_of
from rtms.files.xdf.description import StreamHeader

NUMBERS = {
    "float32": "<f4",
    "double64": "<f8",
    "int8": "i1",
    "int16": "<i2",
    "int32": "<i4",
    "int64": "<i8",
}
DAMAGE = (ValueError, IndexError, SyntaxError, struct.error)
"""What decoding a damaged chunk raises."""
_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_HIGHEST_TAG = 255
"""A later version may add kinds of chunk. A tag far above today's is damage."""
_LONGEST_CHUNK = 2**29
_SEARCH_BYTES = 2**20


class Tag(IntEnum):
    DAMAGED = 0
    """Not in the format: stands for bytes that had to be skipped."""
    FILE_HEADER = 1
    HEADER = 2
    SAMPLES = 3
    CLOCK_OFFSET = 4
    BOUNDARY = 5
    FOOTER = 6


class Chunk(NamedTuple):
    tag: Tag
    stream: int = 0
    content: bytes = b""


def read_chunks(path: Path) -> Iterator[Chunk]:
    """Yield every chunk. After damage, reading goes on from the next boundary chunk."""
    with path.open("rb") as stored:
        is_packed = stored.peek(2).startswith(b"\x1f\x8b")
        file: io.BufferedIOBase = gzip.GzipFile(fileobj=stored) if is_packed else stored
        if file.read(4) != b"XDF:":
            raise RtmsError(f'"{path}" is not an XDF file. Copy the recording again.')
        try:
            yield from _chunks(file)
        except EOFError:
            yield Chunk(Tag.DAMAGED)


def _chunks(file: io.BufferedIOBase) -> Iterator[Chunk]:
    while head := file.read(1):
        start = file.tell()
        try:
            size, _ = _count(head + file.read(head[0]), 0)
            body = file.read(min(size, _LONGEST_CHUNK))
            if len(body) != size:
                raise ValueError("the chunk is cut short")
            if Tag.FOOTER < int.from_bytes(body[:2], "little") <= _HIGHEST_TAG:
                continue
            tag, stream = struct.unpack_from("<HI", body)
            yield Chunk(Tag(tag), stream, body[2 if tag == Tag.FILE_HEADER else 6 :])
        except DAMAGE:
            yield Chunk(Tag.DAMAGED)
            _skip_to_boundary(file, start)


def _skip_to_boundary(file: io.BufferedIOBase, start: int) -> None:
    while True:
        file.seek(start)
        block = file.read(_SEARCH_BYTES + len(_BOUNDARY))
        if (at := block.find(_BOUNDARY)) >= 0:
            file.seek(start + at + len(_BOUNDARY))
        if at >= 0 or len(block) <= _SEARCH_BYTES:
            return
        start += _SEARCH_BYTES


def read_samples(content: bytes, header: StreamHeader) -> tuple[NDArray[Any], Floats]:
    """Decode a chunk into samples × channels, and stamps that are NaN where it has none."""
    count, at = _count(content, 0)
    if header.format == "string":
        return _strings(content, at, count, header.width)
    row = np.dtype((NUMBERS[header.format], (header.width,)))
    stamped = np.dtype([("flag", "u1"), ("stamp", "<f8"), ("values", row)])
    if len(content) - at == count * stamped.itemsize:
        samples = np.frombuffer(content, stamped, offset=at)
        if (samples["flag"] != 8).any():
            raise ValueError("a stamp is not where it should be")
        return samples["values"], samples["stamp"].copy()
    rows, stamps = [], []
    for _ in range(count):
        stamp, at = _stamp(content, at)
        stamps.append(stamp)
        rows.append(content[at : (at := at + row.itemsize)])
    if at != len(content):
        raise ValueError("the samples do not fill the chunk")
    return np.frombuffer(b"".join(rows), row), np.array(stamps)


def _strings(content: bytes, at: int, count: int, width: int) -> tuple[NDArray[Any], Floats]:
    texts, stamps = [], []
    for _ in range(count):
        stamp, at = _stamp(content, at)
        stamps.append(stamp)
        for _ in range(width):
            size, at = _count(content, at)
            text = content[at : (at := at + size)]
            texts.append(text.decode(encoding_of(text), "replace"))
    return np.array(texts, object).reshape(count, width), np.array(stamps)


def _stamp(content: bytes, at: int) -> tuple[float, int]:
    if content[at] == 0:
        return math.nan, at + 1
    if content[at] != 8:
        raise ValueError("not a stamp")
    return struct.unpack_from("<d", content, at + 1)[0], at + 9


def _count(content: bytes, at: int) -> tuple[int, int]:
    """Read a number that follows its own size, and return the position after it."""
    if content[at] not in (1, 4, 8):
        raise ValueError("not a count")
    end = at + 1 + content[at]
    return int.from_bytes(content[at + 1 : end], "little"), end
