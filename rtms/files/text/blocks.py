"""The rows of a table as numbers, a block at a time."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.errors import RtmsError
from rtms.files.text.cells import clock_seconds, is_missing, number, numbers
from rtms.files.text.columns import Columns
from rtms.files.text.table import Row, Table

_BLOCK_CELLS = 2**17


class Block(NamedTuple):
    samples: Floats
    times: Floats
    """In the time column's own unit; NaN where a row has none."""
    marks: list[tuple[int, int, str]]
    """The row, column and text of each marker cell that is neither empty nor 0."""
    broken: list[int]
    """The lines with too few or too many cells. Their samples are NaN."""


def read_blocks(table: Table, columns: Columns) -> Iterator[Block]:
    """Read the whole table."""
    rows = table.rows()
    while batch := list(islice(rows, max(_BLOCK_CELLS // table.width, 1))):
        yield _block(table, columns, batch)


def _block(table: Table, columns: Columns, batch: list[tuple[int, Row]]) -> Block:
    lines: list[int] = []
    rows: list[Row] = []
    marks, broken = [], []
    first_channel = min(columns.channels)
    needed = 1 + max(columns.channels.keys() - columns.sparse, default=0)
    for line, row in batch:
        if len(row) != table.width:
            is_whole = len(row) >= needed and not any(row[table.width :])
            if not is_whole and all(is_missing(cell) or _is_text(cell, table) for cell in row):
                continue  # a note below or between the rows
            broken += [] if is_whole else [line]
            row = (row * is_whole + [""] * table.width)[: table.width]
        texts = [(at, row[at]) for at in columns.markers if row[at] not in ("", "0")]
        marks += [(len(rows), at, name) for at, text in texts if (name := _name(text, table))]
        is_event = texts and not row[first_channel] and not any(row[at] for at in columns.channels)
        if not is_event:
            lines.append(line)
            rows.append(row)
    cells = list(zip(*rows, strict=True)) or [()] * table.width
    for at in columns.sparse:
        cells[at] = tuple(
            cell if cell and number(cell, table.point) is not None else "nan" for cell in cells[at]
        )
    samples = np.stack([_numbers(cells[at], lines, table) for at in columns.channels], axis=1)
    if columns.time is None:
        times: Floats = np.empty(0)
    elif columns.is_clock:
        times = np.array([clock_seconds(cell) for cell in cells[columns.time]])
    else:
        times = _numbers(cells[columns.time], lines, table)
    return Block(samples, times, marks, broken)


def _is_text(cell: str, table: Table) -> bool:
    return number(cell, table.point) is None and np.isnan(clock_seconds(cell))


def _name(cell: str, table: Table) -> str:
    code = number(cell, table.point)
    if code is None:
        return cell.strip()
    return f"{code:.10g}" if code and np.isfinite(code) else ""


def _numbers(cells: Sequence[str], lines: list[int], table: Table) -> Floats:
    try:
        return numbers(cells, table.point)
    except ValueError as error:
        at = error.args[0]
        raise RtmsError(
            f'Line {lines[at]} of "{table.path}" has "{cells[at].strip()[:40]}" in place of a '
            "number. Correct it, or start the line with # to skip it."
        ) from None
