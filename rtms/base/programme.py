"""When each block of a neurofeedback session is on."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate

from rtms.base.options import Block


class Programme:
    """Blocks laid end to end from the first sample, in seconds of EEG."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = blocks
        edges = [round(edge, 9) for edge in accumulate((b.duration for b in blocks), initial=0.0)]
        self.starts, self.ends = edges[:-1], edges[1:]

    def index_of_row(self, time: float) -> int | None:
        """A row belongs to the block of its window's last sample."""
        index = bisect_left(self.ends, time)
        return index if index < len(self.blocks) else None

    def is_training(self, time: float) -> bool:
        """A session without blocks is all training."""
        index = self.index_of_row(time)
        return not self.blocks if index is None else self.blocks[index].kind == "train"
