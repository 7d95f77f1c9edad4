"""Curves, areas and scalp maps, collected from all panels so that each kind is one draw call."""

import numpy as np
from numpy.typing import ArrayLike

from rtms.base.arrays import Floats
from rtms.display.box import Box


class Sketch:
    """Shapes in points. A colour is RGBA, one for all or one a shape; NaN leaves a shape out."""

    def __init__(self) -> None:
        self.strokes: list[Floats] = []
        """Rows of x0, y0, x1, y1, width and colour."""
        self.areas: list[Floats] = []
        """Rows of x0, y0, x1, y1, the base's y and colour."""
        self.scalps: list[tuple[Box, Floats, float]] = []

    def curve(self, x: Floats, y: Floats, colour: Floats, width: float) -> None:
        self.segments(x[:-1], y[:-1], x[1:], y[1:], colour, width)

    def dots(self, x: ArrayLike, y: ArrayLike, colour: Floats, diameter: float) -> None:
        self.segments(x, y, x, y, colour, diameter)

    def segments(
        self,
        x0: ArrayLike,
        y0: ArrayLike,
        x1: ArrayLike,
        y1: ArrayLike,
        colour: Floats,
        width: float,
    ) -> None:
        self.strokes.append(_rows(x0, y0, x1, y1, width, *colour.T))

    def area(self, x: Floats, y: Floats, base: float, colour: Floats) -> None:
        """Fill between a curve and a level."""
        self.areas.append(_rows(x[:-1], y[:-1], x[1:], y[1:], base, *colour.T))

    def scalp(self, box: Box, image: Floats, light: float) -> None:
        """Show the disc inside a square image of values from −1 to 1, whose row 0 is lowest."""
        self.scalps.append((box, image, light))

    def add(self, other: "Sketch") -> None:
        self.strokes += other.strokes
        self.areas += other.areas
        self.scalps += other.scalps


def _rows(*columns: ArrayLike) -> Floats:
    rows = np.empty((np.broadcast(*columns).size, len(columns)), np.float32)
    for index, column in enumerate(columns):
        rows[:, index] = column
    return rows
