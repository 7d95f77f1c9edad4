"""How much more often than chance each class gives way to each other one."""

import math

import numpy as np

from rtms.base.info import RunInfo
from rtms.base.palette import class_colours
from rtms.display import theme
from rtms.display.axes import Ceiling, number
from rtms.display.box import Box
from rtms.display.panels.panel import Panel
from rtms.display.pen import CENTRE, RIGHT, Pen
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Snapshot

_STRONGEST = 0.6
"""How far along the colour scale the largest value goes: white figures must stay legible on it."""


class Transitions(Panel):
    def __init__(self, box: Box, info: RunInfo) -> None:
        super().__init__(box)
        self._classes = info.classes
        self._colours = class_colours(len(info.classes))
        self._ceiling = Ceiling(least=2)

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        room = pen.heading(self.box, "Transitions", "observed − expected, % of changes")
        names, room = room.inset(bottom=4).cut_left(52, gap=8)
        header, grid = room.cut_top(18, gap=2)
        pen.text("from \\ to", names.cut_top(18)[0], 11, theme.FAINT, RIGHT)
        even = [1] * len(self._classes)
        rows = grid.rows(even, gap=2)
        size = min(15, rows[0].height)
        for name, colour, top, row in zip(
            self._classes, self._colours, header.columns(even, gap=2), rows, strict=True
        ):
            pen.text(name, top, size, colour, CENTRE, bold=True)
            beside = names._replace(top=row.top, height=row.height)
            pen.text(name, beside, size, colour, RIGHT, bold=True)
        pairs = [[f"transition_{old}_{new}" for new in self._classes] for old in self._classes]
        percents = 100 * np.array([[shot.value(name) for name in row] for row in pairs])
        ceiling = self._ceiling.follow(percents)
        for old, row in enumerate(rows):
            for new, cell in enumerate(row.columns(even, gap=2)):
                if old != new:
                    _paint_cell(pen, cell, percents[old, new], ceiling)


def _paint_cell(pen: Pen, cell: Box, percent: float, ceiling: float) -> None:
    known = math.isfinite(percent)
    pen.fill(cell, theme.diverging_colour(_STRONGEST * percent / ceiling if known else 0), radius=4)
    size = min(14, cell.width / 3.3, cell.height - 2)
    if size >= 9:
        text = ("+" if percent >= 0.05 else "") + number(percent, ".1f")
        pen.text(text, cell, size, theme.INK if known else theme.FAINT, CENTRE)
