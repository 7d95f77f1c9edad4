"""When things fall due: metric rows, spectral epochs and the blocks of a session."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rtms.core.limits import RATE
from rtms.core.options import SessionBlock

KEY = "key"
"""What a block waits for if only the space bar is to start it."""
START = "operator: start the block"
"""The marker with which a monitor notes the space bar. It starts any block that waits."""
_SLACK = 1e-6  # of a sample, for the rounding of times


class Tick(NamedTuple):
    end: int
    """The number of samples before the tick."""
    time: float
    volume: float = math.nan

    @property
    def last_sample_time(self) -> float:
        return (self.end - 1) / RATE


class Schedule:
    """Ticks on whole multiples of a step, which need not be a whole number of samples."""

    def __init__(self, step: float) -> None:
        self._step, self._count, self._next_end = step, 0, 0

    def due(self, stop: int) -> list[Tick]:
        """Return the further ticks that this many samples complete."""
        return [*map(Tick, *self.ends_and_times(stop))]

    def ends_and_times(self, stop: int) -> tuple[list[int], list[float]]:
        """Do as `due`, and return the ticks' fields."""
        if stop < self._next_end:
            return [], []
        numbers = np.arange(self._count + 1, stop / RATE / self._step + 3)
        times = (numbers * self._step).round(9)
        ends = np.ceil(times * RATE - _SLACK).astype(int).tolist()
        count = bisect_right(ends, stop)
        self._count, self._next_end = self._count + count, ends[count]
        return ends[:count], times[:count].tolist()


def samples_before(time: float) -> int:
    """Count the samples whose time is less than this, which is the row of the next one."""
    return math.ceil(time * RATE - _SLACK)


class Programme:
    """Blocks laid end to end from the first sample, in seconds of EEG.

    A block that waits, and all that follow it, have infinite times until `begin` is called.
    """

    def __init__(self, blocks: Sequence[SessionBlock]) -> None:
        self.blocks = blocks
        self.starts, self.ends = [math.inf] * len(blocks), [math.inf] * len(blocks)
        self.waiting = 0
        """The index of the first block that has no time yet."""
        if blocks and not blocks[0].wait:
            self.begin(0.0)

    @classmethod
    def of_run(cls, settings: Mapping[str, Any], events: Any) -> "Programme":
        """Return the blocks as they fell in a stored run, from its settings and table of events."""
        programme = cls([SessionBlock(**block) for block in settings["blocks"]])
        for event in events[events["kind"] == "block"].itertuples():
            programme.follow(event)
        return programme

    def follow(self, event: Any) -> None:
        """Begin the block that waits, if this event is its start."""
        if (event.kind, event.subject) == ("block", str(self.waiting + 1)) and event.code != "wait":
            self.begin(event.onset)

    @property
    def end(self) -> float:
        return self.ends[-1] if self.blocks else math.inf

    def begin(self, time: float) -> None:
        """Start the block that waits, and lay out those that follow it up to the next wait."""
        for index in range(self.waiting, len(self.blocks)):
            self.starts[index] = time
            self.ends[index] = time = round(time + self.blocks[index].left, 9)
            self.waiting = index + 1
            if self.waiting < len(self.blocks) and self.blocks[self.waiting].wait:
                return

    def rest_after(self, time: float) -> list[SessionBlock]:
        """Return the blocks with which another run goes on, if this one ends at that time."""
        return [
            block._replace(done=min(block.done + time - start, block.duration), wait="")
            if start < time
            else block
            for block, start in zip(self.blocks, self.starts, strict=True)
        ]

    def index_of_row(self, time: float) -> int | None:
        """A row belongs to the block of its window's last sample."""
        index = bisect_left(self.ends, time)
        return index if index < len(self.blocks) and self.starts[index] < time else None

    def upcoming(self, time: float) -> int:
        """Return the index of a row's block, or of the one that it waits for; 0 without blocks."""
        return min(bisect_left(self.ends, time), max(len(self.blocks) - 1, 0))

    def is_training(self, time: float) -> bool:
        """A session without blocks is all training."""
        index = self.index_of_row(time)
        return not self.blocks if index is None else self.blocks[index].kind == "train"
