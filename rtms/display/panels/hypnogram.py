"""The estimated sleep stage, with what the estimate cannot see, and the night so far."""

import math

import numpy as np

from rtms.base.metrics import REM_CAVEAT, STAGES
from rtms.display import theme
from rtms.display.axes import UNKNOWN
from rtms.display.panels.timeline import Course
from rtms.display.pen import Pen
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Snapshot

_COLOURS = ("#F1F4FA", "#CFCCFF", "#A9A4FF", "#8378FF")


class Hypnogram(Course):
    def paint_course(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        stage = shot.value("sleep_stage")
        known = math.isfinite(stage)
        name, colour = (
            (STAGES[int(stage)], _COLOURS[int(stage)]) if known else (UNKNOWN, theme.FAINT)
        )
        self.paint_reading(pen, name, "Sleep stage", REM_CAVEAT, colour)
        lanes = self.plot.rows([1] * len(STAGES))
        for name, lane in zip(STAGES, lanes, strict=True):
            self.paint_tick(pen, name, lane.y, size=min(11, lane.height))
        course = shot.history.columns.get("sleep_stage")
        if course is None or not len(course):
            return
        ends = np.flatnonzero(np.diff(course, append=np.nan) != 0)  # of each spell in one stage
        edges = self.x_of(shot.history.time[np.append(0, ends)], shot.history)
        before, x, course = edges[:-1], edges[1:], course[ends]
        y = lanes[0].y + course * lanes[0].height
        sketch.segments(x[:-1], y[:-1], x[:-1], y[1:], theme.rgba(theme.FAINT), 1.0)
        colours = np.array([theme.rgba(each) for each in _COLOURS])
        sketch.segments(before, y, x, y, colours[np.nan_to_num(course).astype(int)], 4.0)
