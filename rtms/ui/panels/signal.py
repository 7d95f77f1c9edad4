"""The last seconds: markers, filtered traces, and the GFP in the colour of each sample's class."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.info import RunInfo
from rtms.core.limits import RATE
from rtms.core.palette import UNLABELLED_COLOUR, class_colours
from rtms.core.update import UNLABELLED
from rtms.montage.sphere import site_position
from rtms.ui import theme
from rtms.ui.geometry import Box, Ceiling
from rtms.ui.panels import Panel
from rtms.ui.pen import CENTRE, RIGHT, Pen
from rtms.ui.renderer import Sketch
from rtms.ui.snapshot import Link, Snapshot
from rtms.ui.traces import Lane, TracePicture, paint_seconds, reader_of

_SCALE_WIDTH = 56
_LANE_UV = 80.0
_LEAST_NAME_HEIGHT = 9
_MOST_POINTS = 800

_WIDEST_NAME, _SPACE = 200, 12

_SITES = ("Fz", "C3", "C4", "Oz")
_INSTEAD = {
    Link.STORED: ("This run was stored without its EEG", 15, theme.FAINT),
    Link.LIVE: ("", 15, theme.FAINT),
    Link.STARTING: ("Waiting for the first samples", 22, theme.MUTED),
    Link.ENDED: ("The run has ended", 30, theme.MUTED),
}

_LONGEST_SPAN_WITH_PEAKS = 10.0


class Sweep(Panel):
    """A panel whose plot ends at the present, with names at its left and a scale at its right."""

    names_width = 42

    def __init__(self, box: Box) -> None:
        super().__init__(box)
        self.gutter, self.plot = box.inset(right=_SCALE_WIDTH).cut_left(self.names_width, gap=8)

    def x_of(self, times: Floats, shot: Snapshot) -> Floats:
        return self.plot.right - (shot.time - times) / shot.span * self.plot.width

    def draw_events(self, sketch: Sketch, shot: Snapshot) -> None:
        x = self.x_of(np.array([event.onset for event in shot.events]), shot)
        x = x[(x >= self.plot.left) & (x <= self.plot.right)]
        sketch.segments(x, self.box.top, x, self.box.bottom, theme.rgba(theme.ACCENT, 0.6), 1.2)


class Markers(Sweep):
    title = "EEG"

    def content(self, shot: Snapshot) -> list[tuple[float, str, str]]:
        places = self.x_of(np.array([event.onset for event in shot.events]), shot)
        return [
            (float(x), event.trial_type, theme.ACCENT)
            for x, event in zip(places, shot.events, strict=True)
            if self.plot.left <= x <= self.plot.right
        ]

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        pen.text(self.title, self.gutter, 14, theme.INK, bold=True)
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


class Traces(Sweep):
    """Lanes of traces with their names, a bar for their scale, and the events."""

    def __init__(self, box: Box) -> None:
        super().__init__(box)
        self.leave_margin(4)

    def leave_margin(self, margin: float) -> None:
        """Keep this much room above and below the lanes, for large waves."""
        self.plot = self.plot._replace(
            top=self.box.top + margin, height=self.box.height - 2 * margin
        )
        self._picture = TracePicture(margin)

    def paint_traces(
        self, pen: Pen, shot: Snapshot, lanes: Sequence[Lane], rows: Floats, end: int
    ) -> None:
        """Paint the rows up to the one numbered `end`, or say why there are none."""
        if not len(rows):
            text, size, colour = _INSTEAD.get(shot.link, ("NO DATA", 54, theme.ALARM_INK))
            if len(shot.states) or shot.link is not Link.STORED:  # or it is the run's very start
                pen.text(text, self.plot, size, colour, CENTRE, bold=shot.link.is_fault)
            return
        names = self.gutter._replace(top=self.plot.top, height=self.plot.height)
        boxes = names.rows([1] * len(lanes))
        every = math.ceil(_LEAST_NAME_HEIGHT / boxes[0].height)
        for lane, box in list(zip(lanes, boxes, strict=True))[every // 2 :: every]:
            colour = theme.ALARM_INK if lane.is_dim else theme.MUTED
            pen.text(lane.name, box, min(12, every * box.height), colour, RIGHT)
        self._picture.paint(pen, self.plot, lanes, shot.span, reader_of(rows, end), end)

    def paint_scale(self, pen: Pen, y: float, height: float, microvolts: float) -> None:
        bar = Box.around(self.plot.right + 7, y, 2, height)
        pen.fill(bar, theme.MUTED)
        label = Box(bar.right + 4, y - 6, self.box.right - bar.right - 4, 12)
        pen.text(f"{microvolts:g} µV", label, 11, theme.FAINT)

    def animate(self, sketch: Sketch, shot: Snapshot) -> None:
        self.draw_events(sketch, shot)


class Channels(Traces):
    """These channels of the run's EEG, on a fixed scale."""

    def __init__(self, box: Box, info: RunInfo, columns: Sequence[int]) -> None:
        super().__init__(box)
        self._channels, self._columns = info.channels, columns

    def lanes(self, shot: Snapshot) -> list[Lane]:
        names, bad = self._channels, shot.status.get("bad_channels") or ()
        return [Lane(names[c], c, _LANE_UV / shot.gain, names[c] in bad) for c in self._columns]

    def content(self, shot: Snapshot) -> object:
        return self.lanes(shot), shot.time, shot.span, shot.link, len(shot.eeg) > 0

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        lanes = self.lanes(shot)
        self.paint_traces(pen, shot, lanes, shot.eeg, round(shot.time * RATE))
        if len(shot.eeg):
            self.paint_scale(pen, self.plot.y, self.plot.height / len(lanes), lanes[0].unit)


class FourChannels(Channels):
    """The good channels nearest to four sites, on a scale that follows them."""

    def __init__(self, box: Box, info: RunInfo) -> None:
        super().__init__(box, info, ())
        self._nearness = np.array([site_position(site) for site in _SITES]) @ info.positions.T
        self._reach = Ceiling(least=1)

    def lanes(self, shot: Snapshot) -> list[Lane]:
        picks = self._choose(tuple(shot.status.get("bad_channels") or ()))
        if len(shot.eeg):
            self._reach.follow(shot.eeg[: -round(shot.span * RATE) : -3, picks], 0.99)
        return [Lane(self._channels[pick], pick, 2 * self._reach.value) for pick in picks]

    def _choose(self, bad: tuple[str, ...]) -> list[int]:
        """Take the good channel nearest to each site."""
        nearness = self._nearness - 4.0 * np.array([name in bad for name in self._channels])
        picks: list[int] = []
        for row in nearness[: len(self._channels)]:
            row[picks] = -np.inf
            picks.append(int(row.argmax()))
        return picks


class SpanAxis(Sweep):
    """The seconds before the present."""

    def content(self, shot: Snapshot) -> object:
        return shot.span

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        paint_seconds(pen, self.plot, shot.span)


class Ribbon(Sweep):
    def __init__(self, box: Box, info: RunInfo) -> None:
        super().__init__(box)
        self.plot = self.plot.inset(top=8, bottom=1)
        colours = (*class_colours(len(info.classes)), UNLABELLED_COLOUR)  # label −1 is the last
        self._colours = np.array([theme.rgba(colour) for colour in colours])
        self._top = Ceiling(least=1)

    def content(self, shot: Snapshot) -> object:
        labels, gfp, _ = shot.states[-round(shot.span * RATE) :].T
        clean = gfp[labels != UNLABELLED]  # an artefact must not flatten the rest
        return self._top.follow(clean if len(clean) else gfp), shot.span, len(gfp) > 0

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        plot = self.plot
        pen.text("GFP", self.gutter._replace(top=plot.top, height=16), 14, theme.INK, bold=True)
        if shot.span <= _LONGEST_SPAN_WITH_PEAKS:
            pen.disc(self.gutter.left + 2, plot.top + 27, 1.8, theme.INK)
            pen.text("peak", Box(self.gutter.left + 8, plot.top + 20, 38, 14), 11, theme.FAINT)
        for value, y in ((self._top.value, plot.top), (0, plot.bottom)):
            pen.rule(plot.left, y, plot.right, y, theme.RULE)
            if len(shot.states):
                label = Box(plot.right + 7, min(y - 7, plot.bottom - 11), 49, 12)
                pen.text(f"{value:g} µV", label, 11, theme.FAINT)

    def animate(self, sketch: Sketch, shot: Snapshot) -> None:
        bins, x = self._in_sight(shot.states, shot)
        if not len(bins):
            return
        plot, labels = self.plot, bins[:, -1, 0].astype(int)
        y = plot.bottom - np.minimum(bins[..., 1].max(axis=1) / self._top.value, 1) * plot.height
        edges = np.concatenate([y[:1], (y[:-1] + y[1:]) / 2, y[-1:]])
        veil = np.where((labels == UNLABELLED)[:, None], theme.rgba(UNLABELLED_COLOUR, 0.2), np.nan)
        sketch.area(x, np.full(len(x), plot.top), plot.bottom, veil)
        sketch.area(x, edges, plot.bottom, self._colours[labels])
        sketch.curve(x, edges, self._colours[labels], 1.0)
        if shot.span <= _LONGEST_SPAN_WITH_PEAKS:
            peaks = np.flatnonzero(bins[..., 2].any(axis=1))
            sketch.dots((x[peaks] + x[peaks + 1]) / 2, y[peaks] - 3.5, theme.rgba(theme.INK), 3)
        self.draw_events(sketch, shot)

    def _in_sight(self, rows: Floats, shot: Snapshot) -> tuple[Floats, Floats]:
        """Return the visible rows as bins × rows per bin × columns, and the x of the bins' edges.

        Bins keep to the run's own count of samples, or their content would shimmer as it scrolls.
        """
        size = math.ceil(shot.span * RATE / _MOST_POINTS)
        spare = round(shot.time * RATE) % size
        count = max(min(len(rows), round(shot.span * RATE)) - spare, 0) // size
        stop = max(len(rows) - spare, 0)
        bins = rows[stop - count * size : stop].reshape(count, size, rows.shape[1])
        return bins, self.x_of(shot.time - (spare + size * np.arange(count, -1, -1)) / RATE, shot)
