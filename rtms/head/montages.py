"""Electrode positions from one of MNE's montages or from a file."""

import logging
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtms.base import limits
from rtms.base.arrays import Floats
from rtms.base.errors import RtmsError, suggestion
from rtms.base.text import encoding_of, read_text
from rtms.head.alignment import align
from rtms.head.electrodes import Electrodes, parse_electrodes
from rtms.head.labels import key_of
from rtms.head.sites import FIDUCIALS, standard_name

logger = logging.getLogger(__name__)

_MOST_BYTES = 2_000_000
_NOT_CHANNELS = ("gnd", "ground", "ref", "cms", "drl")


class Montage(NamedTuple):
    """Electrodes in their file's order, without landmarks and ground; NaN where one is absent."""

    name: str
    electrodes: dict[str, Floats]
    is_file: bool


def load_montage(name_or_path: str | Path) -> Montage:
    """Put a montage on the unit sphere, keeping the electrodes that it lists without a position."""
    path = Path(name_or_path).expanduser()
    is_file = path.is_file()
    electrodes = _from_file(path) if is_file else _from_mne(str(name_or_path))
    names = [name for name, _ in electrodes]
    try:
        places = align(names, np.array([point for _, point in electrodes], dtype=float))
    except RtmsError as error:
        raise RtmsError(f'The positions in "{name_or_path}" {error}') from None
    has_landmarks = any(standard_name(name) == "LPA" for name in names)
    landmarks = (*FIDUCIALS, "Nz") if has_landmarks else FIDUCIALS
    kept = {
        name: place
        for name, place in zip(names, places, strict=True)
        if standard_name(name) not in landmarks and name.lower() not in _NOT_CHANNELS
    }
    return Montage(path.name, kept, is_file)


def _from_file(path: Path) -> Electrodes:
    if path.stat().st_size > _MOST_BYTES:
        raise RtmsError(f'"{path}" is too large for an electrode file. Check --montage.')
    text = read_text(path)
    try:
        electrodes = [
            entry for entry in parse_electrodes(text, path) if entry[0].lower() != "headshape"
        ]
    except RtmsError as error:
        raise RtmsError(f'"{path}" {error}') from None
    if not 0 < len(electrodes) <= 2 * limits.MAX_CHANNELS:
        raise RtmsError(f'"{path}" holds {len(electrodes)} electrodes. Give those of one cap.')
    [(key, count)] = Counter(key_of(name) for name, _ in electrodes).most_common(1)
    if count > 1:
        twice = next(name for name, _ in electrodes if key_of(name) == key)
        raise RtmsError(f'"{path}" lists {twice} more than once. Keep one of them.')
    foreign = [name for name, _ in electrodes if not name.isascii()]
    if foreign and encoding_of(path.read_bytes()) == "latin-1":
        logger.warning(
            '"%s" is not Unicode, so "%s" may be misread. Save it as UTF-8.', path, foreign[0]
        )
    return electrodes


def _from_mne(name: str) -> Electrodes:
    import mne  # slow to import, and seldom needed

    known = {montage.lower(): montage for montage in mne.channels.get_builtin_montages()}
    lower = name.lower()
    spellings = (  # MNE 1.13 renamed the first, and added the others
        lower.replace("standard_", "colin27_"),
        lower,
        lower.replace("colin27_", "standard_"),
        "standard_1005" if lower.startswith(("spherical_10", "fsaverage_10")) else lower,
    )
    found = next((known[spelling] for spelling in spellings if spelling in known), None)
    if found is None:
        hint = suggestion(name, ["standard_1005", "standard_1020", *known.values()])
        raise RtmsError(
            f'--montage "{name}" is neither a file nor one of MNE\'s montages.'
            + (hint or " Check the path, or give a name such as biosemi128 or GSN-HydroCel-129.")
        )
    places = mne.channels.make_standard_montage(found).get_positions()
    landmarks = {key: places[key] for key in ("nasion", "lpa", "rpa") if places[key] is not None}
    return [(label, tuple(point)) for label, point in (places["ch_pos"] | landmarks).items()]
