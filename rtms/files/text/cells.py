"""Numbers and times as people, spreadsheets and devices spell them."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.cells import SPREADSHEET_ERROR

_MISSING = frozenset(("", "-", "na", "n/a", "null", "none", "nan", "-nan(ind)"))
_GROUPED = {
    point: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}'’\s]\d{{3}})+([{point}]\d*)?")
    for point, mark in (".,", ",.")
}
_CLOCK = re.compile(r"(?<![\d:])(\d\d?):(\d\d):(\d\d)(?:[.,:](\d+))?\s*([ap]m)?", re.IGNORECASE)


def is_missing(cell: str) -> bool:
    cell = cell.strip()
    return cell.lower() in _MISSING or (
        cell[0] == "#" and bool(re.fullmatch(SPREADSHEET_ERROR, cell))
    )


def number(cell: str, point: str) -> float | None:
    """Read a number whose decimal mark is ``point``: NaN if missing, None if it is no number."""
    if is_missing(cell):
        return math.nan
    cell = cell.strip().replace("−", "-")
    if grouped := _GROUPED[point].fullmatch(cell):
        cell = cell.replace(grouped[1][0], "")
    try:
        return float(cell.replace(point, "."))
    except ValueError:
        return None


def numbers(cells: Sequence[str], point: str) -> Floats:
    """Read a column. A ValueError's argument is the index of a cell that is no number."""
    try:
        if point == ".":
            return np.fromiter(map(float, cells), float, len(cells))
        if "." not in (joined := "\n".join(cells)):
            return np.fromiter(map(float, joined.replace(",", ".").split("\n")), float, len(cells))
    except ValueError:
        pass
    values = [number(cell, point) for cell in cells]
    if None in values:
        raise ValueError(values.index(None))
    return np.array(values, float)


def clock_seconds(cell: str) -> float:
    """Read the time of day in a clock reading, with or without a date, or return NaN."""
    if not (clock := _CLOCK.search(cell)):
        return math.nan
    hours, minutes, seconds, fraction, half = clock.groups("")
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    return hour * 3600 + int(minutes) * 60 + float(f"{seconds}.{fraction}")


def clock_utc(cell: str) -> datetime | None:
    """Return the moment of an ISO date that has a time zone."""
    try:
        moment = datetime.fromisoformat(cell.strip())
    except ValueError:
        return None
    return moment.astimezone(UTC) if moment.tzinfo else None
