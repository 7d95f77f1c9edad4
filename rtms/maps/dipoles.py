"""The model behind the built-in maps: one current dipole in a homogeneous unit sphere."""

import numpy as np

from rtms.base.arrays import Floats


def dipole_maps(dipoles: Floats, positions: Floats) -> Floats:
    """Return the potentials, dipoles × positions. A dipole is its place, then its moment."""
    return np.array([lead_field(dipole[:3], positions) @ dipole[3:] for dipole in dipoles])


def lead_field(place: Floats, positions: Floats) -> Floats:
    """Return the surface potentials of unit moments along x, y and z, as positions × 3."""
    offset = positions - place
    distance = np.linalg.norm(offset, axis=1, keepdims=True)
    outward = np.sum(positions * offset, axis=1, keepdims=True)
    boundary = (positions * distance + offset) / (distance * (distance + outward))
    return 2 * offset / distance**3 + boundary
