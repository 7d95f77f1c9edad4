"""The time axis that the markers, the traces and the ribbon share: the last seconds."""

import math

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.limits import RATE
from rtms.display import theme
from rtms.display.box import Box
from rtms.display.panels.panel import Panel
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Snapshot

_NAMES_WIDTH, _SCALE_WIDTH = 42, 56
_MOST_POINTS = 800


class Sweep(Panel):
    """A panel whose plot ends at the present, with names at its left and a scale at its right."""

    def __init__(self, box: Box) -> None:
        super().__init__(box)
        self.gutter, self.plot = box.inset(right=_SCALE_WIDTH).cut_left(_NAMES_WIDTH, gap=8)

    def x_of(self, times: Floats, shot: Snapshot) -> Floats:
        return self.plot.right - (shot.time - times) / shot.span * self.plot.width

    def in_sight(self, rows: Floats, shot: Snapshot) -> tuple[Floats, Floats]:
        """Return the rows in sight as bins × rows a bin × columns, and the x of the bins' edges.

        Bins keep to the run's own count of samples, or their content would shimmer as it scrolls.
        """
        size = math.ceil(shot.span * RATE / _MOST_POINTS)
        spare = round(shot.time * RATE) % size
        count = max(min(len(rows), round(shot.span * RATE)) - spare, 0) // size
        stop = max(len(rows) - spare, 0)
        bins = rows[stop - count * size : stop].reshape(count, size, rows.shape[1])
        return bins, self.x_of(shot.time - (spare + size * np.arange(count, -1, -1)) / RATE, shot)

    def draw_events(self, sketch: Sketch, shot: Snapshot) -> None:
        x = self.x_of(np.array([event.onset for event in shot.events]), shot)
        x = x[(x >= self.plot.left) & (x <= self.plot.right)]
        sketch.segments(x, self.plot.top, x, self.plot.bottom, theme.rgba(theme.ACCENT, 0.8), 1.2)
