"""The live scalp field beside the class maps, seen from above with the nose up."""

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.info import RunInfo
from rtms.core.limits import MIN_CHANNELS, RATE
from rtms.core.palette import class_colours
from rtms.core.update import UNLABELLED
from rtms.montage.sphere import spline_matrix, topography_matrix
from rtms.ui import theme
from rtms.ui.geometry import Box, Ceiling, electrodes_in, outline_in
from rtms.ui.panels import Panel
from rtms.ui.pen import CENTRE, RIGHT, Pen
from rtms.ui.renderer import Sketch
from rtms.ui.snapshot import Snapshot

_SIDE = 48

_DIM = 0.6
"""The brightness of the other maps. Classes change so fast that more contrast would flicker."""
_FIELD_SHARE, _BAR_WIDTH = 0.235, 66


class Scalp:
    """Draws one value per electrode as a scalp map."""

    def __init__(self, positions: Floats) -> None:
        self._positions = positions
        self._matrix = topography_matrix(positions, _SIDE)[0].astype(np.float32)
        self._missing = np.zeros(len(positions), bool)
        self._repair: Floats = np.empty((0, len(positions)))

    def image(self, values: Floats) -> Floats:
        return (self._matrix @ values.astype(np.float32)).reshape(_SIDE, _SIDE)

    def complete(self, sample: Floats) -> Floats | None:
        """Interpolate the channels that are left out, if enough remain."""
        missing = ~np.isfinite(sample)
        if np.count_nonzero(~missing) < MIN_CHANNELS:
            return None
        if not missing.any():
            return sample
        if not np.array_equal(missing, self._missing):
            self._missing = missing
            self._repair = spline_matrix(self._positions[~missing], self._positions[missing])
        sample = sample.copy()
        sample[missing] = self._repair @ sample[~missing]
        return sample

    def draw_electrodes(self, sketch: Sketch, head: Box) -> None:
        diameter = np.clip(0.14 * head.width / np.sqrt(len(self._positions)), 1.0, 3.0)
        sketch.dots(*electrodes_in(head, self._positions), theme.rgba(theme.INK, 0.6), diameter)


class Maps(Panel):
    def __init__(self, box: Box, info: RunInfo) -> None:
        super().__init__(box)
        self._info = info
        self._colours = class_colours(len(info.classes))
        self._scalp = Scalp(info.positions)
        self._images = [self._scalp.image(each / np.abs(each).max()) for each in info.maps]
        self._limit = Ceiling(least=1)
        self._field_box, self._maps_box = box.cut_left(_FIELD_SHARE * box.width, gap=28)
        cells = self._maps_box.inset(top=22).columns([1] * len(info.classes))
        self.heads = [_head_in(cell) for cell in cells]
        self.field = _head_in(self._field_box.inset(top=22, right=_BAR_WIDTH))

    def content(self, shot: Snapshot) -> object:
        self._limit.follow(shot.eeg[: -round(3 * RATE) : -5], quantile=0.96)
        return self._limit.value, _reason(shot), shot.link.has_data

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        pen.heading(self._field_box, "Scalp field", "from above")
        self._paint_colour_bar(pen, shot)
        self._paint_head(pen, sketch, self.field, theme.MUTED)
        left, right = self.field.cut_bottom(14)[0].columns([1, 1])
        pen.text("L", left, 11, theme.FAINT)
        pen.text("R", right, 11, theme.FAINT, RIGHT)
        divide = self._field_box.right + 14
        pen.rule(divide, self.box.top + 2, divide, self.box.bottom - 4, theme.RULE)
        title, _ = self._maps_box.cut_top(18)
        reason = pen.text(_reason(shot), title.inset(left=200), 13, theme.CAUTION, RIGHT)
        maps = str(self._info.settings.get("templates", ""))
        pen.heading(title.inset(right=reason.width + 12), "Microstate maps", maps)
        for head, name, colour in zip(self.heads, self._info.classes, self._colours, strict=True):
            self._paint_head(pen, sketch, head, colour)
            if self.box.bottom - head.bottom >= 22:
                below = Box.around(head.x, head.bottom + 14, 1.2 * head.width, 16)
                pen.text(name, below, 18, colour, CENTRE, bold=True)
            else:
                corner = Box(head.left - 0.25 * head.width, head.bottom - 16, 0.3 * head.width, 18)
                pen.text(name, corner, 22, colour, RIGHT, bold=True)

    def animate(self, sketch: Sketch, shot: Snapshot) -> None:
        label = int(shot.states[-1, 0]) if len(shot.states) else UNLABELLED
        for index, (head, image) in enumerate(zip(self.heads, self._images, strict=True)):
            sketch.scalp(head, image, 1.0 if index == label else _DIM)
        if label != UNLABELLED:
            sketch.curve(*outline_in(self.heads[label]), theme.rgba(self._colours[label]), 5)
        if len(shot.eeg) and (sample := self._scalp.complete(shot.eeg[-1])) is not None:
            sketch.scalp(self.field, self._scalp.image(sample / self._limit.value), 1.0)

    def _paint_head(self, pen: Pen, sketch: Sketch, head: Box, colour: str) -> None:
        pen.disc(head.x, head.y, head.width / 2, theme.WELL)
        sketch.curve(*outline_in(head), theme.rgba(colour), 1.3)
        self._scalp.draw_electrodes(sketch, head)

    def _paint_colour_bar(self, pen: Pen, shot: Snapshot) -> None:
        bar = Box(self._field_box.right - 50, self.field.top, 7, self.field.height)
        values = np.linspace(1, -1, 40)
        for value, step in zip(values, bar.rows([1] * len(values)), strict=True):
            pen.fill(step, theme.diverging_colour(value))
        limit = f"{self._limit.value:g}" if len(shot.eeg) else ""
        for text, y in ((f"+{limit}", bar.top + 4), ("0 µV", bar.y), (f"−{limit}", bar.bottom - 4)):
            pen.text(text, Box(bar.right + 5, y - 6, 44, 12), 11, theme.FAINT)


def _head_in(cell: Box) -> Box:
    """Leave room for the nose and the ears, and below a small head for its name."""
    room = cell.inset(top=0.11 * cell.height, bottom=6)
    diameter = min(room.height, 0.8 * room.width)
    top = room.top + max(room.height - diameter - 22, 0) / 2
    return Box(room.x - diameter / 2, top, diameter, diameter)


def _reason(shot: Snapshot) -> str:
    words = shot.status.get("unlabelled") if shot.link.has_data else None
    return f"unlabelled: {words}" if words else ""
