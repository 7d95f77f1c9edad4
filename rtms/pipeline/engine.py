"""The engine that the monitor and `analyze` both drive: chunks in, updates out.

Each chunk passes these steps, which `rtms.pipeline.assembly` builds. Those in brackets depend on
the settings.

::

    receive   timeline -> [start of the blocks] -> pick channels, scale to µV -> [trigger channels]
    clean     [scanner] -> mains -> bridge -> muscle test          at the amplifier's rate
              resample -> signal quality, with [pulse] [blinks]    at 250 Hz from here on
    forecast  [forecast trigger] -> [its delay]                    these triggers leave at once
    label     band-pass, average reference, GFP peaks, backfit, labelling rule
    mark      row schedule -> bridged -> [triggers] -> [blocks]    the samples leave here
    measure   losses -> meter -> [staging] -> [metrics with a step of their own]
    respond   [feedback] -> alerts                                 the metric rows leave here

It knows nothing of LSL, Qt, run folders or the wall clock, and its output does not depend on how
the input is cut into chunks.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtms.core.arrays import Floats
from rtms.core.errors import RtmsError
from rtms.core.limits import RATE
from rtms.core.source import Marker
from rtms.core.threads import ahead
from rtms.core.update import Event, Update
from rtms.pipeline.assembly import Assembly
from rtms.pipeline.plan import Plan
from rtms.pipeline.receive.scaling import as_rows
from rtms.pipeline.step import Block

_BLOCK_S, _BLOCK_VALUES = 4096 / RATE, 2**18  # a long chunk is taken in blocks that fit the cache
_GAP_PART_S = 2048 / RATE  # a monitor can publish between two parts of a long gap


class Pipeline:
    """Passes each block through a list of steps. `rtms.Engine` is this, with its inputs loaded."""

    def __init__(
        self, plan: Plan, duration: float | None, name: str, kind: str, stamp_rate: float | None
    ) -> None:
        self.settings, self.layout = plan.settings, plan.layout
        self._events, self._width = plan.events, len(plan.channels)
        self._block = min(round(_BLOCK_S * plan.rate), max(_BLOCK_VALUES // self._width, 1))
        self._added = len(plan.columns) - self._width
        self._duration, self._programme = duration, plan.programme
        gap_part = min(self._block, round(_GAP_PART_S * plan.rate))
        steps = Assembly(plan, gap_part, duration, stamp_rate)
        self._timeline, self._schedule, self._alerts = steps.timeline, steps.schedule, steps.alerts
        self._sample_steps, self._metric_steps = steps.sample_steps, steps.metric_steps
        self._sample_calls = [step.process for step in self._sample_steps]
        self._may_label_ahead = not steps.share_state
        self._steps = [*self._sample_steps, *self._metric_steps]
        self.info = plan.info(name, kind, sum(step.delay_s for step in self._steps))
        self.info.notes.extend(steps.notes)
        self._nothing = Update.empty(self.info.metrics, *plan.maps.shape)
        self._finished = False

    def process(
        self,
        chunk: ArrayLike,
        timestamps: ArrayLike | None = None,
        markers: Iterable[Marker | tuple[float, str]] = (),
    ) -> Update:
        """Take the next chunk, and return all that it makes final.

        Parameters
        ----------
        chunk : array, shape (samples, channels)
            In µV, with all of the source's channels. Any number of samples will do.
        timestamps : array, shape (samples,), optional
            In seconds, on any clock. Gaps are found from them.
        markers : iterable of (time, name) or (time, name, duration), optional
            On the timestamps' clock, or in seconds of EEG if there are none.

        Returns
        -------
        Update
            ``samples``, ``metrics`` and ``events``, about ``info.delay_ms`` behind the input.
        """
        updates = list(self.updates(chunk, timestamps, markers))
        return Update.join(updates or [replace(self._nothing, events=[])])

    def updates(
        self,
        chunk: ArrayLike,
        timestamps: ArrayLike | None = None,
        markers: Iterable[Marker | tuple[float, str]] = (),
    ) -> Iterator[Update]:
        """Do as `process`, in pieces: samples come before they are measured, and a gap in parts."""
        for block in self._label(self._blocks(chunk, timestamps), markers):
            yield from self._measure(block)

    def updates_unchecked(
        self, rows: Floats, stamps: Floats, markers: Iterable[Marker], /
    ) -> Iterator[Update]:
        """Give the `updates` sooner, of arrays that are writeable, contiguous and float64."""
        fits = len(rows) <= self._block and not self._added
        blocks = (Block(rows, stamps=stamps),) if fits else self._blocks(rows, stamps)
        for block in self._label(blocks, markers):
            yield from self._measure(block)

    def play(
        self,
        chunks: Iterable[tuple[ArrayLike, ArrayLike | None]],
        markers: Iterable[Marker | tuple[float, str]] = (),
    ) -> Generator[Update, None, None]:
        """Give the `updates` of a whole recording's chunks and timestamps, and then `finish`.

        A thread labels the next samples while the last are measured, which changes no result.
        """
        blocks = self._label_all(chunks, markers)
        with closing(ahead(blocks) if self._may_label_ahead else blocks) as labelled:
            for block in labelled:
                yield from self._measure(block)
        yield self.finish()

    def finish(self) -> Update:
        """End the run, and return what was still on its way."""
        updates = [] if self._finished or self.done else list(self._flush())
        self._finished = True
        self._timeline.due_markers()  # a run that is done may have been given late ones since
        # However the input was cut, a run that is done has seen the look-ahead beyond its end.
        seen_s = self._schedule.last_row / RATE + self.settings.lookahead / 1000
        return Update.join([*updates, replace(self._nothing, events=self._events.take(seen_s))])

    def send_triggers_to(self, receiver: Callable[[Event], Event]) -> None:
        """Have each trigger passed to ``receiver`` as it fires, before the rest of its chunk.

        The event that ``receiver`` returns then takes its usual place among the ``events``.
        """
        self._events.on_trigger = receiver

    @property
    def end(self) -> float:
        """When the run ends, in seconds of EEG; infinite if that is not known yet."""
        return self._duration or self._programme.end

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
        return {name: value for step in self._steps for name, value in step.status().items()}

    def summary(self) -> dict[str, Any]:
        """Return the metrics over the whole run so far."""
        summary: dict[str, Any] = {
            "seconds": self._schedule.count / RATE,
            "channels": self.info.channels,
            "classes": self.info.classes,
        }
        for step in self._steps:  # the first step that names a value decides it
            summary |= {k: value for k, value in step.summary().items() if k not in summary}
        return summary

    def _label_all(
        self,
        chunks: Iterable[tuple[ArrayLike, ArrayLike | None]],
        markers: Iterable[Marker | tuple[float, str]],
    ) -> Generator[Block, None, None]:
        for chunk, timestamps in chunks:
            yield from self._label(self._blocks(chunk, timestamps), markers)
            markers = ()
            if self.done:
                break

    def _blocks(self, chunk: ArrayLike, timestamps: ArrayLike | None) -> Iterator[Block]:
        """Check a chunk at once, and then give it out in blocks of float64."""
        rows, stamps = as_rows(chunk, timestamps, self._width)
        if self._added:
            rows = np.pad(rows, ((0, 0), (0, self._added)))
        copy = not rows.flags.writeable  # numba would compile anew for a read-only array
        parts = (slice(at, at + self._block) for at in range(0, len(rows) or 1, self._block))
        return (
            Block(
                rows[part].astype(float, order="C", copy=copy),
                stamps=None if stamps is None else stamps[part],
            )
            for part in parts
        )

    def _label(
        self, blocks: Iterable[Block], markers: Iterable[Marker | tuple[float, str]]
    ) -> Iterator[Block]:
        if self._finished:
            raise RtmsError("This engine has finished. Make a new one for more EEG.")
        timeline, schedule = self._timeline, self._schedule
        timeline.add_markers(markers)
        for block in blocks:
            while schedule.count < schedule.last_row:
                yield self._pass_on(block, self._sample_calls)
                if not timeline.has_backlog:
                    break
                block = Block(np.empty((0, self._width + self._added)))

    def _pass_on(self, block: Block, calls: Iterable[Callable[[Block], Block]]) -> Block:
        """Take a block through sample steps."""
        for process in calls:
            block = process(block)
        if count := len(block.samples):
            block.stamps = self._timeline.stamps(block.end - count, count)
        return block

    def _measure(self, block: Block) -> Iterator[Update]:
        """Take a block through the metric steps. Its samples leave first, as they are ready."""
        end_s = block.end / RATE
        if len(block.samples):
            assert block.stamps is not None
            # An event that follows a metric row waits for the events of that row.
            events = self._events.take(block.ticks[0].last_sample_time if block.ticks else end_s)
            yield Update(
                block.samples, self._nothing.metrics, events, block.correlations, block.eeg,
                block.filtered, block.stamps,
            )  # fmt: skip
        for step in self._metric_steps:
            block = step.process(block)
        events = self._events.take(end_s)
        if block.ticks or events:
            rows = block.metrics if block.ticks else self._nothing.metrics
            yield replace(self._nothing, metrics=rows, events=events)

    def _flush(self) -> Iterator[Update]:
        for next_step, step in enumerate(self._sample_steps, 1):
            while block := step.flush():
                yield from self._measure(self._pass_on(block, self._sample_calls[next_step:]))
                if not self._timeline.has_backlog:
                    break
        for step in self._metric_steps:
            step.flush()
