"""Spherical splines (Perrin, Pernier, Bertrand and Echallier 1989)."""

import numpy as np
from numpy.polynomial.legendre import legval

from rtms.base.arrays import Floats

_STIFFNESS = 4
_TERMS = 50
_SMOOTHING = 1e-5
"""As in MNE. It tames extrapolation, and lets electrodes that coincide share their weight."""


def spline_matrix(from_positions: Floats, to_positions: Floats) -> Floats:
    """Return the matrix (to × from) that carries potentials from some electrodes to others.

    Each row sums to one, so the result has the reference of the input.
    """
    known, wanted = directions(from_positions), directions(to_positions)
    count = len(known)
    system = np.ones((count + 1, count + 1))
    system[:count, :count] = _green(known @ known.T) + _SMOOTHING * np.eye(count)
    system[count, count] = 0
    targets = np.vstack([_green(known @ wanted.T), np.ones(len(wanted))])
    return np.ascontiguousarray(np.linalg.solve(system, targets)[:count].T)


def directions(positions: Floats) -> Floats:
    """Move positions (C×3) along their radii onto the unit sphere."""
    positions = np.asarray(positions, dtype=float).reshape(-1, 3)
    return positions / np.linalg.norm(positions, axis=1, keepdims=True)


def _green(cosines: Floats) -> Floats:
    degree = np.arange(1.0, _TERMS + 1)
    weights = (2 * degree + 1) / (degree * (degree + 1)) ** _STIFFNESS / (4 * np.pi)
    return legval(cosines, np.r_[0, weights])
