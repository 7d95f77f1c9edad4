"""An `mne.io.Raw` as a recording."""

import re
from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
from mne.io import BaseRaw

from rtms.base.errors import RtmsError
from rtms.base.source import Channel, Marker
from rtms.files.recording import Piece, Recording, spans
from rtms.files.triggers import is_trigger, onsets

_BEFORE_BAD = re.compile(r"^Comment/(?=BAD[_ ]|EDGE boundary)", re.IGNORECASE)
"""What a trip through BrainVision's format puts before MNE's marks of bad stretches."""


def from_raw(raw: BaseRaw) -> Recording:
    """Describe a Raw, which is neither copied nor changed."""
    if not isinstance(raw, BaseRaw):
        raise RtmsError(f"Expected a path or a continuous mne.io.Raw, got {type(raw).__name__}.")
    file = raw.filenames[0] if raw.filenames else None
    start = raw.info["meas_date"]
    return Recording(
        name=Path(file).name if file else "Raw",
        rate=float(raw.info["sfreq"]),
        channels=_channels(raw),
        length=int(raw.n_times),
        pieces=partial(_pieces, raw),
        markers=tuple(sorted([*_annotations(raw), *_triggers(raw)])),
        start_utc=(start + timedelta(seconds=raw.first_time)).isoformat() if start else None,
    )


def _channels(raw: BaseRaw) -> tuple[Channel, ...]:
    channels = []
    for name, kind, entry in zip(
        raw.ch_names, raw.get_channel_types(), raw.info["chs"], strict=True
    ):
        x, y, z = map(float, entry["loc"][:3])
        position = (x, y, z) if np.isfinite([x, y, z]).all() and (x or y or z) else None
        channels.append(Channel(name, "bad" if name in raw.info["bads"] else kind, "V", position))
    return tuple(channels)


def _annotations(raw: BaseRaw) -> Iterator[Marker]:
    notes = raw.annotations
    for onset, name, duration in zip(notes.onset, notes.description, notes.duration, strict=True):
        text = _BEFORE_BAD.sub("", str(name))
        yield Marker(float(onset - raw.first_time), text, float(np.nan_to_num(duration)))


def _triggers(raw: BaseRaw) -> Iterator[Marker]:
    for index, kind in enumerate(raw.get_channel_types()):
        if kind == "stim" and is_trigger(raw.ch_names[index]):
            codes = (
                raw.get_data([index], *span, verbose="error")[0] for span in spans(raw.n_times, 1)
            )
            yield from (Marker(sample / raw.info["sfreq"], code) for sample, code in onsets(codes))


def _pieces(raw: BaseRaw) -> Iterator[Piece]:
    for start, stop in spans(raw.n_times, len(raw.ch_names)):
        if raw.preload:
            yield Piece(raw._data[:, start:stop].T)
        else:
            yield Piece(raw.get_data(start=start, stop=stop, verbose="error").T)
