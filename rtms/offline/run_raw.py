"""A run's source or its cleaned EEG as an MNE ``Raw``, which reads only the part that is asked for.

Sample 0 is second 0 of the run. A gap keeps its length, so the run's times hold for the ``Raw``.
"""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import mne
import numpy as np
from numpy.typing import NDArray

from rtms.core.arrays import Floats, Ints, stretches
from rtms.core.errors import RtmsError
from rtms.core.limits import RATE
from rtms.core.progress import progress
from rtms.core.settings import Settings
from rtms.core.source import Channel, Marker, is_trigger
from rtms.core.text import printable
from rtms.io.formats import open_recording
from rtms.io.recording import Piece, Recording, spans
from rtms.io.run import Run
from rtms.io.run_folder import EEG, open_array
from rtms.io.run_source import source_of, stored_settings, without_responses
from rtms.io.scoring import remembered_scoring
from rtms.montage.layout import Layout, choose_channels
from rtms.montage.names import EYES, MUSCLE, read_label, signal_named
from rtms.offline.analysis import summarise
from rtms.offline.spans import AnnotatedRun
from rtms.pipeline.receive.scaling import UnitScaler
from rtms.pipeline.receive.timeline import Timeline
from rtms.pipeline.step import EventQueue, Marks, RawRows

NO_DATA = "BAD_ACQ_SKIP"
"""MNE's name for a stretch that was not recorded. Its filters leave such a stretch out."""
_TYPES = {EYES: "eog", MUSCLE: "emg", "heart": "ecg"}
_HEAD_RADIUS_M = 0.095
_GAP_PART = 2**16

Rows = Callable[[int, int], NDArray[Any]]
"""Reads samples × channels, from one sample up to another."""
Annotation = tuple[float, float, str]


class RunRaw(mne.io.BaseRaw):
    """Made by `Run.to_raw`. Like any ``Raw`` from a file, it needs ``load_data`` to be changed."""

    def __init__(self, info: mne.Info, length: int, rows: Rows) -> None:
        super().__init__(
            info, last_samps=[length - 1], raw_extras=[{"rows": rows}], verbose="error"
        )

    def _read_segment_file(
        self, data: Floats, idx: Any, fi: int, start: int, stop: int, cals: Any, mult: Any
    ) -> None:
        """Every reader of MNE has this method. ``mult`` is a projection, if there is one."""
        values = self._raw_extras[fi]["rows"](start, stop).T[idx]
        data[:] = values * np.reshape(cals, (-1, 1)) if mult is None else mult @ values


@progress("Opening the source")
def source_raw(run: Run) -> RunRaw:
    """Return every channel of the source. In a gap, each keeps its last value."""
    settings = Settings(**stored_settings(run.info, run.folder))
    path = source_of(run.info, run.folder)
    recording = open_recording(path, settings)
    layout = choose_channels(recording.channels, settings)
    places, samples = _stretches_of(recording)
    length = int(places[-1] + recording.length - samples[-1])
    is_shorter = length / recording.rate < len(run.samples) / RATE - 1
    if list(layout.source_names) != run.info.source_channels or (is_shorter and path != run.folder):
        raise RtmsError(f'"{path}" is not the recording that the run was made from. Put that back.')
    microvolts = _microvolts(recording, layout, settings)
    gains = [channel.gain for channel in recording.channels]
    factors, last = np.where(np.isnan(microvolts), gains, 1e-6 * microvolts), samples[1:] - 1
    last, stored = np.append(last, recording.length - 1), recording.rows or _Cursor(recording)

    def rows(first: int, stop: int) -> Floats:
        wanted = np.arange(first, stop)
        stretch = np.searchsorted(places, wanted, "right") - 1
        numbers = np.minimum(wanted - places[stretch] + samples[stretch], last[stretch])
        return stored(int(numbers[0]), int(numbers[-1]) + 1)[numbers - numbers[0]] * factors

    scalp = dict(zip(layout.picks, layout.names, strict=True))
    names, types, positions = [], [], {}
    for column, channel in enumerate(recording.channels):
        own = printable(channel.name).strip()
        name = own if read_label(own).site else scalp.get(column, own or f"column {column + 1}")
        names.append(name if name not in names else f"{name} ({column + 1})")
        types.append(
            "eeg" if column in scalp else _type_of(channel, np.isfinite(microvolts[column]))
        )
        if column in scalp:
            positions[names[-1]] = layout.positions[layout.picks.index(column)]
    raw = RunRaw(mne.create_info(names, recording.rate, types), length, rows)
    ends = places[:-1] + np.diff(samples)
    gaps = [
        (end / recording.rate, (place - end) / recording.rate, NO_DATA)
        for end, place in zip(ends, places[1:], strict=True)
    ]
    return _described(raw, run, positions, gaps)


@progress("Opening the EEG")
def cleaned_raw(run: Run) -> RunRaw:
    """Return the EEG of ``eeg.npy``, which is made again if the run has none. Unknown is zero."""
    names, length = run.info.channels, len(run.samples)
    is_stored = run.folder is not None and run.eeg is not None
    folder = run.folder if run.folder and is_stored else Path(tempfile.mkdtemp(prefix="rtms-"))

    def stored(first: int, stop: int) -> Floats:
        return open_array(folder / EEG)[first:stop]  # a kept map would fill memory

    if not is_stored:
        weakref.finalize(stored, shutil.rmtree, folder, ignore_errors=True)
        own = without_responses(stored_settings(run.info, run.folder))
        own["alert"] = ()  # a rule may need the user's own metrics
        settings = Settings(**own)
        summarise(source_of(run.info, run.folder), settings, folder, eeg=True)
        length = min(length, len(open_array(folder / EEG)))
    if not length:
        raise RtmsError(f'The run "{run.name}" has no EEG. Give a run that has some.')
    info = mne.create_info(names, RATE, "eeg")
    raw = RunRaw(info, length, lambda *span: 1e-6 * np.nan_to_num(stored(*span)).astype(float))
    blocks = (stored(*span) for span in spans(length, len(names)))
    positions = dict(zip(names, run.info.positions, strict=True))
    return _described(raw, run, positions, missing_in(blocks, names, RATE))


def missing_in(blocks: Iterator[Floats], names: list[str], rate: float) -> list[Annotation]:
    """Annotate each stretch without a value, be it of all channels or of one."""
    texts = [NO_DATA, *(f"missing: {name}" for name in names)]
    found, first = [list[list[int]]() for _ in texts], 0
    for block in blocks:
        is_missing, first, offset = ~np.isfinite(block), first + len(block), first
        if not is_missing.any():
            continue
        is_gap = is_missing.all(axis=1, keepdims=True)
        flags = np.hstack((is_gap, is_missing & ~is_gap))
        for column in np.flatnonzero(flags.any(axis=0)):
            for start, stop in (stretches(flags[:, column]) + offset).tolist():
                if found[column] and found[column][-1][1] == start:
                    start = found[column].pop()[0]
                found[column].append([start, stop])
    return [
        (start / rate, (stop - start) / rate, text)
        for text, own in zip(texts, found, strict=True)
        for start, stop in own
    ]


def _described(
    raw: RunRaw, run: Run, positions: Mapping[str, Floats], missing: list[Annotation]
) -> RunRaw:
    """Add the start, the electrodes and the events. Nothing of the person is added."""
    if run.info.start_utc:
        raw.set_meas_date(datetime.fromisoformat(run.info.start_utc).timestamp())
    in_metres = {name: _HEAD_RADIUS_M * position for name, position in positions.items()}
    montage = mne.channels.make_dig_montage(in_metres, coord_frame="head")
    raw.set_montage(montage, on_missing="ignore", verbose="error")
    events = [(time, duration, printable(name)) for time, name, duration in _events_of(run)]
    if annotations := [*events, *missing]:
        raw.set_annotations(mne.Annotations(*zip(*annotations, strict=True)), verbose="error")
    return raw


def _events_of(run: Run) -> list[Marker]:
    """A scoring's events join the run's own, and its stages replace those of the recording."""
    table, scoring = run.events.fillna({"duration": 0}), remembered_scoring(run)
    if scoring and scoring.hypnogram:
        table = table[table["kind"] != "marker"]
    events = list(map(Marker, table["onset"], table["trial_type"], table["duration"]))
    if scoring:
        events += sorted(set(AnnotatedRun.of(run, scoring).markers) - set(events))
        events += scoring.hypnogram.markers
    return events


def _stretches_of(recording: Recording) -> tuple[Ints, Ints]:
    """Lay the samples' numbers on the engine's timeline, to find where each unbroken stretch lies.

    Returns the row of the timeline, and the stored sample, at which each of them begins.
    """
    timeline = Timeline(recording.rate, _GAP_PART, EventQueue(), stamp_rate=recording.stamp_rate)

    def parts() -> Iterator[RawRows]:
        first = 0
        for _, stamps in recording.pieces():
            if stamps is None:
                return
            numbers = np.arange(first, first := first + len(stamps), dtype=float)
            yield from timeline.lay_out(numbers[:, None], np.array(stamps))
        yield from timeline.flush(1)

    places, samples = [0], [0]
    for row, numbers, _ in parts():
        if len(numbers) and row - numbers[0, 0] > places[-1] - samples[-1]:
            places.append(row)
            samples.append(int(numbers[0, 0]))
    return np.array(places), np.array(samples)


def _microvolts(recording: Recording, layout: Layout, settings: Settings) -> Floats:
    """Return the µV in one stored unit of each column as the engine judges it, or NaN."""
    channels = recording.channels
    picks = [pick for pick in layout.picks if pick < len(channels)]
    scaler = UnitScaler(channels, picks, recording.rate, settings, EventQueue())
    for samples, _ in recording.pieces():
        rows = scaler.process(RawRows(0, samples.astype(float, order="C"), Marks()))
        if scaler.unit:
            break
    is_code = [is_trigger(channel.name, channel.type) for channel in channels]
    return np.where(is_code, np.nan, (scaler.flush() or rows).scales)


def _type_of(channel: Channel, is_voltage: bool) -> str:
    """Return MNE's type for a channel that is not among the scalp channels in use."""
    if is_trigger(channel.name, channel.type):
        return "stim"
    label = read_label(channel.name)
    signal = signal_named(channel.name) or label.not_scalp or signal_named(channel.type)
    if not is_voltage:
        return "misc"
    kind = channel.type.lower()
    is_electrode = (label.site or "reference" in signal) and kind in ("", "eeg", "bad", "ref")
    return _TYPES.get(signal, "eeg" if is_electrode or (kind == "eeg" and not signal) else "bio")


class _Cursor:
    """Gives `Rows` of a recording that can only be read from its start. Going back is slow."""

    def __init__(self, recording: Recording) -> None:
        self._recording, self._pieces = recording, iter(list[Piece]())
        self._piece, self._first = np.empty((0, 0)), recording.length

    def __call__(self, first: int, stop: int) -> NDArray[Any]:
        if first < self._first:
            self._pieces, self._piece, self._first = self._recording.pieces(), np.empty((0, 0)), 0
        parts = []
        while True:
            if first < self._first + len(self._piece):
                parts.append(self._piece[max(first - self._first, 0) : stop - self._first])
            if stop <= self._first + len(self._piece):
                return np.concatenate(parts)
            self._first += len(self._piece)
            self._piece = next(self._pieces).samples
