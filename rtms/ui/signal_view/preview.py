"""A stream's last seconds in µV, judged by the same steps as in a run."""

import math
from collections.abc import Sequence
from contextlib import suppress
from threading import Event, Thread
from typing import NamedTuple

import numpy as np
from scipy.signal import butter, sosfilt

from rtms.core.arrays import Floats
from rtms.core.errors import RtmsError
from rtms.core.limits import RATE
from rtms.core.settings import Settings
from rtms.core.source import Channel
from rtms.io.rates import RateCheck, describe_mismatch
from rtms.live.discovery import Directory
from rtms.live.inlet import EegInlet
from rtms.live.waiting import wait_for_eeg
from rtms.live.wire import UNREACHABLE
from rtms.montage.layout import Layout, choose_channels
from rtms.montage.names import read_label
from rtms.pipeline.clean.mains import MainsMeter, body_channels
from rtms.pipeline.clean.quality import SignalQuality
from rtms.pipeline.clean.resample import Resampler
from rtms.pipeline.receive.scaling import UnitScaler
from rtms.pipeline.step import Block, EventQueue
from rtms.ui.snapshot import SPANS

OFFSET_HZ = 0.1
"""Even the unfiltered signal loses what is slower, or offsets would put it off the screen."""
_CAPACITY = round((SPANS[-1] + 2) * RATE)
_CHECKING_S = 5.0
_FLAT_UV = 0.1
_PULL_S = 0.02
_SILENT_S, _REOPEN_S = 2.5, 10.0


class Mark(NamedTuple):
    level: str
    """``good``, ``warning``, ``bad``, or ``plain`` for a channel that is not judged."""
    words: str = ""
    """What is wrong, if anything is."""


class _Filter:
    """A causal filter that starts from each channel's first value and passes NaN through."""

    def __init__(self, sections: Floats, width: int) -> None:
        self._sections, self._state = sections, np.zeros((len(sections), 2, width))
        self.origin, self._held = np.full(width, np.nan), np.zeros(width)

    def apply(self, rows: Floats) -> Floats:
        known = np.isfinite(rows)
        first = rows[known.argmax(axis=0), np.arange(rows.shape[1])]
        self.origin = np.where(np.isnan(self.origin), first, self.origin)
        whole = np.where(known, rows - self.origin, self._held)
        self._held = whole[-1]
        filtered, self._state = sosfilt(self._sections, whole, axis=0, zi=self._state)
        return np.where(known, filtered, np.nan)


class Preview:
    """Takes a source's chunks, and keeps all of its columns at 250 Hz.

    Attributes
    ----------
    layout : Layout or None
        None if the stream cannot be analysed as it is. The first of the ``warnings`` says why.
    count : int
        The rows that have come. One thread may add rows while another reads those before them.
    marks : list of Mark
    hearts : list of int
        The columns of the ECG, which is ten times the size of the EEG.
    is_voltage : array of bool
        The other columns, such as triggers, are not filtered.
    reaches : array
        The largest swing that each column has shown.
    """

    def __init__(self, channels: Sequence[Channel], rate: float, settings: Settings) -> None:
        self.rate, self.band, self._sent = rate, settings.band, len(channels)
        self.layout: Layout | None = None
        self._events, self._quality = EventQueue(), None
        try:
            self.layout = layout = choose_channels(channels, settings)
        except RtmsError as error:
            self.warnings, self._picks = [str(error)], list(range(len(channels)))
            others, sites = {}, {}
        else:
            self.warnings, self._picks = list(layout.notes), list(layout.picks)
            channels = layout.columns_of(channels)
            others = body_channels(channels, layout)
            sites = dict(zip(layout.picks, layout.names, strict=True))
            self._quality = SignalQuality(layout, channels, settings, self._events)
        width = len(channels)
        self.names = [
            sites.get(c) or channel.name.strip() or f"column {c + 1}"
            for c, channel in enumerate(channels)
        ]
        self.hearts = [c for c in others if read_label(channels[c].name).not_scalp == "heart"]
        self._judged = [*self._picks, *others]
        self._scaler = UnitScaler(channels, self._picks, rate, settings, self._events)
        scalp = [self.names[pick] for pick in self._picks]
        works = MainsMeter.works_at(rate)
        self._mains = MainsMeter(scalp, others, rate, self._events) if works else None
        self._resampler = Resampler(rate, width)
        self._filters = [
            _Filter(butter(1, OFFSET_HZ, "highpass", fs=RATE, output="sos"), width),
            _Filter(butter(4, self.band, "bandpass", fs=RATE, output="sos"), width),
        ]
        self._rows = np.full((2, _CAPACITY, width), np.nan, np.float32)
        self._unjudged: list[Floats] = []
        self.count, self.marks = 0, [Mark("plain")] * width
        self.is_voltage, self.reaches = np.ones(width, bool), np.full(width, 1e-6)

    def add(self, chunk: Floats) -> None:
        columns = np.zeros((len(chunk), len(self.names)))
        columns[:, : self._sent] = chunk
        block = self._scaler.process(Block(columns))
        if not len(block.eeg):
            return
        if self._mains:
            self._mains.process(block)
        self.is_voltage = np.isfinite(block.source_scales)
        rows = block.source * np.where(self.is_voltage, block.source_scales, 1)
        rows[~(np.abs(rows) < 1e30)] = np.nan
        if len(rows := self._resampler.process(Block(rows, block.reasons)).eeg):
            self._keep(rows)
        warnings = [e.trial_type for e in self._events.take(math.inf) if e.kind == "warning"]
        self.warnings = list(dict.fromkeys([*self.warnings, *warnings]))

    def rows(self, start: int, stop: int, columns: Sequence[int], is_filtered: bool) -> Floats:
        """Return rows by their number since the start. Those that are not kept are NaN."""
        numbers = np.arange(start, stop)
        rows = self._rows[int(is_filtered)][numbers[:, None] % _CAPACITY, np.array(columns)]
        rows[(numbers < max(self.count - _CAPACITY, 0)) | (numbers >= self.count)] = np.nan
        return rows

    def _keep(self, rows: Floats) -> None:
        places = np.arange(self.count, self.count + len(rows)) % _CAPACITY
        for kept, each in zip(self._rows, self._filters, strict=True):
            kept[places] = np.where(self.is_voltage, each.apply(rows), rows - each.origin)
        self.reaches = np.fmax(self.reaches, np.fmax.reduce(np.abs(self._rows[0, places])))
        if self._quality:
            scalp = np.ascontiguousarray(rows[:, self._picks])
            self._quality.process(Block(scalp, np.zeros(len(rows), np.uint16)))
        self.count += len(rows)
        self._unjudged.append(rows)
        if sum(map(len, self._unjudged)) >= RATE and self.count >= _CHECKING_S * RATE:
            self.marks, self._unjudged = self._judge(np.concatenate(self._unjudged)), []

    def _judge(self, recent: Floats) -> list[Mark]:
        """A run's own verdict comes first; EOG, EMG and ECG get only the plainest checks."""
        marks = [Mark("plain")] * len(self.names)
        faults = self._quality.status()["bad_channels"] if self._quality else {}
        swings = np.fmax.reduce(recent) - np.fmin.reduce(recent)
        for index, column in enumerate(self._judged):
            if column >= self._sent:  # the reference of three derivations
                continue
            swing = float(swings[column])
            fault = "no signal" if math.isnan(swing) else "flat" * (swing < _FLAT_UV)
            if fault == "flat" and self._quality and index < len(self._picks):
                fault = "flat, or the reference"  # a run keeps a channel that it takes for that
            if fault := faults.get(self.names[column], fault):
                marks[column] = Mark("bad", fault)
            elif self._mains and (amplitude := self._mains.excess(index)):
                marks[column] = Mark("warning", f"mains {amplitude:.0f} µV")
            elif self._quality:
                marks[column] = Mark("good")
        return marks


class PreviewFeed:
    """Follows the stream that the settings choose, through its restarts, on a thread of its own.

    Attributes
    ----------
    problem : str
        Why no samples are coming, or nothing while they are.
    """

    def __init__(self, settings: Settings) -> None:
        self.name, self.problem = settings.stream or "", "Looking for the EEG stream."
        self.preview: Preview | None = None
        self._settings, self._closing = settings, Event()
        self._thread = Thread(target=self._follow, name="rtms-preview", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _follow(self) -> None:
        directory = Directory()
        try:
            while not self._closing.is_set():
                try:
                    with suppress(*UNREACHABLE):
                        self._read(wait_for_eeg(directory, self._settings, timeout=0))
                except RtmsError as error:
                    self.problem = str(error)
                self._closing.wait(0.5)
        finally:  # an old picture must never pass for the present
            self.problem = "The signal view has stopped. Open it again."

    def _read(self, inlet: EegInlet) -> None:
        stream = inlet.description
        preview, silence = Preview(stream.channels, stream.rate, self._settings), 0.0
        check, given = RateCheck(stream.rate), self._settings.rate
        inlet.open()
        while silence < _REOPEN_S and not (inlet.is_lost or self._closing.is_set()):
            if chunk := inlet.pull(_SILENT_S / 10):
                check.add(chunk.stamps)
                if measured := check.measured:
                    check.measured = None
                    if not given:  # what was shown so far had the wrong pace and frequencies
                        preview = Preview(stream.channels, measured, self._settings)
                    preview.warnings.append(describe_mismatch(stream.rate, measured, given))
                preview.add(chunk.samples)
                self.name, self.preview, self.problem, silence = stream.name, preview, "", 0.0
                self._closing.wait(0 if inlet.behind_s else _PULL_S)  # fewer, larger chunks
            elif (silence := silence + _SILENT_S / 10) >= _SILENT_S:
                self.problem = "The EEG stream has stopped sending."
        if inlet.is_lost:
            self.problem = "The EEG stream is lost."
