"""Electrode tables as programs and spreadsheets write them: any separator, with a header or not."""

import csv
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from rtms.base.cells import SPREADSHEET_ERROR
from rtms.base.errors import RtmsError

_SEPARATORS = ("\t", ";", ",", "|", " ")
_COMMENT = re.compile(f"%|//|(?!{SPREADSHEET_ERROR})#")
_UNITS = re.compile(r"[(\[]?(?:[cm]?m|deg.*|°|-|units?|)[)\]]?", re.IGNORECASE)
_MISSING = {"", "n/a", "na", "nan", "#n/a", "-", "none", "null", "[]"}
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?", re.IGNORECASE)
_NAME_HEADS = ("label", "labels", "name", "names", "site", "ch_name", "channel_name")
_VAGUE_NAME_HEADS = ("electrode", "channel", "chan", "ch", "sensor", "id", "number")


class Row(NamedTuple):
    """A line of the file, cut into cells."""

    line: int
    cells: list[str]

    def numbers(self, columns: Sequence[int]) -> list[float]:
        """Return these cells' values, with NaN for those that are marked as missing."""
        cells = [self.cells[column] if column < len(self.cells) else "" for column in columns]
        for cell in cells:
            if not is_number(cell) and cell.lower() not in _MISSING:
                raise RtmsError(f'has "{cell[:40]}" on line {self.line}. Put a number there.')
        return [float(cell.replace(",", ".")) if is_number(cell) else math.nan for cell in cells]


class Table(NamedTuple):
    """The electrodes' rows, and the columns by what their header calls them, if there is one."""

    columns: dict[str, int]
    rows: list[Row]


def read_table(text: str) -> Table:
    """Find the electrodes' rows among titles, comments and credits."""
    lines = re.sub("[\u200b\ufeff\x1a]", "", text).replace("−", "-").split("\n")
    rows = max((_cut(lines, separator) for separator in _SEPARATORS), key=_worth)
    header = next((row for row in rows if _columns(row)), None)
    rows = [row for row in rows if not _COMMENT.match(row.cells[0]) and not _columns(row)]
    if header:
        rows = [
            row
            for row in rows
            if row.line > header.line and not all(map(_UNITS.fullmatch, row.cells))
        ]
    return Table(_columns(header) if header else {}, _body(rows, header is not None))


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with a decimal point or comma."""
    return _NUMBER.fullmatch(cell) is not None


def _cut(lines: Sequence[str], separator: str) -> list[Row]:
    rows = []
    for number, line in enumerate(lines, 1):
        if separator == " ":
            line = re.sub(r"^(#|%|//) ", r"\1", " ".join(line.split()))
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
    return rows


def _worth(rows: Sequence[Row]) -> int:
    """Count the numbers that a separator lays bare, but not the halves of decimal commas."""
    lumps = re.compile(r"\d\s+[+-]?\d|[;\t|]")
    clean = [row for row in rows if not any(map(lumps.search, row.cells))]
    return sum(min(3, count) for count in map(_count_numbers, clean) if count >= 2)


def _count_numbers(row: Row) -> int:
    return sum(map(is_number, row.cells))


def _columns(row: Row) -> dict[str, int]:
    """Read a row as a header, whose ``X (mm)`` or ``pos_x`` is ``x``; empty if it is none."""
    heads = [re.sub(r"^[#%/\s]+|\s*[(\[].*", "", cell.lower()) for cell in row.cells]
    heads = [re.sub(r"^(?:pos|loc|coord)[a-z]*[_ .]?|[_ ][cm]?m$", "", head) for head in heads]
    heads = [head.replace(" ", "_") for head in heads]
    columns = {head: column for column, head in reversed(list(enumerate(heads)))}
    if not any(
        set(kind) <= set(columns) for kind in ("xyz", ("theta", "phi"), ("theta", "radius"))
    ):
        return {}
    name = next((head for head in _NAME_HEADS + _VAGUE_NAME_HEADS if head in columns), None)
    return columns if name is None else columns | {"name": columns[name]}


def _body(rows: list[Row], headed: bool) -> list[Row]:
    """Keep the rows from the first electrode to the last, whether their positions are known."""
    full = [row for row in rows if _count_numbers(row) >= 2]
    widths = [len(row.cells) for row in full]
    width = max(set(widths), key=widths.count, default=0)
    inside = [
        index
        for index, row in enumerate(rows)
        if (_count_numbers(row) >= 2 and (headed or min(width, 3) <= len(row.cells) <= width + 1))
        or (len(row.cells) == width and sum(cell.lower() in _MISSING for cell in row.cells) >= 2)
    ]
    if not inside:
        raise RtmsError("holds no electrodes. Give a table with the columns name, x, y and z.")
    return rows[0 if headed else inside[0] : inside[-1] + 1]
