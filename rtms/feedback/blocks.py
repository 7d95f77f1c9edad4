"""Announces the rest, train and transfer blocks of a session."""

from bisect import bisect_left
from typing import Any

from rtms.base.limits import RATE
from rtms.base.programme import Programme
from rtms.base.update import Event
from rtms.stages.follower import Follower
from rtms.stages.labeller import Labelled
from rtms.stages.schedule import samples_before

INSTRUCTIONS = {
    "rest": "Rest, and look at the cross.",
    "train": "Try to raise the level.",
    "transfer": "Do as you did in training, now without feedback.",
}


class BlockMarker(Follower):
    """Marks the start of each block, and tells displays which one is on."""

    def __init__(self, programme: Programme) -> None:
        self._programme = programme
        self._first_rows = [samples_before(start) for start in programme.starts]
        self._rows = self._begun = 0

    def watch(self, labelled: Labelled) -> list[Event]:
        self._rows += len(labelled.samples)
        before, self._begun = self._begun, bisect_left(self._first_rows, self._rows)
        return [self._start_of(index) for index in range(before, self._begun)]

    def status(self) -> dict[str, Any]:
        index, blocks = max(self._begun - 1, 0), self._programme.blocks
        remaining = self._programme.ends[index] - self._rows / RATE
        if remaining <= 0 and self._begun == len(blocks):
            return {"block": None}
        kind, _, instruction = blocks[index]
        return {
            "block": {
                "kind": kind,
                "instruction": instruction or INSTRUCTIONS[kind],
                "index": index + 1,
                "count": len(blocks),
                "remaining_s": round(max(remaining, 0), 3),
            }
        }

    def _start_of(self, index: int) -> Event:
        kind, duration, _ = self._programme.blocks[index]
        return Event(self._programme.starts[index], duration, f"block {index + 1} {kind}", "block")
