"""Tests across subjects, each of whom gives one value."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from rtms.base.arrays import Floats

FEWEST_TO_CORRELATE = 4
FEWEST_TO_BOOTSTRAP = 5

_RESAMPLES = 4999


def varies(values: Floats) -> bool:
    """Whether values differ by more than rounding."""
    return len(values) > 1 and bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def fdr(p: pd.Series) -> pd.Series:
    """Return Benjamini and Hochberg's q for each p that is known."""
    known = p.dropna()
    q = stats.false_discovery_control(known) if len(known) else []
    return pd.Series(q, known.index, dtype=float).reindex(p.index)


def correlate(subjects: pd.DataFrame, first: Sequence[str], second: str) -> pd.DataFrame:
    """Return Pearson's r of each of ``first`` with ``second``, and its 95 % interval."""
    rows = []
    for name in first:
        x, y = subjects[[name, second]].dropna().to_numpy(float).T
        found = [math.nan] * 4
        if len(x) >= FEWEST_TO_CORRELATE and varies(x) and varies(y):
            result = stats.pearsonr(x, y)
            found = [result.statistic, *result.confidence_interval(), result.pvalue]
        rows.append((name, len(x), *found))
    return pd.DataFrame(rows, columns=["parameter", "subjects", "r", "low", "high", "p"])


def bootstrap_mean(values: Floats, rng: np.random.Generator) -> tuple[float, float, float]:
    """Return the 95 % interval of the mean, and the two-sided p of its being zero.

    The bootstrap is wild and studentised; resampling subjects misses its level when they are few.
    """
    if len(values) < FEWEST_TO_BOOTSTRAP or not varies(values):
        return math.nan, math.nan, math.nan
    mean, spread = values.mean(), values.std()
    draws = (values - mean) * rng.standard_normal((_RESAMPLES, len(values)))
    null = np.abs(draws.mean(axis=1)) / draws.std(axis=1)
    reach = np.quantile(null, 0.95) * spread
    return mean - reach, mean + reach, (1 + np.sum(null >= abs(mean) / spread)) / (1 + _RESAMPLES)
