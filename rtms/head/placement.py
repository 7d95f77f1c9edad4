"""Give each column a position: from the montage, its name or the source's own coordinates."""

from collections.abc import Sequence

import numpy as np

from rtms.base import limits
from rtms.base.errors import RtmsError
from rtms.head.alignment import align
from rtms.head.columns import Column, listing, relabel
from rtms.head.labels import key_of, numbered_run, read_labels
from rtms.head.montages import Montage
from rtms.head.selection import is_other_type
from rtms.head.sites import site_position

_VERTEX = ("cz", "vref")
"""A geodesic net's last electrode is its reference, which a recording may well lack."""
_MOST_OTHER_CHANNELS = 12
"""Sensors and counters that may follow the EEG in a source that labels none of them."""


def name_from_montage(columns: Sequence[Column], montage: Montage) -> list[str]:
    """Give merely numbered columns the montage's names in order, unless they have them already."""
    free = [each for each in columns if not each.why_not and not is_other_type(each.channel.type)]
    run = [free[index] for index in numbered_run([column.label for column in free])]
    if len(run) < max(limits.MIN_CHANNELS, sum(bool(column.label.site) for column in free) + 1):
        return []
    names = list(montage.electrodes)
    if len(names) == len(run) + 1 and key_of(names[-1]) in _VERTEX:
        names.pop()
    rank = {key_of(name): index for index, name in enumerate(names)}
    ranks = [rank.get(key_of(column.label.text)) for column in run]
    shared = {index: found for index, found in enumerate(ranks) if found is not None}
    if not montage.is_file:
        _check_same_cap(run, names, montage, len(shared))
    as_listed = len(names) == len(run) and all(index == found for index, found in shared.items())
    if len(shared) == len(run) or (shared and not as_listed):
        return [_mismatch(run, names, montage)] if len(names) > 1.5 * len(run) else []
    if not 0 <= len(run) - len(names) <= _MOST_OTHER_CHANNELS:
        raise RtmsError(_mismatch(run, names, montage))
    relabel(columns, {column.index: name for column, name in zip(run, names, strict=False)})
    return [
        f"{len(names)} channels ({run[0].source_name} to {run[len(names) - 1].source_name}) are "
        f'taken to be the electrodes of "{montage.name}", in its order.'
    ]


def place_from_montage(columns: Sequence[Column], montage: Montage) -> list[str]:
    """Look each column up by its label, then by its site; the 10-05 system fills what is absent."""
    labels = read_labels(list(montage.electrodes))
    known = [
        pair
        for pair in zip(labels, montage.electrodes.values(), strict=True)
        if np.isfinite(pair[1]).all()
    ]
    # Two tables, so that socket C3 and site C3 are never taken for each other.
    by_site = {label.site: place for label, place in reversed(known) if label.site}
    by_socket = {key_of(label.text): place for label, place in known if not label.site}
    for column in columns:
        key, site = key_of(column.label.text), column.label.site
        column.position = by_site.get(site) if site else by_socket.get(key)
    absent = [
        each for each in columns if each.position is None and each.label.site and not each.why_not
    ]
    place_from_names(absent)
    if not absent:
        return []
    return [f'"{montage.name}" lacks {listing(absent)}, so the 10-05 positions are used for them.']


def place_from_source(columns: Sequence[Column]) -> list[str]:
    """Use the 10-05 sites of names, and the source's coordinates where names say nothing."""
    place_from_names(columns)
    points = np.array([column.channel.position or (0, 0, 0) for column in columns], dtype=float)
    points[[bool(column.label.not_scalp) for column in columns]] = 0
    located = [each for each in columns if np.nan_to_num(points[each.index]).any()]
    unnamed = [column for column in located if not column.label.site]
    if all(column.why_not for column in unnamed):
        return []
    try:
        places = align([column.label.text for column in columns], points)
    except RtmsError as error:
        return [f"The source's own coordinates are not used, as they {error}"]
    # On a net that is mostly numbered, a name only marks the electrode nearest to that site.
    for column in located if 2 * len(unnamed) > len(located) else unnamed:
        if np.isfinite(places[column.index]).all():
            column.position = places[column.index]
    return []


def place_from_names(columns: Sequence[Column]) -> None:
    """Put the columns that are named after a site there."""
    for column in columns:
        column.position = site_position(column.label.site)


def _check_same_cap(
    run: Sequence[Column], names: Sequence[str], montage: Montage, shared: int
) -> None:
    """E1 to E128 are on the 256-channel net too, but in other places."""
    numbered = len(numbered_run(read_labels(names))) > len(names) / 2
    if not (numbered or montage.name.lower().startswith("biosemi")):
        raise RtmsError(
            f'Montage "{montage.name}" does not say in which order the source has its electrodes. '
            "Name them with --channels Fz,C3,... or give --montage FILE."
        )
    most_of_it = shared == len(run) and len(run) > 0.65 * len(names) and not _is_whole_cap(run)
    if abs(len(run) - len(names)) > 1 and not most_of_it:
        raise RtmsError(_mismatch(run, names, montage))


def _is_whole_cap(run: Sequence[Column]) -> bool:
    """Whether the channels are as many as a whole cap of the usual sizes has."""
    return len(run) % 32 in (0, 1)


def _mismatch(run: Sequence[Column], names: Sequence[str], montage: Montage) -> str:
    return (
        f'"{montage.name}" has {len(names)} electrodes and the source {len(run)} numbered channels '
        f"({listing(run)}). Give the --montage of that cap, or name them with --channels."
    )
