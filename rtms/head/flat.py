"""The head seen from above, for drawing: distance from the centre is the angle from Cz."""

import numpy as np

from rtms.base.arrays import Bools, Floats
from rtms.head.splines import directions, spline_matrix


def flatten(positions: Floats) -> Floats:
    """Return C×2: nose up, right is +x, the ring Fpz-T7-Oz at radius 0.8 and Nz-T9-Iz at 1."""
    x, y, z = directions(positions).T
    radius = np.arctan2(np.hypot(x, y), z) / (np.pi / 2)
    azimuth = np.arctan2(x, y)
    return np.column_stack([radius * np.sin(azimuth), radius * np.cos(azimuth)])


def topography_matrix(positions: Floats, size: int) -> tuple[Floats, Bools]:
    """Return the matrix (size² × C) that paints a map, and which pixels lie within radius 1.

    The picture spans −1 to 1 both ways, and its row 0 is the back of the head. Pixels outside the
    head continue its rim, so that smoothing the picture leaves no fringe.
    """
    centres = (2 * np.arange(size) + 1) / size - 1
    x, y = np.meshgrid(centres, centres)
    radius, azimuth = np.hypot(x, y), np.arctan2(x, y).ravel()
    polar = np.minimum(radius, 1).ravel() * np.pi / 2
    across = np.sin(polar)
    pixels = np.column_stack([across * np.sin(azimuth), across * np.cos(azimuth), np.cos(polar)])
    return spline_matrix(positions, pixels), radius <= 1
