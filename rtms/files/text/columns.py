"""What each column of a table holds, going by its name and its first values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.source import Channel
from rtms.base.units import microvolts_in
from rtms.files.text.cells import clock_seconds, is_missing, number
from rtms.files.text.stamps import unix_scale
from rtms.files.text.table import Row, Table
from rtms.files.triggers import is_trigger

_TIME = re.compile(
    r"(unix|lsl|original|elapsed)?[ _]?(t|ts|times?|time[ _]?stamps?|sec(ond)?s|zeit|temps)"
    r"([ _]?(s|sec|seconds|ms|[uµ]s|unix|lsl))?\s*([(\[:].*)?",
    re.IGNORECASE,
)
_BOOKKEEPING = re.compile(
    r"(eeg\.)?(sample|packet|package|row)?[ _]?"
    r"(index|count(er)?|num(ber)?|n[or]\.?|id|sample|epoch|#)|event (date|duration)|not used",
    re.IGNORECASE,
)
_MARKERS = re.compile(
    r"(markers?|events?|annotations?|comments?|notes?|elements|stimulus|labels?)"
    r"[ _]?(\d*|channel|id|code|value(int)?|hardware)",
    re.IGNORECASE,
)
_NAME_AND_UNIT = re.compile(r"(.+?)\s*(?:[(\[]|[ _/])\s*([^\W\d_]{1,10})\s*[)\]]?")
_STATED_UNIT = re.compile(r"(?<![a-z])units?[^\w\n]+(\w+)", re.IGNORECASE)


@dataclass(frozen=True)
class Columns:
    """The columns by their job. Counters and other text have none."""

    channels: dict[int, Channel]
    markers: list[int]
    sparse: frozenset[int]
    """Those that are mostly empty at first. Rows may stop short of them, and they may hold text."""
    time: int | None
    time_heading: str
    is_clock: bool
    """Whether the time is written as hours, minutes and seconds."""


def classify(table: Table, given: Sequence[str]) -> Columns:
    """Sort the columns. ``given`` are the user's names for the channels."""
    names, units = _names_and_units(table)
    cells = list(zip(*table.sample, strict=True))
    values = {
        at: column for at in range(table.width) if (column := _values(cells[at], table)) is not None
    }
    clocks = [at for at in range(table.width) if np.isfinite(clock_seconds(cells[at][0]))]
    times = [at for at, column in values.items() if _is_time(names[at], column, at)]
    markers = [at for at, name in enumerate(names) if _MARKERS.fullmatch(name)]
    signals = [
        at
        for at, column in values.items()
        if at not in (*times, *markers) and not _is_bookkeeping(names[at], column, at)
    ]
    # A user who names every column means those that are no channels too.
    kept = list(values) if len(given) == len(values) else signals
    triggers = [at for at in signals if is_trigger(names[at])]
    time = next(iter(times + clocks), None)
    return Columns(
        channels={at: _channel(names[at], units[at], at in triggers) for at in kept},
        markers=markers + triggers,
        sparse=frozenset(at for at in kept if len(values[at]) <= len(table.sample) / 2),
        time=time,
        time_heading="" if time is None else f"{names[time]} {units[time]}",
        is_clock=time in clocks,
    )


def _names_and_units(table: Table) -> tuple[list[str], list[str]]:
    stated = (match[1] for match in _STATED_UNIT.finditer("".join(table.preamble)))
    unit = next((unit for unit in stated if _is_voltage(unit)), "")
    rows = [_aligned(row, table) for row in reversed(table.headings)]
    # Of two rows of headings the more varied one has the names, and the other units or groups.
    names = max(rows, key=lambda row: len(set(row)), default=[""] * table.width)
    units = (row for row in rows if row is not names and any(map(_is_voltage, row)))
    return names, next(units, [unit] * table.width)


def _aligned(heading: Row, table: Table) -> Row:
    cells = [" ".join(cell.split()).strip("'") for cell in heading]
    # R gives no name to its first column, which numbers the rows.
    lacks_first = len(cells) < table.width and table.sample[0][0] == "1"
    return ([""] * lacks_first + cells + [""] * table.width)[: table.width]


def _is_voltage(unit: str) -> bool:
    return "v" in unit.lower() and microvolts_in(unit) is not None


def _channel(name: str, unit: str, is_codes: bool) -> Channel:
    if (parts := _NAME_AND_UNIT.fullmatch(name)) and _is_voltage(parts[2]):
        name, unit = parts.groups()
    return Channel(name, "stim" if is_codes else "", unit)


def _values(cells: Sequence[str], table: Table) -> Floats | None:
    """Return a column's numbers, or None if it is text."""
    present = [number(cell, table.point) for cell in cells if not is_missing(cell)]
    if present.count(None) > len(present) / 2:
        return None
    return np.array([value for value in present if value is not None])


def _is_time(name: str, values: Floats, position: int) -> bool:
    if len(values) < 2 or values[-1] <= values[0]:
        return bool(_TIME.fullmatch(name)) and len(values) > 0
    if name:
        return bool(_TIME.fullmatch(name)) or ("time" in name.lower() and _is_unix(values))
    steps = np.diff(values)
    is_even = bool(steps.min() > 0 and np.ptp(steps) <= steps.mean() / 2)
    return _is_unix(values) or (position == 0 and is_even and bool(steps.mean() < 1))


def _is_unix(values: Floats) -> bool:
    scale = unix_scale(values[0])
    return scale is not None and float(np.ptp(values)) * scale < 3600


def _is_bookkeeping(name: str, values: Floats, position: int) -> bool:
    if name and not name.startswith("Unnamed"):
        return bool(_BOOKKEEPING.fullmatch(name))
    steps = np.diff(values)
    counts = len(steps) > 0 and np.isin(steps, (0, 1, 2)).mean() > 0.9 and steps.any()
    return len(values) == 0 or (position == 0 and bool(counts))
