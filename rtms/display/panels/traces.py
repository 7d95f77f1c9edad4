"""A few channels of the filtered EEG, or in their place the reason why there is none."""

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.info import RunInfo
from rtms.base.limits import RATE
from rtms.display import theme
from rtms.display.axes import Ceiling
from rtms.display.box import Box
from rtms.display.panels.sweep import Sweep
from rtms.display.pen import CENTRE, RIGHT, Pen
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Link, Snapshot
from rtms.head.sites import site_position

_SITES = ("Fz", "C3", "C4", "Oz")
_INSTEAD = {
    Link.STORED: ("This run was stored without its EEG", 15, theme.FAINT),
    Link.LIVE: ("", 15, theme.FAINT),
    Link.STARTING: ("Waiting for the first samples", 22, theme.MUTED),
    Link.ENDED: ("The run has ended", 30, theme.MUTED),
}


class Traces(Sweep):
    def __init__(self, box: Box, info: RunInfo) -> None:
        super().__init__(box)
        self._channels = info.channels
        self._nearness = np.array([site_position(site) for site in _SITES]) @ info.positions.T
        self._picks = self._choose(())
        self._lanes = self.plot.inset(top=3, bottom=5).rows([1] * len(_SITES))
        self._reach = Ceiling(least=1)

    def content(self, shot: Snapshot) -> object:
        self._picks = self._choose(tuple(shot.status.get("bad_channels") or ()))
        if len(shot.eeg):
            self._reach.follow(shot.eeg[: -round(shot.span * RATE) : -3, self._picks], 0.99)
        return self._picks, self._reach.value, shot.link, len(shot.eeg) > 0, len(shot.states) > 0

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        if shot.link is Link.STORED and not len(shot.states):
            return  # the run's very start
        if not len(shot.eeg):
            text, size, colour = _INSTEAD.get(shot.link, ("NO DATA", 54, theme.ALARM_INK))
            pen.text(text, self.plot, size, colour, CENTRE, bold=shot.link.is_fault)
            return
        for pick, lane in zip(self._picks, self._lanes, strict=True):
            name = self.gutter._replace(top=lane.top, height=lane.height)
            pen.text(self._channels[pick], name, 12, theme.MUTED, RIGHT)
        bar = Box.around(self.plot.right + 7, self.plot.y, 2, self._lanes[0].height)
        pen.fill(bar, theme.MUTED)
        label = Box(bar.right + 4, bar.y - 6, self.box.right - bar.right - 4, 12)
        pen.text(f"{2 * self._reach.value:g} µV", label, 11, theme.FAINT)

    def animate(self, sketch: Sketch, shot: Snapshot) -> None:
        if not len(shot.eeg):
            return
        bins, edges = self.in_sight(shot.eeg[-round(shot.span * RATE) :, self._picks], shot)
        for values, lane in zip(_extremes(bins).T, self._lanes, strict=True):
            y = lane.y - values / self._reach.value * lane.height / 2
            y = np.clip(y, self.plot.top, self.plot.bottom)
            sketch.curve((edges[:-1] + edges[1:]) / 2, y, theme.rgba(theme.TRACE), 1.0)
        self.draw_events(sketch, shot)

    def _choose(self, bad: tuple[str, ...]) -> list[int]:
        """Take the good channel nearest to each site."""
        nearness = self._nearness - 4.0 * np.array([name in bad for name in self._channels])
        picks: list[int] = []
        for row in nearness:
            row[picks] = -np.inf
            picks.append(int(row.argmax()))
        return picks


def _extremes(bins: Floats) -> Floats:
    """Keep each bin's largest swing, which plain thinning would miss."""
    return np.take_along_axis(bins, np.abs(bins).argmax(axis=1)[:, None], axis=1)[:, 0]
