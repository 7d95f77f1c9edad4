"""Array types. Signals are samples × channels, C-contiguous, in µV."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Records = NDArray[Any]
"""A structured array, such as the samples or the metric rows."""
