"""The global field power, filled in the colour of each sample's class."""

import numpy as np

from rtms.base.info import RunInfo
from rtms.base.limits import RATE
from rtms.base.palette import UNLABELLED_COLOUR, class_colours
from rtms.base.update import UNLABELLED
from rtms.display import theme
from rtms.display.axes import Ceiling, number, round_up
from rtms.display.box import Box
from rtms.display.panels.sweep import Sweep
from rtms.display.pen import CENTRE, Pen
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Snapshot

_LONGEST_SPAN_WITH_PEAKS = 10.0


class Ribbon(Sweep):
    def __init__(self, box: Box, info: RunInfo) -> None:
        super().__init__(box)
        self.plot = self.plot.inset(top=8, bottom=18)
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
                pen.text(f"{value:g} µV", Box(plot.right + 7, y - 7, 49, 12), 11, theme.FAINT)
        step = round_up(shot.span / 7, (1, 2, 5, 10))
        for before in np.arange(0, shot.span + step / 2, step):
            x = plot.right - before / shot.span * plot.width
            pen.rule(x, plot.bottom, x, plot.bottom + 4, theme.FAINT)
            label = Box.around(x, plot.bottom + 12, 60, 12)
            pen.text(f"{number(-before)} s", label, 11, theme.FAINT, CENTRE)

    def animate(self, sketch: Sketch, shot: Snapshot) -> None:
        bins, x = self.in_sight(shot.states, shot)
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
