"""Maps as tables of text: Cartool's ``.ep``, and CSV either way round."""

import csv
import re
from pathlib import Path

import numpy as np

from rtms.base import limits
from rtms.base.arrays import Floats
from rtms.base.cells import from_cell
from rtms.base.errors import RtmsError
from rtms.base.text import read_text

_CHANNEL_HEADINGS = ("channel", "channels", "electrode", "electrodes")


def read_table(path: Path) -> tuple[list[str], list[str], Floats]:
    """Return the classes, the channels and the maps; names that the file lacks are empty lists.

    There are more channels than maps, and that tells which way round the table is.
    """
    rows = _split(read_text(path))
    if len(rows) < limits.MIN_CLASSES or len({len(row) for row in rows}) != 1:
        raise RtmsError(
            f'"{path}" is not a table with lines of one length. Give a line a map, a column a '
            "channel."
        )
    has_header = not _are_numbers(rows[0][1:]) or rows[0][0].lower() in ("", "class", "channel")
    header, body = (rows[0], rows[1:]) if has_header else ([], rows)
    has_stub = not _are_numbers([row[0] for row in body]) or (has_header and _names_rows(header[0]))
    across, down = header[has_stub:], [row[0] for row in body if has_stub]
    cells = [row[has_stub:] for row in body]
    if not all(map(_are_numbers, cells)):
        raise RtmsError(f'"{path}" has cells that are not numbers. Fill them in, or remove them.')
    values = np.array(cells, dtype=float)
    corner = header[0].lower() if header else ""
    if corner in _CHANNEL_HEADINGS or (corner != "class" and len(values) > values.shape[1]):
        return across, down, values.T
    return down, across, values


def _split(text: str) -> list[list[str]]:
    lines = [line for line in text.split("\n") if line.strip(" \t,;")]
    delimiter = next((mark for mark in ";," if lines and mark in lines[0]), None)
    if delimiter is None:
        tabbed = bool(lines) and "\t" in lines[0].rstrip() and not _are_numbers(lines[0].split())
        rows = [line.rstrip().split("\t") if tabbed else line.split() for line in lines]
    else:
        rows = list(csv.reader(lines, delimiter=delimiter))
    return [[_tidy(cell) for cell in row] for row in rows]


def _tidy(cell: str) -> str:
    """Trim a cell, and read a decimal comma as a point."""
    return re.sub(r"^([-+]?\d+),(\d+(?:[eE][-+]?\d+)?)$", r"\1.\2", from_cell(cell.strip()))


def _names_rows(corner: str) -> bool:
    return corner.lower() in ("", "class", "map", *_CHANNEL_HEADINGS)


def _are_numbers(cells: list[str]) -> bool:
    try:
        np.array(cells, dtype=float)
    except ValueError:
        return False
    return True
