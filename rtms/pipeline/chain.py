"""Passes chunks along a list of steps. `rtms.pipeline.assembly` says which steps those are."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rtms.core.arrays import Floats
from rtms.core.limits import RATE
from rtms.core.source import Marker
from rtms.pipeline.plan import Plan
from rtms.pipeline.receive.losses import longest_bridge
from rtms.pipeline.receive.scaling import as_rows
from rtms.pipeline.receive.timeline import Timeline
from rtms.pipeline.step import GATED_PART_S, EventQueue, Marks, RawRows, Step

_Kind = TypeVar("_Kind", bound=Step)

# A long chunk is taken in parts of a few MB, counted at the source's rate or at 250 Hz. Fewer
# channels get fewer values, because each row also has its label and its metrics.
_PART_ROWS, _PART_VALUES = 2**18, 2**20
_GAP_PART_S = 2048 / RATE  # a monitor can publish between two parts of a long gap


class Chain:
    """A timeline and the steps that follow it. What comes out is the last step's record."""

    def __init__(self, plan: Plan, events: EventQueue, steps: Iterable[Step]) -> None:
        self.events, self.steps = events, list(steps)
        self._width, self._added = len(plan.channels), len(plan.columns) - len(plan.channels)
        rows = _PART_ROWS / self._width ** (2 / 3) * plan.rate / RATE
        self._part = max(round(min(rows, _PART_VALUES / self._width)), 1)
        gap_part = min(self._part, round(_GAP_PART_S * plan.rate))
        bridged = 0 if plan.settings.no_bridge else longest_bridge(plan.rate)
        self.timeline = Timeline(plan.rate, gap_part, events, bridged, plan.stamp_rate)
        self._gated_part = int(GATED_PART_S * plan.rate) if plan.settings.trigger_when else 0
        self.gate: Sequence[tuple[int, bool]] = ()
        """The changes of the trigger gate that the next part is to carry."""

    def find(self, kind: type[_Kind]) -> _Kind | None:
        """Return the step of this class, if the chain has one."""
        return next((step for step in self.steps if isinstance(step, kind)), None)

    def push(self, chunk: ArrayLike, timestamps: ArrayLike | None = None) -> Iterator[Any]:
        """Check a chunk, and give the records that it makes final."""
        values, stamps = as_rows(chunk, timestamps, self._width)
        copy = not values.flags.writeable  # numba would compile anew for a read-only array
        for start in range(0, len(values) or 1, self._part):
            part = values[start : start + self._part].astype(float, order="C", copy=copy)
            yield from self._pass(
                part, None if stamps is None else stamps[start : start + self._part]
            )

    def play(
        self, chunks: Iterable[tuple[ArrayLike, ArrayLike | None]], markers: Iterable[Marker] = ()
    ) -> Iterator[Any]:
        """Give the records of a whole recording's chunks and timestamps."""
        self.timeline.add_markers(markers)
        for chunk, timestamps in chunks:
            yield from self.push(chunk, timestamps)
        yield from self.flush()

    def flush(self) -> Iterator[Any]:
        """Give what the timeline and then each step still hold."""
        for rows in self._cut(self.timeline.flush(self._width + self._added)):
            yield self._through(rows, self.steps)
        for following, step in enumerate(self.steps, 1):
            if rows := step.flush():
                rows.marks.gate = self.gate
                yield self._through(rows, self.steps[following:])

    def _pass(self, values: Floats, stamps: Floats | None) -> Iterator[Any]:
        if self._added:
            values = np.pad(values, ((0, 0), (0, self._added)))
        for rows in self._cut(self.timeline.lay_out(values, stamps)):
            yield self._through(rows, self.steps)

    def _cut(self, parts: Iterator[RawRows]) -> Iterator[RawRows]:
        return self._gated(parts) if self._gated_part else parts

    def _gated(self, parts: Iterator[RawRows]) -> Iterator[RawRows]:
        for first, values, marks in parts:
            for start in range(0, len(values) or 1, self._gated_part):
                rows = RawRows(
                    first + start,
                    values[start : start + self._gated_part],
                    Marks() if start else marks,
                )
                rows.marks.gate = self.gate
                yield rows

    @staticmethod
    def _through(rows: Any, steps: Iterable[Step]) -> Any:
        for step in steps:
            rows = step.process(rows)
        return rows
