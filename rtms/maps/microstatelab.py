"""MICROSTATELAB's ``.set`` files: EEGLAB datasets with maps in ``msinfo``."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from pymatreader import read_mat

from rtms.base.arrays import Floats
from rtms.base.errors import RtmsError

_USUAL_COUNT = 4
_QUARTER_TURNS = {"+X": 1, "+Y": 0, "-X": 3, "-Y": 2}
"""By where the file has the nose: the anticlockwise turns that bring it to +y."""


def read_set(path: Path, count: int | None) -> tuple[list[str], list[str], Floats, Floats]:
    """Return the classes, channels, maps and positions; a position is NaN if unknown."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about MATLAB objects, none of which we use
        content = read_mat(path, variable_names=["EEG", "msinfo", "chanlocs", "chaninfo"])
    dataset = content.get("EEG", content)
    solutions = _solutions(dataset.get("msinfo"))
    if not solutions:
        raise RtmsError(
            f'"{path}" holds no microstate maps. Give a set that MICROSTATELAB has clustered, '
            "or fit maps to this recording with rtms fit."
        )
    solution = solutions[_choose(path, sorted(solutions), count)]
    electrodes = _rows(dataset["chanlocs"])
    channels = [str(electrode["labels"]) for electrode in electrodes]
    classes = [str(label) for label in solution.get("Labels", ())]
    return classes, channels, solution["Maps"], _positions(electrodes, dataset.get("chaninfo"))


def _solutions(msinfo: Any) -> dict[int, dict[str, Any]]:
    if not isinstance(msinfo, dict) or "MSMaps" not in msinfo:
        return {}
    filled = [row for row in _rows(msinfo["MSMaps"]) if np.ndim(row["Maps"]) == 2]
    return {len(row["Maps"]): row for row in filled if len(row["Maps"]) > 1}


def _choose(path: Path, counts: list[int], wanted: int | None) -> int:
    count = wanted or (counts[0] if len(counts) == 1 else _USUAL_COUNT)
    if count not in counts:
        raise RtmsError(
            f'"{path}" has sets of {", ".join(map(str, counts))} maps, but none of {count}. '
            f'Choose one, as in "{path}:{counts[0]}".'
        )
    return count


def _rows(structs: Any) -> list[dict[str, Any]]:
    """Return a MATLAB struct array as a list; it is read as a dict of columns, or as one row."""
    if not isinstance(structs, dict):
        return list(structs)
    if not all(isinstance(column, list) for column in structs.values()):
        return [structs]
    return [dict(zip(structs, row, strict=True)) for row in zip(*structs.values(), strict=True)]


def _positions(electrodes: list[dict[str, Any]], chaninfo: Any) -> Floats:
    x, y, z = (np.array([_number(each.get(axis, ())) for each in electrodes]) for axis in "XYZ")
    nose = chaninfo.get("nosedir") if isinstance(chaninfo, dict) else None
    turned = (x + 1j * y) * 1j ** _QUARTER_TURNS.get(str(nose), 1)
    return np.column_stack([turned.real, turned.imag, z])


def _number(cell: Any) -> float:
    return float(np.ravel(cell)[0]) if np.size(cell) == 1 else float("nan")
