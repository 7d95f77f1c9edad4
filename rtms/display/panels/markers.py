"""The names of the events that pass over the signal."""

from collections.abc import Iterable

import numpy as np

from rtms.display import theme
from rtms.display.box import Box
from rtms.display.panels.sweep import Sweep
from rtms.display.pen import Pen
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Snapshot

_WIDEST_NAME = 170


class Markers(Sweep):
    def content(self, shot: Snapshot) -> list[tuple[float, str, str]]:
        places = self.x_of(np.array([event.onset for event in shot.events]), shot)
        return [
            (float(x), event.trial_type, theme.ACCENT)
            for x, event in zip(places, shot.events, strict=True)
            if self.plot.left <= x <= self.plot.right
        ]

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        pen.text("EEG", self.gutter, 14, theme.INK, bold=True)
        paint_flags(pen, self.plot, self.content(shot))


def paint_flags(pen: Pen, strip: Box, flags: Iterable[tuple[float, str, str]]) -> None:
    """Mark each (x, name, colour), and name as many as there is room for, the earlier first."""
    free = strip.left
    for x, name, colour in flags:
        pen.rule(x - 0.5, strip.bottom - 4, x, strip.bottom, colour)
        width = min(pen.width(name), _WIDEST_NAME)
        left = min(x + 4, strip.right - width)
        if left >= free and width > 0:
            if left > x:
                pen.rule(x - 0.5, strip.top + 1, x, strip.bottom, colour)
            taken = pen.text(name, Box(left, strip.top, width, strip.height - 3), 12, colour)
            free = taken.right + 12
