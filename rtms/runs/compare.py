"""Whether the numbers of two runs may be compared."""

from typing import Any

import numpy as np

from rtms.base.info import RunInfo
from rtms.settings import flag_of

_CHANGE_THE_NUMBERS = (
    "band", "lookahead", "labelling", "window", "history",
    "min_corr", "min_segment", "smooth", "no_reject", "tr",
)  # fmt: skip
_CLEAN_THE_EEG = ("scanner", "loops", "ecg", "ica")  # their files and channels may be anyone's own
_SAME_MAP = 0.9999


def differences(first: RunInfo, second: RunInfo) -> list[str]:
    """Name each setting, and the maps or channels, in which the two runs differ."""
    found = [
        f"{flag_of(name)} is {a} in one and {b} in the other"
        for name in _CHANGE_THE_NUMBERS
        if (a := _words(first.settings.get(name))) != (b := _words(second.settings.get(name)))
    ]
    found += [
        f"{flag_of(name)} is given in only one"
        for name in _CLEAN_THE_EEG
        if bool(first.settings.get(name)) != bool(second.settings.get(name))
    ]
    if only_one := sorted(set(first.channels) ^ set(second.channels)):
        more = f" and {len(only_one) - 8} more" if len(only_one) > 8 else ""
        found.append(f"the channels differ ({', '.join(only_one[:8])}{more} in only one)")
    names = [info.settings.get("templates") for info in (first, second)]
    if first.classes != second.classes or (
        names[0] != names[1] if only_one else not _same_maps(first, second)
    ):
        found.append(f"the maps differ (--templates {names[0]} in one and {names[1]} in the other)")
    return found


def _same_maps(first: RunInfo, second: RunInfo) -> bool:
    order = [second.channels.index(name) for name in first.channels]
    return bool(np.abs((first.maps * second.maps[:, order]).sum(axis=1)).min() > _SAME_MAP)


def _words(value: Any) -> str:
    if isinstance(value, list | tuple):
        return " ".join(map(_words, value))
    if isinstance(value, bool) or value is None:
        return "on" if value else "off"
    return f"{value:g}" if isinstance(value, int | float) else str(value)
