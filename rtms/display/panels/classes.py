"""Coverage, duration and occurrence, a row a class."""

import math

import numpy as np

from rtms.base.info import RunInfo
from rtms.base.palette import class_colours
from rtms.display import theme
from rtms.display.axes import Ceiling, number
from rtms.display.box import Box
from rtms.display.panels.panel import Panel
from rtms.display.pen import RIGHT, Pen
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Snapshot

# Metric, unit, the factor that gives that unit, and format.
_COLUMNS = (
    ("coverage", "%", 100, ".0f"),
    ("duration", "ms", 1, ".0f"),
    ("occurrence", "/s", 1, ".1f"),
)


class Classes(Panel):
    def __init__(self, box: Box, info: RunInfo) -> None:
        super().__init__(box)
        self._classes = info.classes
        self._colours = class_colours(len(info.classes))
        self._ceilings = {metric: Ceiling(least=1) for metric, *_ in _COLUMNS}

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        widest = max(pen.width(name, 16, bold=True) for name in self._classes)
        names, table = self.box.cut_left(min(widest, 44), gap=10)
        for name, colour, row in zip(self._classes, self._colours, self._rows(names), strict=True):
            pen.text(name, row, min(16, row.height), colour, bold=True)
        for column, box in zip(_COLUMNS, table.columns([1, 1, 1.1], gap=10), strict=True):
            metric, unit, factor, form = column
            values = factor * np.array([shot.value(f"{metric}_{name}") for name in self._classes])
            line, _ = box.cut_top(18)
            room = line.inset(right=pen.width(unit) + 5)
            title = pen.text(metric.capitalize(), room, 14, theme.INK, bold=True)
            pen.text(unit, line.inset(left=title.width + 5, top=1), 12, theme.FAINT)
            ceiling = self._ceilings[metric].follow(values)
            for value, colour, row in zip(values, self._colours, self._rows(box), strict=True):
                _paint_bar(pen, row, number(value, form), value / ceiling, colour)

    def _rows(self, box: Box) -> list[Box]:
        return box.inset(top=24).rows([1] * len(self._classes))


def _paint_bar(pen: Pen, row: Box, text: str, share: float, colour: str) -> None:
    figure, track = row.cut_left(34, gap=6)
    known = math.isfinite(share)
    pen.text(text, figure, min(15, row.height), theme.INK if known else theme.FAINT, RIGHT)
    track = Box.around(track.x, track.y, track.width, min(12, 0.55 * row.height))
    pen.fill(track, theme.WELL, radius=3)
    if share > 0:
        pen.fill(track._replace(width=share * track.width), colour, radius=3)
