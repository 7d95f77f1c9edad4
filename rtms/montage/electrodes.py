"""Reads electrode files into names and coordinates: x is right, y the nose and z up.

An error's message continues a sentence that begins with the file's name.
"""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.delimited import (
    SPREADSHEET_ERROR,
    best_separator,
    is_number,
    parse_number,
    split_line,
)
from rtms.core.errors import RtmsError
from rtms.core.nested import parse_xml
from rtms.core.sidecars import entities_of, metadata_of
from rtms.montage.sphere import directions, standard_name

_COMMENT = re.compile(f"%|//|(?!{SPREADSHEET_ERROR})#")
_UNITS = re.compile(r"[(\[]?(?:[cm]?m|deg.*|°|[−-]|units?|)[)\]]?", re.IGNORECASE)
_MISSING = {"", "n/a", "na", "nan", "#n/a", "-", "−", "none", "null", "[]"}
_NAME_HEADS = ("label", "labels", "name", "names", "site", "ch_name", "channel_name")
_VAGUE_NAME_HEADS = ("electrode", "channel", "chan", "ch", "sensor", "id", "number")

Point = tuple[float, float, float]
Electrodes = list[tuple[str, Point]]
_Reading = tuple[int | None, list[int], Callable[..., Point]]
"""The column of the names, those of the coordinates, and what makes a point of these."""
_POLAR_SUFFIXES = (".loc", ".locs", ".eloc")
_NOSE_FIRST = re.compile(r"\b(CTF|EEGLAB|4DBti|KitYokogawa|ALS)\b")
_RIGHT_FIRST = re.compile(
    r"\b(CapTrak|RAS|(Elekta)?Neuromag|Chieti|ACPC|ScanRAS|MNI|ICBM|IXI|fs[aL]|Talairach)",
    re.IGNORECASE,
)
"""The coordinate systems of BIDS, by their axes."""


class _ElectrodeRow(NamedTuple):
    """A line of the file, cut into cells."""

    line: int
    cells: list[str]

    def numbers(self, columns: Sequence[int]) -> list[float]:
        """Return these cells' values, with NaN for those that are marked as missing."""
        cells = [self.cells[column] if column < len(self.cells) else "" for column in columns]
        for cell in cells:
            if not is_number(cell) and cell.lower() not in _MISSING:
                raise RtmsError(f'has "{cell[:40]}" on line {self.line}. Put a number there.')
        return [math.nan if value is None else value for value in map(parse_number, cells)]


def _read_table(text: str) -> tuple[dict[str, int], list[_ElectrodeRow]]:
    """Return the header's columns, and the electrodes' rows among titles, comments and credits."""
    lines = re.sub("[\u200b\ufeff\x1a]", "", text).split("\n")
    rows = _cut(lines, best_separator(lambda separator: _count_coordinates(_cut(lines, separator))))
    header = next((row for row in rows if _columns(row)), None)
    rows = [row for row in rows if not _COMMENT.match(row.cells[0]) and not _columns(row)]
    if header:
        rows = [
            row
            for row in rows
            if row.line > header.line and not all(map(_UNITS.fullmatch, row.cells))
        ]
    return _columns(header) if header else {}, _body(rows, header is not None)


def _cut(lines: Sequence[str], separator: str) -> list[_ElectrodeRow]:
    rows = []
    for number, line in enumerate(lines, 1):
        if separator == " ":
            line = re.sub(r"^(#|%|//) ", r"\1", " ".join(line.split()))
        cells = [cell.strip() for cell in split_line(line, separator)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_ElectrodeRow(number, cells))
    return rows


def _count_coordinates(rows: Sequence[_ElectrodeRow]) -> int:
    """Count the cells that are numbers, in the rows that this separator has fully split."""
    lumps = re.compile(r"\d\s+[+−-]?\d|[;\t|]")
    clean = [row for row in rows if not any(map(lumps.search, row.cells))]
    return sum(min(3, count) for count in map(_count_numbers, clean) if count >= 2)


def _count_numbers(row: _ElectrodeRow) -> int:
    return sum(map(is_number, row.cells))


def _columns(row: _ElectrodeRow) -> dict[str, int]:
    """Read a row as a header, whose ``X (mm)`` or ``pos_x`` is ``x``; empty if it is none."""
    heads = [re.sub(r"^[#%/\s]+|\s*[(\[].*", "", cell.lower()) for cell in row.cells]
    heads = [re.sub(r"^(?:pos|loc|coord)[a-z]*[_ .]?|[_ ][cm]?m$", "", head) for head in heads]
    heads = [head.replace(" ", "_") for head in heads]
    columns = {head: column for column, head in reversed(list(enumerate(heads)))}
    if not any(set(kind) <= set(columns) for kind in ("xy", ("theta", "phi"), ("theta", "radius"))):
        return {}
    name = next((head for head in _NAME_HEADS + _VAGUE_NAME_HEADS if head in columns), None)
    return columns if name is None else columns | {"name": columns[name]}


def _body(rows: list[_ElectrodeRow], headed: bool) -> list[_ElectrodeRow]:
    """Keep the rows from the first electrode to the last, with or without a position."""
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


def parse_electrodes(text: str, path: Path, recording: Path | None = None) -> Electrodes:
    """Return the electrodes of the file at ``path``, whose content is ``text``, in its order.

    If it is a sidecar of a BIDS ``recording``, the sidecars of that recording give its axes.
    """
    if text.lstrip().startswith("<"):
        return _brainvision(text)
    if re.search(r"^\s*positions\s*$", text, re.IGNORECASE | re.MULTILINE):
        return _asa(text)
    header, rows = _read_table(text)
    if not header:  # tabs and spaces only line the columns up
        rows = [_ElectrodeRow(line, list(filter(None, cells))) for line, cells in rows]
    name, columns, frame = _by_header(header, rows) if header else _by_shape(rows, path)
    electrodes = [
        (_name(row, name, index), frame(*row.numbers(columns))) for index, row in enumerate(rows)
    ]
    cartool = re.match(r"\s*(\d+)[ \t]+[\d.,]+\s*\n", text)
    if cartool and int(cartool[1]) != len(electrodes):
        raise RtmsError(
            f"announces {cartool[1]} electrodes and holds {len(electrodes)}. Export it again."
        )
    if frame is _cartesian and path.name.endswith("electrodes.tsv"):
        return _along_bids_axes(electrodes, path, recording)
    return electrodes


def _cartesian(x: float, y: float, z: float) -> Point:
    return x, y, z


def _nose_first(nose: float, left: float, up: float) -> Point:
    return -left, nose, up


def _besa(theta: float, phi: float) -> Point:
    """Degrees from Cz, negative on the left, and anticlockwise from the right ear."""
    theta, phi = math.radians(theta), math.radians(phi)
    return math.sin(theta) * math.cos(phi), math.sin(theta) * math.sin(phi), math.cos(theta)


def _eeglab_polar(theta: float, radius: float) -> Point:
    """Degrees clockwise from the nose, and half turns from Cz."""
    return _besa(180 * radius, 90 - theta)


def _by_header(at: dict[str, int], rows: Sequence[_ElectrodeRow]) -> _Reading:
    name = at.get("name", _text_column(rows))
    if {"x", "y", "z"} <= set(at):
        return name, [at["x"], at["y"], at["z"]], _nose_first if "sph_theta" in at else _cartesian
    if "theta" not in at or not {"phi", "radius"} & set(at):
        raise RtmsError("has x and y but no z. Give the positions in three dimensions.")
    if "phi" in at:
        return name, [at["theta"], at["phi"]], _besa
    return name, [at["theta"], at["radius"]], _eeglab_polar


def _by_shape(rows: Sequence[_ElectrodeRow], path: Path) -> _Reading:
    suffix = path.suffix.lower()
    widths = [len(row.cells) for row in rows]
    width = max(set(widths), key=widths.count)
    for row in rows:
        if len(row.cells) != width:
            raise RtmsError(
                f"has {len(row.cells)} columns on line {row.line} and {width} elsewhere. "
                "Correct that line."
            )
    name = _text_column(rows)
    if name is None and width > 3:
        name = width - 1 if suffix in (".xyz", *_POLAR_SUFFIXES) else 0
    filled = [
        column for column in range(width) if any(is_number(row.cells[column]) for row in rows)
    ]
    numbers = [column for column in filled if column != name]
    if suffix in _POLAR_SUFFIXES and len(numbers) in (2, 3):
        return name, numbers[-2:], _eeglab_polar
    if suffix == ".xyz" and len(numbers) == 4:
        return name, numbers[1:], _nose_first
    if len(numbers) == 2 or (suffix == ".elp" and len(numbers) == 3):
        return name, numbers[:2], _besa
    if len(numbers) == 3:
        return name, numbers, _cartesian
    raise RtmsError("does not say what its columns are. Add a header such as: name, x, y, z.")


def _text_column(rows: Sequence[_ElectrodeRow]) -> int | None:
    """Find the column with the most different words."""
    words = [
        len({row.cells[column] for row in rows if not is_number(row.cells[column])} - {"", "n/a"})
        for column in range(min(len(row.cells) for row in rows))
    ]
    return words.index(max(words)) if any(words) else None


def _name(row: _ElectrodeRow, column: int | None, index: int) -> str:
    if column is None:
        return str(index + 1)
    if column >= len(row.cells) or not row.cells[column]:
        raise RtmsError(f"names no electrode on line {row.line}. Correct that line.")
    return row.cells[column]


def _along_bids_axes(electrodes: Electrodes, path: Path, recording: Path | None) -> Electrodes:
    """Go by the coordinate system, or else by the landmarks. Names of sites fix the axes later."""
    space = entities_of(path).get("space", "")
    owner = recording.with_name(f"space-{space}_{recording.name}") if recording and space else None
    about = metadata_of(owner or recording or path, "coordsystem.json")
    system = str(about.get("EEGCoordinateSystem", space))
    if system == "Other":
        system = " ".join(re.findall("ALS|RAS", str(about.get("EEGCoordinateSystemDescription"))))
    if _NOSE_FIRST.match(system):
        return [(name, _nose_first(*point)) for name, point in electrodes]
    if _RIGHT_FIRST.match(system) or not (about or recording):
        return electrodes
    if (axes := _axes_by_landmarks(electrodes, about)) is not None:
        return [(name, _cartesian(*(axes @ point).tolist())) for name, point in electrodes]
    if sum(bool(standard_name(name)) and math.isfinite(sum(at)) for name, at in electrodes) < 3:
        raise RtmsError(
            "has axes that nothing defines. In its coordsystem.json, set EEGCoordinateSystem to "
            "CapTrak if y points to the nose, or to EEGLAB if x does."
        )
    return electrodes


def _axes_by_landmarks(electrodes: Electrodes, about: dict[str, Any]) -> Floats | None:
    """Return the directions of the right ear, the nose and the top, as rows."""
    for given in (dict(electrodes), about.get("AnatomicalLandmarkCoordinates")):
        with suppress(AttributeError, KeyError, TypeError, ValueError), np.errstate(all="ignore"):
            marks = {name.lower()[:3]: np.array(at, float) for name, at in (given or {}).items()}
            right = marks["rpa"] - marks["lpa"]
            up = np.cross(right, marks["nz" if "nz" in marks else "nas"] - marks["lpa"])
            axes = directions(np.array([right, np.cross(up, right), up]))
            if np.linalg.det(axes) > 0.99:
                return axes
    return None


def _brainvision(text: str) -> Electrodes:
    """Read a ``.bvef`` in the order of its channel numbers, or a CapTrak ``.bvct``."""
    nodes = (
        {child.tag: (child.text or "").strip() for child in node} for node in parse_xml(text).iter()
    )
    listed = [fields for fields in nodes if "name" in fields and fields.keys() & {"theta", "x"}]
    # CapTrak saves the cap's ideal layout after the measured positions.
    listed = [fields for fields in listed if "x" in fields] or listed
    if not listed:
        raise RtmsError("holds no electrodes. Give a BrainVision .bvef or .bvct file.")
    listed.sort(key=lambda fields: _field(fields, "number") if fields.get("number") else math.inf)
    return [(fields["name"], _xml_point(fields)) for fields in listed]


def _xml_point(fields: dict[str, str]) -> Point:
    if "x" in fields:
        return _cartesian(*(_field(fields, axis) for axis in "xyz"))
    if "radius" in fields and _field(fields, "radius") == 0:  # BrainVision's "no position"
        return 0, 0, 0
    return _besa(_field(fields, "theta"), _field(fields, "phi"))


def _field(fields: dict[str, str], tag: str) -> float:
    if (value := parse_number(fields.get(tag, ""))) is None:
        raise RtmsError(f"has no number as the {tag} of {fields['name']}. Put one there.")
    return value


def _asa(text: str) -> Electrodes:
    """Read an ``.elc``: a block of positions, named on their own lines or in a block after."""
    flags = re.IGNORECASE | re.MULTILINE
    head, body = re.split(r"^[ \t]*positions[ \t]*$", text, maxsplit=1, flags=flags)
    block, *after = re.split(r"^\s*(?=labels|number|polygons|headshape)", body, flags=flags)
    _, rows = _read_table("\n" * head.count("\n") + block.replace(":", " "))
    names = [" ".join(row.cells[:-3]) for row in rows]
    if not all(names):
        listed = next((part[6:] for part in after if part.lower().startswith("labels")), "")
        lines = [line.strip() for line in listed.split("\n") if line.strip()[:1] not in ("", "#")]
        names = lines if len(lines) == len(rows) else " ".join(lines).split()
    if len(names) != len(rows):
        raise RtmsError(f"has {len(rows)} positions and {len(names)} labels. Export it again.")
    points = [_ElectrodeRow(row.line, row.cells[-3:]).numbers(range(3)) for row in rows]
    return [(name, _cartesian(*point)) for name, point in zip(names, points, strict=True)]
