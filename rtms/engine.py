"""The engine that the monitor and `analyze` both drive: chunks in, updates out.

It knows nothing of LSL, Qt or the wall clock, and its output does not depend on how the input is
cut into chunks. `Timeline` lays a chunk out in time, and the chunk then passes these steps in
order. A run leaves out those that its settings do not need.

At the source's rate
    `UnitScaler` picks the channels and turns them into µV. `TriggerMarkers` reads trigger channels,
    and `BlockStarter` starts waiting blocks. `GradientAlarm` notices a scan, and `Scanner` removes
    its artefacts. `MainsMeter` measures the hum, `Bridge` fills short losses, `PieceJoiner` joins
    epochs, and `MuscleTest` marks bursts.
At 250 Hz
    `Resampler` brings the rows to this rate. `SignalQuality` and `PulseAlarm` give each row its
    reasons not to be labelled. `ForecastTrigger` fires ahead of a class, and `LoopDelay` times the
    stimulus. `NoFilter` or `PieceFilter` may stand in for the filter of `Labeller`, which finds the
    GFP peaks and fits the maps.
Labelled
    `RowSchedule` says which metric rows are due, and `BlockMarker` marks the blocks. `TriggerScore`
    checks forecasts, or `OnsetTrigger` fires on labels. `LossCount` counts what was lost, and
    `BlinkCount` the corrected blinks. The samples now leave as an update.
Metric rows
    `Meter` measures the window. `PulseResidual`, `WakefulnessMeter` and `ExtraMetrics` add their
    columns, and `ColumnMeans` averages those. A `Stager` estimates the sleep stage. `CheatingTest`
    may pause `Feedback`, and `TriggerGate` opens or closes the triggers. `Alerts` and
    `NoSignalAlert` come last, and the rows leave as a second update.
"""

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rtms.core.arrays import Floats
from rtms.core.errors import RtmsError
from rtms.core.limits import RATE
from rtms.core.settings import Settings, as_settings
from rtms.core.source import Channel, Marker
from rtms.core.threads import ahead
from rtms.core.update import Event, Update
from rtms.io.inputs import load_inputs
from rtms.io.run_folder import check_out
from rtms.io.run_writer import RunWriter
from rtms.pipeline.assembly import make_plan, metric_steps, sample_steps
from rtms.pipeline.chain import Chain
from rtms.pipeline.measure.meter import RowSchedule
from rtms.pipeline.respond.alerts import Alerts
from rtms.pipeline.step import EventQueue, LabelledRows

if TYPE_CHECKING:
    import mne

Markers = Iterable[Marker | tuple[float, str]]


class Engine:
    """Turns EEG, chunk by chunk, into microstate labels and rolling metrics.

    Parameters
    ----------
    channels : sequence of str, or mne.Info
        The source's channels as it spells them. The engine picks the scalp ones. With names the
        chunks are in µV, and with an ``Info`` they are in volts, as MNE gives them.
    rate : float, optional
        The source's nominal sampling rate, in Hz. By default that of the ``Info``.
    settings : Settings or str, optional
        The settings, or the name of a preset. By default the ``rest`` preset.
    out : path, optional
        Store the run in this folder as it goes. An existing run is never overwritten.
    eeg : bool
        Whether the folder gets ``eeg.npy``.
    duration : float, optional
        Give out this many seconds of EEG and no more; `done` then turns true.
    name, kind : str, optional
        What ``info.source`` says of the source. A ``"file"`` waits for slow ``extra_metrics``.
    in_pieces : bool
        For epochs laid end to end, with a ``boundary`` marker between each two. Each is then
        filtered by itself and labelled nearly whole, and the delay is 2 s longer.
    stamp_rate : float, optional
        Samples in a second of the timestamps' clock, if that clock does not agree with ``rate``.

    Attributes
    ----------
    info : RunInfo
        The ``channels`` in use, ``classes``, ``maps``, ``metrics`` and ``delay_ms``.

    Examples
    --------
    >>> engine = Engine(["F3", "F4", "C3", "C4", "O1", "O2"], rate=500.0)
    >>> update = engine.process(10 * np.random.default_rng(0).standard_normal((5000, 6)))
    >>> update.metrics["time"][:3].tolist()
    [0.5, 1.0, 1.5]
    """

    def __init__(
        self,
        channels: "Sequence[str | Channel] | mne.Info",
        rate: float | None = None,
        settings: Settings | str | None = None,
        *,
        out: str | Path | None = None,
        eeg: bool = True,
        duration: float | None = None,
        name: str = "",
        kind: str = "stream",
        in_pieces: bool = False,
        stamp_rate: float | None = None,
    ) -> None:
        self.settings = settings = as_settings(settings)
        if out is not None:
            check_out(out)
        plan = make_plan(
            *_described(channels, rate), settings, load_inputs(settings), duration=duration,
            in_pieces=in_pieces, stamp_rate=stamp_rate, is_live=kind != "file",
        )  # fmt: skip
        self.layout, self._events = plan.layout, EventQueue()
        self._chain = Chain(plan, self._events, sample_steps(plan, self._events))
        self._metric_steps = list(metric_steps(plan, self._events))
        self._steps = steps = [*self._chain.steps, *self._metric_steps]
        self._timeline = self._chain.timeline
        self._schedule = next(step for step in steps if isinstance(step, RowSchedule))
        self._alerts = next(step for step in steps if isinstance(step, Alerts))
        self.info = plan.info(name, kind, sum(step.delay_s for step in steps))
        self.info.notes.extend(note for step in steps for note in step.notes)
        self._nothing = Update.empty(self.info.metrics, *plan.maps.shape)
        self._out, self._stores_eeg, self._finished = out, eeg, False
        self._store: RunWriter | None = None

    def process(
        self,
        chunk: ArrayLike,
        timestamps: ArrayLike | None = None,
        markers: Markers = (),
    ) -> Update:
        """Take the next chunk, and return all that it makes final.

        Parameters
        ----------
        chunk : array, shape (samples, channels)
            All of the source's channels. Any number of samples will do.
        timestamps : array, shape (samples,), optional
            In seconds, on any clock. Gaps are found from them.
        markers : iterable of (time, name) or (time, name, duration), optional
            On the timestamps' clock, or in seconds of EEG if there are none.

        Returns
        -------
        Update
            ``samples``, ``metrics`` and ``events``, about ``info.delay_ms`` behind the input.
        """
        updates = self.updates(chunk, timestamps, markers)
        first = next(updates, None) or replace(self._nothing, events=[])
        return Update.join(itertools.chain([first], updates))

    def updates(
        self, chunk: ArrayLike, timestamps: ArrayLike | None = None, markers: Markers = ()
    ) -> Iterator[Update]:
        """Do as `process`, in pieces: samples come before they are measured, and a gap in parts."""
        for rows, stamps in self._label([(chunk, timestamps)], markers):
            yield from self._measure(rows, stamps)

    def play(
        self, chunks: Iterable[tuple[ArrayLike, ArrayLike | None]], markers: Markers = ()
    ) -> Generator[Update, None, None]:
        """Give the `updates` of a whole recording's chunks and timestamps, and then `finish`.

        A thread labels the next samples while the last are measured, which changes no result.
        With ``trigger_when`` there is no thread, because the triggers depend on the metrics.
        """
        parts = self._label(chunks, markers)
        with closing(parts if self.settings.trigger_when else ahead(parts)) as labelled:
            for rows, stamps in labelled:
                yield from self._measure(rows, stamps)
        yield self.finish()

    def finish(self) -> Update:
        """End the run, and return what was still on its way. A stored run gets its summary."""
        if self._finished:
            return replace(self._nothing, events=[])
        updates: list[Update] = []
        if not self.done:
            for rows in self._chain.flush():
                updates += self._measure(rows, self._timeline.stamps(rows.first, len(rows.samples)))
        self._finished = True
        self._timeline.due_markers()  # a run that is done may have been given late ones since
        # However the input was cut, a run that is done has seen the look-ahead beyond its end.
        seen_s = self._schedule.last_row / RATE + self.settings.lookahead / 1000
        updates.append(self._stored(replace(self._nothing, events=self._events.take(seen_s))))
        if self._store:
            self._store.close(self.summary())
        return Update.join(updates)

    def abandon(self, why: Event) -> None:
        """Close a stored run that was interrupted, with an event that says so and no summary."""
        self._finished = True
        self.add_events([why])
        if self._store:
            self._store.close(None)

    def add_events(self, events: Iterable[Event]) -> Update:
        """Put events that the EEG does not show into the run, and return them as an update."""
        return self._stored(replace(self._nothing, events=list(events)))

    def send_triggers_to(self, receiver: Callable[[Event], Event]) -> None:
        """Have each trigger passed to ``receiver`` as it fires, before the rest of its chunk.

        The event that ``receiver`` returns then takes its usual place among the ``events``.
        """
        self._events.on_trigger = receiver

    @property
    def end(self) -> float:
        """When the run ends, in seconds of EEG; infinite if that is not known yet."""
        return self._schedule.last_row / RATE

    @property
    def done(self) -> bool:
        """Whether the ``duration``, or the last neurofeedback block, has been given out."""
        return self._schedule.count >= self._schedule.last_row

    @property
    def seconds_in(self) -> float:
        """The EEG taken in so far, gaps included."""
        return self._timeline.seconds

    def time_of(self, stamp: float) -> float:
        """Turn a recent time on the timestamps' clock into seconds of EEG."""
        return self._timeline.time_of(stamp)

    def stamp_of(self, time: float) -> float:
        """Turn recent seconds of EEG into a time on the timestamps' clock."""
        return self._timeline.stamp_of(time)

    def change_alerts(self, rules: Iterable[str]) -> None:
        """Watch these rules from now on, in place of the settings' ``alert``."""
        self._alerts.change(list(rules))

    def status(self) -> dict[str, Any]:
        """Describe the present state, for displays."""
        status = self._timeline.status()
        for step in self._steps:
            own = step.status()
            status |= own | {"alerts": [*status.get("alerts", ()), *own.get("alerts", ())]}
        return status

    def summary(self) -> dict[str, Any]:
        """Return the metrics over the whole run so far."""
        summary: dict[str, Any] = {
            "seconds": self._schedule.count / RATE,
            "channels": self.info.channels,
            "classes": self.info.classes,
            **self._timeline.summary(),
        }
        for step in self._steps:  # the first step that names a value decides it
            summary |= {k: value for k, value in step.summary().items() if k not in summary}
        return summary

    def _label(
        self, chunks: Iterable[tuple[ArrayLike, ArrayLike | None]], markers: Markers
    ) -> Generator[tuple[LabelledRows, Floats], None, None]:
        """Take chunks through the sample steps, and give the labelled rows with their stamps."""
        if self._finished:
            raise RtmsError("This engine has finished. Make a new one for more EEG.")
        self._timeline.add_markers(markers)
        if self.done:
            return
        for chunk, timestamps in chunks:
            for rows in self._chain.push(chunk, timestamps):
                yield rows, self._timeline.stamps(rows.first, len(rows.samples))
                if self.done:
                    return

    def _measure(self, rows: LabelledRows, stamps: Floats) -> Iterator[Update]:
        """Take rows through the metric steps. The samples leave first, as they are ready."""
        end_s, nothing = rows.end / RATE, self._nothing
        if len(rows.samples):
            # An event that follows a metric row waits for the events of that row.
            events = self._events.take(rows.ticks[0].last_sample_time if rows.ticks else end_s)
            signals = rows.correlations, rows.eeg, rows.filtered
            yield self._stored(Update(rows.samples, nothing.metrics, events, *signals, stamps))
        for step in self._metric_steps:
            rows = step.process(rows)
        self._chain.gate = rows.marks.gate
        if (events := self._events.take(end_s)) or rows.ticks:
            metrics = rows.metrics if rows.ticks else nothing.metrics
            yield self._stored(replace(nothing, metrics=metrics, events=events))

    def _stored(self, update: Update) -> Update:
        """Add an update to the run's folder, which is written with each row of metrics."""
        if self._out is not None:
            self._store = self._store or RunWriter(self._out, self.info, self._stores_eeg)
            self._store.append(update)
            if len(update.metrics):
                self._store.flush()
        return update


def _described(
    channels: "Sequence[str | Channel] | mne.Info", rate: float | None
) -> tuple[Sequence[str | Channel], float]:
    if isinstance(channels, dict):  # as an Info is, so other callers need not import MNE
        from rtms.io.mne_formats import channels_of

        return channels_of(channels), rate or channels["sfreq"]
    if rate is None:
        raise RtmsError("An engine needs the sampling rate. Give rate, or an mne.Info as channels.")
    return channels, rate


def warm_up(channels: Sequence[str | Channel], rate: float, settings: Settings) -> None:
    """Compile or load every kernel that this set-up needs, so that no sample has to wait for it."""
    # The user's functions may keep state, so they must not see this noise.
    idle = dict.fromkeys(settings.extra_metrics, lambda window: 0.0)
    settings = settings.replace(step=min(settings.window, 0.5), extra_metrics=idle)
    engine = Engine(channels, rate, settings)
    seconds = 2.5 + (settings.tr or 2) + settings.lookahead / 1000
    noise = np.random.default_rng(0).standard_normal((int(rate / 2), len(channels)))
    for start in np.arange(0, seconds, 0.5):
        engine.process(10 * noise, start + np.arange(len(noise)) / rate)
    engine.finish()
    engine.summary()
