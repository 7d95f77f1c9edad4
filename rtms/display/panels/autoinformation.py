"""What a label says about the label a lag later. It peaks at half the dominant rhythm's period."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rtms.base.arrays import Floats
from rtms.base.limits import RATE
from rtms.display import theme
from rtms.display.axes import number
from rtms.display.box import Box
from rtms.display.panels.panel import Panel
from rtms.display.pen import CENTRE, RIGHT, Pen
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Snapshot

LONGEST_LAG_MS = 1000
_FIRST_LAG_MS = 1000 / RATE
_LAG_TICKS = (4, 10, 25, 50, 100, 250, 1000)
_DECADES = (0, -1, -2, -3)


class Autoinformation(Panel):
    """Both axes are logarithmic, to show a peak at 50 ms awake as well as one at 500 ms in N3."""

    def __init__(self, box: Box) -> None:
        super().__init__(box)
        self._plot = box.inset(left=38, top=34, right=14, bottom=32)

    def content(self, shot: Snapshot) -> object:
        return _curve(shot), number(shot.value("aif_peak"))

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        curve, peak = np.array(_curve(shot), float), shot.value("aif_peak")
        title, _ = self.box.cut_top(18)
        pen.heading(title, "Autoinformation", "bits")
        self._paint_axes(pen)
        if not np.isfinite(curve).any():
            return
        lags = _FIRST_LAG_MS * np.arange(1, len(curve) + 1)
        x, y = self._x_of(lags), self._y_of(curve)
        sketch.area(x, y, self._plot.bottom, theme.rgba(theme.ACCENT, 0.13))
        sketch.curve(x, y, theme.rgba(theme.ACCENT), 1.8)
        if math.isfinite(peak):
            nearest = np.abs(lags - peak).argmin()
            sketch.dots(x[nearest], y[nearest], theme.rgba(theme.INK), 7)
            pen.text(f"first peak {peak:.0f} ms", title, 14, theme.INK, RIGHT)
        else:
            pen.text("no clear peak", title, 13, theme.FAINT, RIGHT)

    def _paint_axes(self, pen: Pen) -> None:
        plot = self._plot
        for decade in _DECADES:
            y = float(self._y_of(10.0**decade))
            pen.rule(plot.left, y, plot.right, y, theme.RULE)
            pen.text(
                number(10.0**decade), Box(self.box.left, y - 6, 33, 12), 11, theme.FAINT, RIGHT
            )
        for lag in _LAG_TICKS:
            x = float(self._x_of(lag))
            pen.rule(x, plot.bottom, x, plot.bottom + 4, theme.FAINT)
            pen.text(str(lag), Box.around(x, plot.bottom + 12, 30, 12), 11, theme.FAINT, CENTRE)
        pen.text("lag, ms", Box.around(plot.x, plot.bottom + 25, 80, 12), 11, theme.FAINT, CENTRE)

    def _x_of(self, lags: ArrayLike) -> Floats:
        share = np.log(np.divide(lags, _FIRST_LAG_MS)) / math.log(LONGEST_LAG_MS / _FIRST_LAG_MS)
        return self._plot.left + share * self._plot.width

    def _y_of(self, bits: ArrayLike) -> Floats:
        decades = np.log10(np.clip(bits, 10.0 ** _DECADES[-1], 2.0))
        return self._plot.top + decades / _DECADES[-1] * self._plot.height


def _curve(shot: Snapshot) -> list[float | None]:
    return (shot.status.get("aif") or []) if shot.link.has_data else []
