"""Maps from other programs, with their channels named and placed as a recording's would be."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.errors import RtmsError
from rtms.base.source import Channel
from rtms.head.layout import Layout, choose_channels
from rtms.head.montages import load_montage
from rtms.maps.fif import read_fif
from rtms.maps.tables import read_table
from rtms.settings import Settings

_TABLE = "a table of maps"
_KINDS = {
    ".set": "a MICROSTATELAB set",
    ".fif": "a pycrostates model",
    **dict.fromkeys((".ep", ".csv", ".tsv", ".txt"), _TABLE),
}
_ELECTRODE_SUFFIXES = (".xyz", ".sfp", ".elc", ".loc", ".locs", ".ced", ".bvef", ".elp")
_MOST_TABLE_BYTES = 2_000_000

_log = logging.getLogger(__name__)


class Imported(NamedTuple):
    layout: Layout
    maps: Floats
    classes: list[str]
    """Empty if the file does not name them."""
    kind: str


def import_maps(path: Path, count: int | None, montage: str | Path | None) -> Imported:
    """Read a file of maps. ``montage`` serves only where the file has no electrodes of its own."""
    kind = _KINDS.get(path.suffix.lower())
    if kind is None:
        raise RtmsError(f'"{path}" is not a file of maps. Give .json, {", ".join(_KINDS)}.')
    classes, names, maps, positions = _read(path, kind, count)
    electrodes = None if np.nan_to_num(positions).any() else _beside(path) or montage
    names = names or _names_in_order(path, maps.shape[1], electrodes)
    if len(names) != maps.shape[1]:
        raise RtmsError(
            f'"{path}" has {len(names)} electrodes, but maps of {maps.shape[1]} values. '
            "Export it again."
        )
    layout = _place(path, names, positions, electrodes)
    named = classes if len(classes) == len(maps) else []
    return Imported(layout, maps[:, list(layout.picks)], named, kind)


def _read(path: Path, kind: str, count: int | None) -> tuple[list[str], list[str], Floats, Floats]:
    if kind == _TABLE and path.stat().st_size > _MOST_TABLE_BYTES:
        raise RtmsError(f'"{path}" is too large for {kind}. To fit a recording, use rtms fit.')
    try:
        if kind == _TABLE:
            classes, names, maps = read_table(path)
            return classes, names, maps, np.zeros((maps.shape[1], 3))
        if path.suffix.lower() == ".fif":
            return read_fif(path)
        from rtms.maps.microstatelab import read_set  # brings in SciPy and h5py

        return read_set(path, count)
    except (RtmsError, PermissionError):
        raise
    except Exception as error:  # the readers of damaged files fail in every possible way
        raise RtmsError(
            f'"{path}" is not {kind}, or it is damaged. Check the path, or export it again.'
        ) from error


def _beside(path: Path) -> Path | None:
    candidates = (path.with_suffix(suffix) for suffix in _ELECTRODE_SUFFIXES)
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def _names_in_order(path: Path, count: int, electrodes: str | Path | None) -> list[str]:
    if electrodes is None:
        raise RtmsError(
            f'"{path}" does not name its {count} electrodes. Put their file beside it, such as '
            f'"{path.with_suffix(".xyz").name}", or give --montage FILE.'
        )
    names = list(load_montage(electrodes).electrodes)
    if len(names) != count:
        raise RtmsError(
            f'The maps in "{path}" have {count} values, but "{electrodes}" has {len(names)} '
            f'electrodes. Put their own file beside them, as "{path.with_suffix(".xyz").name}".'
        )
    return names


def _place(
    path: Path, names: list[str], positions: Floats, electrodes: str | Path | None
) -> Layout:
    channels = [
        Channel(name, position=(x, y, z)) for name, (x, y, z) in zip(names, positions, strict=True)
    ]
    try:
        layout = choose_channels(channels, Settings(montage=electrodes))
    except RtmsError as error:
        if electrodes is not None:
            raise RtmsError(f'The electrodes of "{path}" cannot be placed. {error}') from None
        raise RtmsError(
            f'"{path}" has fewer than four scalp electrodes with a known position. Put their file '
            f'beside it, such as "{path.with_suffix(".xyz").name}", or give --montage FILE.'
        ) from None
    for note in layout.notes:
        _log.warning('In "%s": %s', path.name, note)
    return layout
