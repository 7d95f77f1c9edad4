"""A head from above, nose up, so that its left is on the left."""

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.limits import MIN_CHANNELS
from rtms.display import theme
from rtms.display.box import Box
from rtms.display.sketch import Sketch
from rtms.head.flat import flatten, topography_matrix
from rtms.head.splines import spline_matrix

_SIDE = 48


class Scalp:
    """Turns a value an electrode into a picture."""

    def __init__(self, positions: Floats) -> None:
        self._positions = positions
        self._flat = flatten(positions)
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
        within = self._flat / np.maximum(np.hypot(*self._flat.T) / 0.97, 1)[:, None]
        diameter = np.clip(0.14 * head.width / np.sqrt(len(within)), 1.0, 3.0)
        sketch.dots(*_place(within, head), theme.rgba(theme.INK, 0.6), diameter)


def draw_outline(sketch: Sketch, head: Box, colour: Floats, width: float) -> None:
    """Draw the head, its nose and its ears."""
    sketch.curve(*_place(_OUTLINE, head), colour, width)


def _place(points: Floats, head: Box) -> tuple[Floats, Floats]:
    return head.x + points[:, 0] * head.width / 2, head.y - points[:, 1] * head.height / 2


def _outline() -> Floats:
    turn, half = np.linspace(0, 2 * np.pi, 49), np.linspace(0, np.pi, 9)
    circle = np.column_stack([np.cos(turn), np.sin(turn)])
    ear = np.column_stack([0.985 + 0.11 * np.sin(half), 0.18 * np.cos(half)])
    nose = np.array([[-0.17, 0.985], [0, 1.15], [0.17, 0.985]])
    lift = np.full((1, 2), np.nan)
    return np.concatenate([circle, lift, nose, lift, ear, lift, ear * [-1, 1]])


_OUTLINE = _outline()
