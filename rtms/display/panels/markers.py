"""The names of the events that pass over the signal."""

from collections.abc import Iterable

import numpy as np

from rtms.display import theme
from rtms.display.box import Box
from rtms.display.panels.sweep import Sweep
from rtms.display.pen import Pen
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Snapshot

_WIDEST_NAME, _SPACE = 200, 12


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
    """Mark each (x, name, colour), and name in the given order as many as there is room for."""
    named: list[Box] = []
    for x, name, colour in flags:
        pen.rule(x - 0.5, strip.bottom - 2, x, strip.bottom, colour)
        if any(other.left - _SPACE <= x <= other.right for other in named):
            continue
        width = min(pen.width(name), _WIDEST_NAME)
        fits = x + 4 + width <= strip.right
        box = Box(x + 4 if fits else x - 4 - width, strip.top, width, strip.height - 5)
        if all(
            box.left > other.right + _SPACE or box.right < other.left - _SPACE for other in named
        ):
            pen.rule(x - 0.5, strip.top + 1, x, strip.bottom, colour)
            pen.text(name, box, 12, colour)
            named.append(box)
