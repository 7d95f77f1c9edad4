"""A metric as a large present value, and its course over the whole run."""

import math
from typing import NamedTuple

import numpy as np

from rtms.display import theme
from rtms.display.axes import number, round_range
from rtms.display.box import Box
from rtms.display.panels.timeline import Course
from rtms.display.pen import Pen
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Snapshot


class Look(NamedTuple):
    title: str
    unit: str
    least_range: float


LOOKS = {
    "entropy_rate": Look("Entropy rate", "bits/sample", 0.2),
    "vigilance": Look("Vigilance", "7–13 Hz ÷ 1–7 Hz", 0.4),
    "feedback": Look("Feedback", "place in baseline", 1.0),
}


class Trend(Course):
    def __init__(self, box: Box, metric: str) -> None:
        super().__init__(box)
        self._metric, self._look = metric, LOOKS[metric]

    def paint_course(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        value = shot.value(self._metric)
        colour = theme.INK if math.isfinite(value) else theme.FAINT
        figure = number(value, ".2f" if value < 10 else ".0f")
        self.paint_reading(pen, figure, self._look.title, self._look.unit, colour)
        course = shot.history.columns.get(self._metric)
        if course is None or not np.isfinite(course).any():
            return
        is_share = self._metric == "feedback"
        low, high = (0, 1) if is_share else round_range(course, self._look.least_range)
        self.paint_tick(pen, number(high), self.plot.top + 7)
        self.paint_tick(pen, number(low), self.plot.bottom - 7)
        inside = self.plot.inset(top=2, bottom=2)
        x = self.x_of(shot.history.time, shot.history)
        y = inside.bottom - np.clip((course - low) / (high - low), 0, 1) * inside.height
        sketch.area(x, y, self.plot.bottom, theme.rgba(theme.ACCENT, 0.13))
        sketch.curve(x, y, theme.rgba(theme.ACCENT), 1.8)
        alone = np.isnan(np.diff(y, prepend=np.nan)) & np.isnan(np.diff(y, append=np.nan))
        sketch.dots(x[alone], y[alone], theme.rgba(theme.ACCENT), 2.5)
