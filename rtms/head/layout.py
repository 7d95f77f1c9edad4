"""Which of a source's channels are scalp EEG, and where they lie."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtms.base import limits
from rtms.base.arrays import Floats
from rtms.base.errors import RtmsError
from rtms.base.source import Channel
from rtms.head.sites import EARS, site_position, standard_name
from rtms.settings import Settings


@dataclass(frozen=True, eq=False)
class Layout:
    """The scalp channels in use, in the source's order."""

    names: tuple[str, ...]
    source_names: tuple[str, ...]
    picks: tuple[int, ...]
    positions: Floats
    references: Floats | None = None
    left_out: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()


def choose_channels(channels: Sequence[Channel | str], settings: Settings = Settings()) -> Layout:  # noqa: B008
    """Pick and place the scalp channels."""
    labels = [channel if isinstance(channel, str) else channel.name for channel in channels]
    labels[: len(settings.channels)] = settings.channels
    unwanted = {*settings.exclude, *settings.loops, settings.ecg, settings.volume_marker}
    used, left_out = {}, []
    for index, label in enumerate(labels):
        site = standard_name(re.sub(r"^EEG |-Ref$", "", label))
        if site is None or site in (*EARS, *used) or {label, site} & unwanted:
            left_out.append((label, "not a scalp site in use"))
        else:
            used[site] = index
    if len(used) < limits.MIN_CHANNELS:
        raise RtmsError("Fewer than four channels have a known site. Name them with --channels.")
    picks = tuple(used.values())
    positions = np.array([site_position(site) for site in used])
    return Layout(
        tuple(used), tuple(labels[pick] for pick in picks), picks, positions, None, tuple(left_out)
    )
