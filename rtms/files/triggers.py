"""Markers from a channel of trigger codes."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NAME = re.compile(r"status|tri?g(ger)?s?[ _]?\d*|sti ?(014|101)|stim", re.IGNORECASE)
_MOST_CHANGES = 0.05
"""Of the samples. A channel that changes more often is a signal, whatever it is called."""


def is_trigger(name: str) -> bool:
    """Tell whether a channel is named as amplifiers name their trigger input."""
    return bool(_NAME.fullmatch(name))


def onsets(pieces: Iterable[NDArray[Any]]) -> list[tuple[int, str]]:
    """Return the sample and the code wherever the channel changes to a code other than 0."""
    found: list[tuple[int, str]] = []
    seen, last = 0, None
    for piece in pieces:
        codes = np.nan_to_num(piece)
        changes = np.diff(codes, prepend=codes[0] if last is None else last) != 0
        found += ((seen + int(at), f"{codes[at]:.10g}") for at in np.flatnonzero(changes * codes))
        seen, last = seen + len(codes), codes[-1]
        if len(found) > max(_MOST_CHANGES * seen, 50):
            return []
    return found
