"""A stream's last seconds in µV, judged by the same steps as in a run."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from threading import Event, Thread
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.signal import butter

from rtms.core.arrays import Floats
from rtms.core.errors import RtmsError
from rtms.core.limits import RATE
from rtms.core.settings import Settings
from rtms.core.source import Channel
from rtms.io.rates import RateCheck, describe_mismatch
from rtms.live.discovery import UNREACHABLE, Directory
from rtms.live.inlet import EegInlet
from rtms.live.waiting import wait_for_eeg
from rtms.montage.names import read_label
from rtms.pipeline.assembly import chain_up_to, plan_to_watch
from rtms.pipeline.clean.mains import MainsMeter, body_channels
from rtms.pipeline.clean.quality import SignalQuality
from rtms.pipeline.clean.resample import Interpolator, Resampler
from rtms.pipeline.step import SourceRows
from rtms.ui.scroll import Scroll

OFFSET_HZ = 0.1
"""Even the unfiltered signal loses what is slower, or offsets would put it off the screen."""
_CHECKING_S = 5.0
_FLAT_UV = 0.1
_PULL_S = 0.02
_SILENT_S, _REOPEN_S = 2.5, 10.0


class Mark(NamedTuple):
    level: str
    """``good``, ``warning``, ``bad``, or ``plain`` for a channel that is not judged."""
    words: str = ""
    """What is wrong, if anything is."""


class Preview:
    """Takes a source's chunks, and keeps all of its columns at 250 Hz.

    Attributes
    ----------
    layout : Layout or None
        None if the stream cannot be analysed as it is. The first of the ``warnings`` says why.
    unfiltered, filtered : Scroll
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
        plan = plan_to_watch(channels, rate, settings)
        layout, channels, width = plan.layout, plan.columns, len(plan.columns)
        self.layout = layout if np.isfinite(layout.positions).all() else None
        self.warnings, self._scalp = list(layout.notes), layout.picks
        self._chain = chain_up_to(SignalQuality if self.layout else Resampler, plan)
        sites = dict(zip(layout.picks, layout.names, strict=True))
        body = body_channels(channels, layout)
        self.names = [
            sites.get(c) or channel.name.strip() or f"column {c + 1}"
            for c, channel in enumerate(channels)
        ]
        self.hearts = [c for c in body if read_label(channels[c].name).not_scalp == "heart"]
        # A column beyond those that are sent is the reference of three derivations.
        self._judged = [column for column in (*layout.picks, *body) if column < self._sent]
        self._interpolator = Interpolator(rate, width)
        self.unfiltered = Scroll(butter(1, OFFSET_HZ, "highpass", fs=RATE, output="sos"), width)
        self.filtered = Scroll(butter(4, self.band, "bandpass", fs=RATE, output="sos"), width)
        self._unjudged: list[Floats] = []
        self.marks = [Mark("plain")] * width
        self.is_voltage, self.reaches = np.ones(width, bool), np.full(width, 1e-6)

    def add(self, chunk: Floats, stamps: Floats | None = None) -> None:
        """Take the samples as they come, so that wrong stamps cannot hide the electrodes."""
        for rows in self._chain.push(chunk):
            if len(rows.origin.raw):
                self._show(rows.origin)
        warnings = [e.trial_type for e in self._chain.events.take(math.inf) if e.kind == "warning"]
        self.warnings = list(dict.fromkeys([*self.warnings, *warnings]))

    @property
    def count(self) -> int:
        """The rows that have come."""
        return self.filtered.count

    def _show(self, source: SourceRows) -> None:
        self.is_voltage = np.isfinite(source.scales)
        rows = source.raw * np.where(self.is_voltage, source.scales, 1)
        rows[~(np.abs(rows) < 1e30)] = np.nan
        if not len(rows := self._interpolator.process(rows, source.reasons)[0]):
            return
        shown = self.unfiltered.add(rows, self.is_voltage)
        self.reaches = np.fmax(self.reaches, np.fmax.reduce(np.abs(shown)))
        self.filtered.add(rows, self.is_voltage)
        self._unjudged.append(rows)
        if sum(map(len, self._unjudged)) >= RATE and self.count >= _CHECKING_S * RATE:
            self.marks, self._unjudged = self._mark_channels(np.concatenate(self._unjudged)), []

    def _mark_channels(self, recent: Floats) -> list[Mark]:
        """A run's own verdict comes first; EOG, EMG and ECG get only the plainest checks."""
        marks = [Mark("plain")] * len(self.names)
        quality, meter = self._chain.find(SignalQuality), self._chain.find(MainsMeter)
        faults = quality.status()["bad_channels"] if quality else {}
        mains = meter.excesses() if meter else {}
        swings = np.fmax.reduce(recent) - np.fmin.reduce(recent)
        for column in self._judged:
            name, swing = self.names[column], float(swings[column])
            if name in faults:
                marks[column] = Mark("bad", faults[name])
            elif math.isnan(swing):
                marks[column] = Mark("bad", "no signal")
            elif swing < _FLAT_UV:  # a run keeps a channel that it takes for the reference
                may_be_kept = quality and column in self._scalp
                marks[column] = Mark("bad", "flat, or the reference" if may_be_kept else "flat")
            elif name in mains:
                marks[column] = Mark("warning", f"mains {mains[name]:.0f} µV")
            elif quality:
                marks[column] = Mark("good")
        return marks


class _Watcher(Protocol):
    warnings: list[str]

    def add(self, chunk: Floats, stamps: Floats | None) -> None: ...


_Kind = TypeVar("_Kind", bound=_Watcher)


class PreviewFeed(Generic[_Kind]):
    """Follows the stream that the settings choose, through its restarts, on a thread of its own.

    Attributes
    ----------
    preview
        What `watch` has made of the stream's channels, its rate and the settings. It gets the EEG.
    problem : str
        Why no samples are coming, or nothing while they are.
    """

    def __init__(
        self, settings: Settings, watch: Callable[[Sequence[Channel], float, Settings], _Kind]
    ) -> None:
        self.name, self.problem = settings.stream or "", "Looking for the EEG stream."
        self.preview: _Kind | None = None
        self._settings, self._watch, self._closing = settings, watch, Event()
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
            self.problem = "The signal is no longer read. Open this window again."

    def _read(self, inlet: EegInlet) -> None:
        stream = inlet.description
        preview, silence = self._watch(stream.channels, stream.rate, self._settings), 0.0
        check, given = RateCheck(stream.rate), self._settings.rate
        inlet.open()
        while silence < _REOPEN_S and not (inlet.is_lost or self._closing.is_set()):
            if chunk := inlet.pull(_SILENT_S / 10):
                check.add(chunk.stamps)
                if measured := check.measured:
                    check.measured = None
                    if not given:  # what was shown so far had the wrong pace and frequencies
                        preview = self._watch(stream.channels, measured, self._settings)
                    preview.warnings.append(describe_mismatch(stream.rate, measured, given))
                preview.add(chunk.samples, None if given else chunk.stamps)
                self.name, self.preview, self.problem, silence = stream.name, preview, "", 0.0
                self._closing.wait(0 if inlet.behind_s else _PULL_S)  # fewer, larger chunks
            elif (silence := silence + _SILENT_S / 10) >= _SILENT_S:
                self.problem = "The EEG stream has stopped sending."
        if inlet.is_lost:
            self.problem = "The EEG stream is lost."
