import math
from fractions import Fraction

import numpy as np
import pytest

from rtms.core.schedule import Schedule


@pytest.mark.parametrize("step", ["0.002", "0.05", "0.1", "0.333", "2.1", "30"])
def test_ticks_fall_on_the_exact_multiples_for_any_chunking(step):
    schedule, rows = Schedule(float(step)), 20_000
    times = [Fraction(step) * n for n in range(1, int(rows / 250 / Fraction(step)) + 1)]
    stops = [0, *np.sort(np.random.default_rng(0).integers(rows, size=300)).tolist(), rows]
    ticks = [(stop, tick) for stop in stops for tick in schedule.due(stop)]
    assert [tick[:2] for _, tick in ticks] == [(math.ceil(250 * t), float(t)) for t in times]
    assert all(stop == stops[np.searchsorted(stops, tick.end)] for stop, tick in ticks)
