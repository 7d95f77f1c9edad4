"""An XDF file's EEG stream and all its markers as a recording."""

import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rtms.base.errors import RtmsError
from rtms.base.limits import MAX_GAP_S, MIN_SOURCE_RATE
from rtms.base.source import Marker
from rtms.files.recording import PIECE_VALUES, Piece, Recording
from rtms.files.xdf.chunks import read_chunks
from rtms.files.xdf.markers import is_markers, to_markers
from rtms.files.xdf.streams import Stream, choose_eeg, list_streams, read_streams
from rtms.settings import Settings

logger = logging.getLogger(__name__)


def read_xdf(path: Path, settings: Settings) -> Recording:
    """Open the stream that ``settings.stream`` names, or else the only EEG stream."""
    streams = list_streams(path)
    eeg = choose_eeg(path, streams, settings.stream)
    if eeg.header.type.lower() != "eeg":
        logger.info("Taking stream %s as the EEG.", eeg)
    stated = eeg.header.rate
    rate = stated if stated >= MIN_SOURCE_RATE else settings.rate or stated
    if not rate:
        raise RtmsError(f'Stream {eeg} of "{path}" states no sampling rate. Give it with --rate.')
    _, _, stamps = next(read_streams(path, [eeg]))
    origin = float(stamps[0])
    marking = [stream for stream in streams if stream is not eeg and is_markers(stream.header)]
    return Recording(
        name=path.name,
        rate=rate,
        channels=eeg.header.channels,
        length=eeg.length,
        pieces=partial(_pieces, path, eeg, origin),
        markers=tuple(sorted(_markers(path, marking, origin))),
        start_utc=_start(path),
    )


def _pieces(path: Path, eeg: Stream, origin: float) -> Iterator[Piece]:
    """Join the chunks, which are short."""
    held, stamps, count = [], [], 0
    for _, samples, times in read_streams(path, [eeg]):
        held.append(samples)
        stamps.append(times - origin)
        count += samples.size
        if count >= PIECE_VALUES:
            yield Piece(np.concatenate(held), np.concatenate(stamps))
            held, stamps, count = [], [], 0
    if held:
        yield Piece(np.concatenate(held), np.concatenate(stamps))


def _markers(path: Path, streams: list[Stream], origin: float) -> Iterator[Marker]:
    rows: dict[Stream, list[tuple[float, list[Any]]]] = {
        stream: [] for stream in streams if stream.length
    }
    for stream, samples, stamps in read_streams(path, list(rows)) if rows else ():
        rows[stream] += zip((stamps - origin).tolist(), samples.tolist(), strict=True)
    for stream, stamped in rows.items():
        if min(abs(time) for time, _ in stamped) < MAX_GAP_S:
            yield from to_markers(stream.header, stamped)
        else:
            logger.warning("Stream %s is not on the EEG's clock; its markers are left out.", stream)


def _start(path: Path) -> str | None:
    """Return when the recorder was started, which is within moments of the first sample."""
    stated = re.search(rb"<datetime>(.+?)</datetime>", next(read_chunks(path)).content)
    with suppress(ValueError):
        if stated and (start := datetime.fromisoformat(stated[1].decode())).tzinfo:
            return start.astimezone(UTC).isoformat()
    return None
