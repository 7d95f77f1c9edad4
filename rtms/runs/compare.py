"""Whether the numbers of two runs may be compared."""

from typing import Any

import numpy as np

from rtms.base.info import RunInfo
from rtms.base.text import some_of
from rtms.settings import flag_of

MAPS_DIFFER = "the maps differ"

_CHANGE_THE_NUMBERS = (
    "band", "lookahead", "labelling", "window", "history",
    "min_corr", "min_segment", "smooth", "no_reject", "tr",
)  # fmt: skip
_CLEAN_THE_EEG = ("scanner", "loops", "ecg", "ica")  # their files and channels may be anyone's own
_SAME_MAP = 0.9999


def differences(first: RunInfo, second: RunInfo, one: str, other: str) -> list[str]:
    """Name each setting, and the maps or channels, in which the runs called so differ."""
    found = [
        f"{flag_of(name)} is {a} in {one} and {b} in {other}"
        for name in _CHANGE_THE_NUMBERS
        if (a := _words(first.settings.get(name))) != (b := _words(second.settings.get(name)))
    ]
    found += [
        f"{flag_of(name)} is given only in {one if first.settings.get(name) else other}"
        for name in _CLEAN_THE_EEG
        if bool(first.settings.get(name)) != bool(second.settings.get(name))
    ]
    only_one = _own_channels(first, second, one) + _own_channels(second, first, other)
    if only_one:
        found.append(f"the channels differ ({'; '.join(only_one)})")
    names = [info.settings.get("templates") for info in (first, second)]
    if first.classes != second.classes or (
        names[0] != names[1] if only_one else not _same_maps(first, second)
    ):
        found.append(f"{MAPS_DIFFER} (--templates {names[0]} in {one} and {names[1]} in {other})")
    return found


def _own_channels(info: RunInfo, other: RunInfo, title: str) -> list[str]:
    own = sorted(set(info.channels) - set(other.channels))
    return [f"{some_of(own, 8)} only in {title}"] if own else []


def _same_maps(first: RunInfo, second: RunInfo) -> bool:
    order = [second.channels.index(name) for name in first.channels]
    return bool(np.abs((first.maps * second.maps[:, order]).sum(axis=1)).min() > _SAME_MAP)


def _words(value: Any) -> str:
    if isinstance(value, list | tuple):
        return " ".join(map(_words, value))
    if isinstance(value, bool) or value is None:
        return "on" if value else "off"
    return f"{value:g}" if isinstance(value, int | float) else str(value)
