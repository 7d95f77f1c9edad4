"""How fast the signal changes, which tells switching gradients from anything in the body."""

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.jit import kernel

LOUD_UV = 200.0
"""A change in 2 ms that only gradients cause in most channels. EEG makes 5, and muscle 100."""
PAUSE_S = 0.25  # longer than the silence between slices
SHORTEST_SCAN_S = 0.5


def slew_span(rate: float) -> int:
    """Return the samples in 2 ms."""
    return max(1, round(0.002 * rate))


@kernel
def slew(rows: Floats, width: int, span: int) -> float:
    """Take each channel's largest change over ``span`` samples, and return their median."""
    largest = np.zeros(width)
    for i in range(span, len(rows)):
        for channel in range(width):
            change = abs(rows[i, channel] - rows[i - span, channel])
            if change > largest[channel]:
                largest[channel] = change
    return _median_of_live(largest)


@kernel
def _median_of_live(values: Floats) -> float:
    """Leave out the zeros of flat and missing channels."""
    median, fewest = 0.0, len(values) + 1
    for value in values:
        imbalance = 0
        for other in values:
            imbalance += (other > value) - (0 < other < value)
        if value > 0 and abs(imbalance) < fewest:
            median, fewest = value, abs(imbalance)
    return median
