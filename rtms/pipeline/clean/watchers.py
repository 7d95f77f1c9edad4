"""Saves blocks up for the steps that only watch them, since a call costs more than a few rows."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtms.core.arrays import Floats
from rtms.pipeline.step import Block, Step

_MOST_VALUES = 2**15  # more would hold up the chunk that completes them


class Watcher(Step):
    """A step that changes nothing in a block, and only reports."""

    @property
    def patience(self) -> int:
        """How many more rows it must see before it can have anything new to report."""
        raise NotImplementedError


class Watchers(Step):
    """Shows the rows to its watchers as soon as one of them could report.

    With ``with_source``, they are also shown the ``source`` and its scales.
    """

    def __init__(self, watchers: Sequence[Watcher], with_source: bool) -> None:
        self._watchers, self._with_source = watchers, with_source
        self._eeg, self._reasons, self._source = bytearray(), bytearray(), bytearray()
        self._patience = 0.0

    def process(self, block: Block) -> Block:
        self._patience -= len(block.eeg)
        if self._patience > 0 or self._reasons:
            self._eeg += block.eeg.tobytes()
            self._reasons += block.reasons.tobytes()
            if self._with_source:
                self._source += block.source.tobytes()
        if self._patience <= 0 and len(block.eeg):
            self._show(self._take_saved(block) if self._reasons else block)
        return block

    def status(self) -> dict[str, Any]:
        return {name: value for each in self._watchers for name, value in each.status().items()}

    def _take_saved(self, last: Block) -> Block:
        reasons = np.frombuffer(self._reasons, np.uint16)

        def rows(saved: bytearray) -> Floats:
            return np.frombuffer(saved).reshape(len(reasons), -1)

        block = Block(rows(self._eeg), reasons)
        block.source, block.source_scales = rows(self._source), last.source_scales
        self._eeg, self._reasons, self._source = bytearray(), bytearray(), bytearray()
        return block

    def _show(self, block: Block) -> None:
        for each in self._watchers:
            each.process(block)
        patience = min((each.patience for each in self._watchers), default=math.inf)
        self._patience = min(patience, _MOST_VALUES // block.eeg.shape[1])
