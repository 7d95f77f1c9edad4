"""The whole run on one time axis: events, the hypnogram and the trends of metrics."""

import math
from collections import Counter

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.metrics import AASM_STAGES, AWAKE_ABOVE, trend_of
from rtms.ui import theme
from rtms.ui.geometry import Box, round_range, time_ticks
from rtms.ui.panels import Panel
from rtms.ui.panels.signal import paint_flags
from rtms.ui.pen import CENTRE, RIGHT, Pen
from rtms.ui.renderer import Sketch
from rtms.ui.snapshot import (
    SCORED,
    UNKNOWN,
    History,
    Link,
    Snapshot,
    clock,
    number,
    stage_caveat,
    stage_name,
    wakefulness_words,
)

_READING_WIDTH, _SCALE_WIDTH = 244, 32
_LEAST_LENGTH = 20.0
_MOST_LINES, _MOST_REPEATS = 40, 6
"""Beyond these, as with a scanner's markers, lines and names would hide the rest."""
_URGENT = {"alert": theme.CAUTION, "gap": theme.ALARM_INK, "connection": theme.ALARM_INK}

STAGE_COLOURS = {
    "W": "#F1F4FA",
    "REM": "#5FD4E8",
    "N1": "#CFCCFF",
    "N2": "#A9A4FF",
    "N3": "#8378FF",
}
"""In the order of a hypnogram's lanes."""


class HistoryPanel(Panel):
    """A panel with a reading at its left, and a plot from the run's start to its end."""

    def __init__(self, box: Box) -> None:
        super().__init__(box)
        self.reading, self.plot = box.inset(right=_SCALE_WIDTH).cut_left(_READING_WIDTH, gap=10)

    def content(self, shot: Snapshot) -> object:
        return shot.history

    def x_of(self, times: Floats, history: History) -> Floats:
        return self.plot.left + np.clip(times / _length(history), 0, 1) * self.plot.width

    def time_at(self, x: float, history: History) -> float:
        return (x - self.plot.left) / self.plot.width * _length(history)

    def flags(self, history: History) -> list[tuple[float, str, str]]:
        """Return the x, name and colour of each event: the urgent ones first, then the rare."""
        counts = Counter(event.trial_type for event in history.events)
        events = [
            e for e in history.events if e.kind != "marker" or counts[e.trial_type] <= _MOST_LINES
        ]
        events.sort(key=lambda event: (event.kind not in _URGENT, counts[event.trial_type]))
        places = self.x_of(np.array([event.onset for event in events]), history)
        return [
            (float(x), event.trial_type, _URGENT.get(event.kind, theme.MUTED))
            for x, event in zip(places, events, strict=True)
        ]


class Course(HistoryPanel):
    """The course of one metric, under the run's events and a stored run's cursor."""

    def __init__(self, box: Box, metric: str) -> None:
        super().__init__(box)
        self.metric, self._look = metric, trend_of(metric)
        self.plot = self.plot.inset(top=3, bottom=3)

    def content(self, shot: Snapshot) -> object:
        return shot.history, shot.values

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        pen.fill(self.plot, theme.WELL, radius=4, alpha=0.6)
        flags = self.flags(shot.history)
        counts = Counter(name for _, name, _ in flags)
        for x, name, colour in flags[:_MOST_LINES]:
            if colour != theme.MUTED or counts[name] <= _MOST_REPEATS:
                pen.fill(self.box._replace(left=x - 0.5, width=1), colour, alpha=0.45)

    def animate(self, sketch: Sketch, shot: Snapshot) -> None:
        if shot.link is Link.STORED:
            x = self.x_of(np.array([shot.time]), shot.history)
            sketch.segments(x, self.box.top, x, self.box.bottom, theme.rgba(theme.GOOD), 1.5)

    def paint_reading(self, pen: Pen, value: str, title: str, remark: str, colour: str) -> None:
        """Write the present value large, beside its name and a remark."""
        figure, words = self.reading.cut_left(90, gap=6)
        pen.text(value, figure, min(42, 0.85 * figure.height), colour, bold=True)
        above, below = Box.around(words.x, words.y, words.width, min(34, words.height)).rows([1, 1])
        pen.text(title, above, 14, theme.INK, bold=True)
        pen.text(remark, below, 12, theme.MUTED)

    def paint_tick(self, pen: Pen, text: str, y: float, size: float = 11) -> None:
        pen.text(text, Box(self.plot.right + 6, y - 6, _SCALE_WIDTH - 6, 12), size, theme.FAINT)


class EventNames(HistoryPanel):
    def __init__(self, box: Box, remark: str) -> None:
        super().__init__(box)
        self._remark = remark

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        pen.text(self._remark, self.reading, 11, theme.FAINT)
        paint_flags(pen, self.plot, self.flags(shot.history))


class TimeAxis(HistoryPanel):
    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        length = _length(shot.history)
        hours = length >= 3600
        title = f"Whole run, {'h:mm:ss' if hours else 'min:s'}"
        pen.text(title, self.reading.inset(right=20, top=3), 11, theme.FAINT, RIGHT)
        ticks = time_ticks(length, most=int(self.plot.width / 70))
        for time, x in zip(ticks, self.x_of(np.array(ticks), shot.history), strict=True):
            pen.rule(x, self.box.top, x, self.box.top + 3, theme.FAINT)
            label = Box.around(x, self.box.y + 2, 66, 12)
            pen.text(clock(time, hours), label, 11, theme.FAINT, CENTRE)


def _length(history: History) -> float:
    return max(history.length, _LEAST_LENGTH)


def _format_for(size: float) -> str:
    """Keep a reading short and legible, since a user's own metric may have any size."""
    if 0 < size < 0.005 or size >= 1e5:
        return ".0e"
    return ".2f" if size < 10 else ".0f"


class TrendPanel(Course):
    def verdict(self, value: float) -> tuple[str, str]:
        """Return the remark on the present value, and its colour."""
        return self._look.caption, theme.INK if math.isfinite(value) else theme.FAINT

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        super().paint(pen, sketch, shot)
        value = shot.value(self.metric)
        figure = number(value, _format_for(abs(value)))
        self.paint_reading(pen, figure, self._look.title, *self.verdict(value))
        course = shot.history.columns.get(self.metric)
        if course is None or not np.isfinite(course).any():
            return
        low, high = self._look.limits or round_range(course, self._look.least_range)
        self.paint_tick(pen, number(high), self.plot.top + 5)
        self.paint_tick(pen, number(low), self.plot.bottom - 5)
        inside = self.plot.inset(top=2, bottom=2)
        x = self.x_of(shot.history.time, shot.history)
        y = inside.bottom - np.clip((course - low) / (high - low), 0, 1) * inside.height
        sketch.area(x, y, self.plot.bottom, theme.rgba(theme.ACCENT, 0.13))
        sketch.curve(x, y, theme.rgba(theme.ACCENT), 1.8)
        alone = np.isnan(np.diff(y, prepend=np.nan)) & np.isnan(np.diff(y, append=np.nan))
        sketch.dots(x[alone], y[alone], theme.rgba(theme.ACCENT), 2.5)


class WakefulnessPanel(TrendPanel):
    """The headline. It has one threshold for everybody, so it can be said in a word."""

    def verdict(self, value: float) -> tuple[str, str]:
        colour = theme.GOOD if value >= AWAKE_ABOVE else theme.CAUTION
        return wakefulness_words(value), colour if math.isfinite(value) else theme.FAINT

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        super().paint(pen, sketch, shot)
        pen.rule(self.plot.left, self.plot.y, self.plot.right, self.plot.y, theme.FAINT)


class HypnogramPanel(Course):
    """The estimated stages, over those of a scoring."""

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        super().paint(pen, sketch, shot)
        name = stage_name(self.metric, shot.value(self.metric)) or UNKNOWN
        colour = STAGE_COLOURS.get(name, theme.FAINT)
        scored = shot.history.columns.get(SCORED)
        remark = "estimated" if scored is None else "estimated; scored in grey"
        self.paint_reading(pen, name, "Sleep stage", stage_caveat(self.metric) or remark, colour)
        stages = self._look.stages if scored is None else AASM_STAGES
        order = [name for name in STAGE_COLOURS if name in stages]
        lanes = dict(zip(order, self.plot.rows([1] * len(order)), strict=True))
        for name, lane in lanes.items():
            self.paint_tick(pen, name, lane.y, size=min(11, lane.height + 1))
        levels = [lanes[name].y for name in stages]
        if scored is not None and len(scored):
            start, stop, y, _ = self._bouts(scored, levels, shot.history)
            sketch.segments(start, y, stop, y, theme.rgba(theme.SCORED), lanes["W"].height - 1)
        course = shot.history.columns.get(self.metric)
        if course is None or not len(course):
            return
        start, stop, y, course = self._bouts(course, levels, shot.history)
        sketch.segments(stop[:-1], y[:-1], stop[:-1], y[1:], theme.rgba(theme.FAINT), 1.0)
        colours = np.array([theme.rgba(STAGE_COLOURS[name]) for name in stages])
        sketch.segments(start, y, stop, y, colours[np.nan_to_num(course).astype(int)], 4.0)

    def _bouts(
        self, course: Floats, levels: list[float], history: History
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the x of each bout's start and stop, its y, and its stage."""
        ends = np.flatnonzero(np.diff(course, append=np.nan) != 0)
        edges, stages = self.x_of(history.time[np.append(0, ends)], history), course[ends]
        return edges[:-1], edges[1:], np.interp(stages, range(len(levels)), levels), stages
