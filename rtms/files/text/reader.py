"""A text export as a recording."""

import logging
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.errors import RtmsError
from rtms.base.limits import MIN_SOURCE_RATE
from rtms.base.source import Marker
from rtms.files.recording import Piece, Recording
from rtms.files.text import stamps
from rtms.files.text.blocks import read_blocks
from rtms.files.text.cells import clock_utc, number
from rtms.files.text.columns import Columns, classify
from rtms.files.text.table import Table, find_table
from rtms.settings import Settings

logger = logging.getLogger(__name__)

_STATED_RATE = re.compile(
    r"(?<![a-z])(?:sampl(?:e|ing)[ _-]?(?:rate|freq(?:uency)?)|sampling|s_?rate|sfreq|fs|^\W*rate)"
    r"(?:[\W_]|hz|eeg|in)*(\d+(?:[.,]\d+)?)\s*(khz)?",
    re.IGNORECASE | re.MULTILINE,
)
_RATES_AGREE = 0.05


def read_table(path: Path, settings: Settings) -> Recording:
    """Open a text export. It is read once now, for its length, times and markers."""
    table = find_table(path)
    columns = classify(table, settings.channels)
    if not columns.channels:
        raise RtmsError(f'"{path}" has no column of samples. Export the raw EEG.')
    length, times, marks = _survey(table, columns)
    rate, seconds = _timing(table, columns, times, settings.rate or _stated_rate(table))
    return Recording(
        name=path.name,
        rate=rate,
        channels=tuple(columns.channels.values()),
        length=length,
        pieces=partial(_pieces, table, columns, length, seconds),
        markers=tuple(sorted(Marker(_time_of(row, rate, seconds), name) for row, name in marks)),
        start_utc=_start(table, columns),
    )


def _survey(table: Table, columns: Columns) -> tuple[int, Floats, list[tuple[int, str]]]:
    """Return the length, the times, and the markers by row. A code that is held counts once."""
    length, times, marks, broken = 0, [], [], []
    latest: dict[int, tuple[int, str]] = {}
    for block in read_blocks(table, columns):
        for row, column, name in block.marks:
            if latest.get(column) != (length + row - 1, name):
                marks.append((length + row, name))
            latest[column] = (length + row, name)
        length += len(block.samples)
        times.append(block.times)
        broken += block.broken
    if broken:
        logger.warning(
            '"%s" has too few or too many cells in %d of its rows, first on line %d. '
            "They count as missing samples.",
            *(table.path, len(broken), broken[0]),
        )
    if table.encoding == "latin-1" and not all(name.isascii() for _, name in marks):
        logger.warning(
            '"%s" is read as Latin-1. If markers look wrong, save it as UTF-8.', table.path
        )
    return length, np.concatenate(times), marks


def _stated_rate(table: Table) -> float | None:
    if not (stated := _STATED_RATE.search("".join(table.preamble))):
        return None
    rate = number(stated[1], table.point) or number(stated[1], ",") or 0.0
    return rate * 1000 if stated[2] else rate


def _timing(
    table: Table, columns: Columns, column: Floats, rate: float | None
) -> tuple[float, Floats | None]:
    """Return the rate, and each row's seconds from the first if the file tells them."""
    seconds = _seconds(columns, column, rate)
    if seconds is None:
        if not rate:
            raise RtmsError(f'"{table.path}" does not say its sampling rate. Give it with --rate.')
        return rate, None
    measured = 1 / stamps.mean_step(seconds)
    if not rate and measured < MIN_SOURCE_RATE * (1 - _RATES_AGREE):
        raise RtmsError(
            f'"{table.path}" has only {measured:.3g} rows a second. Export the raw EEG with '
            "every sample, or give --rate if its times are wrong."
        )
    if rate and abs(measured / rate - 1) > _RATES_AGREE:
        logger.warning(
            'The times in "%s" go at %.4g Hz, not %g Hz, and are ignored. If they are right, '
            "give that --rate.",
            *(table.path, measured, rate),
        )
        return rate, None
    return rate or stamps.nominal_rate(measured), seconds


def _seconds(columns: Columns, column: Floats, rate: float | None) -> Floats | None:
    if columns.is_clock:
        known = np.isfinite(column)
        column[known] = stamps.past_midnight(column[known])
    times = stamps.fill(column)
    if times is None or (step := stamps.mean_step(times)) <= 0:
        return None
    scale = 1 if columns.is_clock else stamps.seconds_in(columns.time_heading, times[0], step, rate)
    return (times - times[0]) * scale if scale else None


def _time_of(row: int, rate: float, seconds: Floats | None) -> float:
    """A stamp is late by as long as its row waited for a burst, so take the least delay nearby."""
    if seconds is None:
        return row / rate
    following = seconds[min(row, len(seconds) - 1) :][: round(rate)]
    delayed = following - np.arange(len(following)) / rate
    return max(float(delayed[delayed > delayed[0] - 1].min()), 0.0)


def _pieces(table: Table, columns: Columns, length: int, seconds: Floats | None) -> Iterator[Piece]:
    start = 0
    for block in read_blocks(table, columns):
        samples = block.samples[: length - start]  # the file may still be growing
        if len(samples):
            yield Piece(samples, None if seconds is None else seconds[start:][: len(samples)])
        start += len(samples)


def _start(table: Table, columns: Columns) -> str | None:
    if columns.time is None:
        return None
    cell = table.sample[0][columns.time]
    first = number(cell, table.point) or 0.0
    scale = stamps.unix_scale(first)
    start = datetime.fromtimestamp(first * scale, UTC) if scale else clock_utc(cell)
    return start.isoformat() if start else None
