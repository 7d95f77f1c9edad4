"""Parameters against vigilance or BOLD over time, after Krylova et al. (2021).

Each run is measured by itself, and a subject's runs are averaged before any test.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from rtms.base.arrays import Floats
from rtms.study.inference import bootstrap_mean, fdr, varies
from rtms.study.measures import Series
from rtms.study.timeseries import granger, xdf

FEWEST_EPOCHS_ALONE = 100
"""In shorter runs xDF underrates the autocorrelation, so only a test across subjects is safe."""


def within(runs: Sequence[Series], names: Sequence[str], target: str) -> pd.DataFrame:
    """Test the subjects' xDF z-scores against zero. One subject's long runs stand on their own."""
    rows = []
    for name in names:
        r, z = _by_subject(runs, name, target, xdf).T
        t, p = stats.ttest_1samp(z, 0) if varies(z) else (math.nan, math.nan)
        if len(z) == 1:
            p = _alone(runs, name, target)
        rows.append((name, len(z), _mean(r), _mean(z), t, p))
    return with_q(pd.DataFrame(rows, columns=["parameter", "subjects", "r", "z", "t", "p"]))


def causality(
    runs: Sequence[Series], names: Sequence[str], rng: np.random.Generator
) -> pd.DataFrame:
    """Return Granger causality in both directions; a positive difference has vigilance lead."""
    rows = []
    for name in names:
        to, back = _by_subject(runs, name, "vigilance", _both_ways).T
        means = _mean(to), _mean(back), _mean(to - back)
        rows.append((name, len(to), *means, *bootstrap_mean(to - back, rng)))
    columns = ["from_vigilance", "to_vigilance", "difference", "low", "high", "p"]
    return with_q(pd.DataFrame(rows, columns=["parameter", "subjects", *columns]))


def with_q(table: pd.DataFrame) -> pd.DataFrame:
    """Control the FDR among class parameters and among transitions, as Krylova did."""
    names = table["parameter"]
    families = [names.str.startswith("transition_"), names == "vigilance"]
    return table.assign(q=table["p"].groupby(families).transform(fdr))


def _both_ways(parameter: Floats, vigilance: Floats) -> tuple[float, float]:
    return granger(vigilance, parameter), granger(parameter, vigilance)


def _by_subject(
    runs: Sequence[Series],
    name: str,
    target: str,
    measure: Callable[[Floats, Floats], tuple[float, float]],
) -> Floats:
    values: dict[str, list[tuple[float, float]]] = {}
    for subject, _, epochs in runs:
        pair = measure(epochs[name].to_numpy(), epochs[target].to_numpy())
        if np.isfinite(pair).all():
            values.setdefault(subject, []).append(pair)
    return np.array([np.mean(pairs, axis=0) for pairs in values.values()]).reshape(-1, 2)


def _alone(runs: Sequence[Series], name: str, target: str) -> float:
    """Combine the runs' z-scores as Stouffer did, for a p that speaks of this subject only."""
    pairs = [run.epochs[[name, target]] for run in runs]
    scores = [xdf(*x.to_numpy().T)[1] for x in pairs if len(x.dropna()) >= FEWEST_EPOCHS_ALONE]
    z = np.array([score for score in scores if math.isfinite(score)])
    return 2 * stats.norm.sf(abs(z.sum()) / math.sqrt(len(z))) if len(z) else math.nan


def _mean(values: Floats) -> float:
    return float(values.mean()) if len(values) else math.nan
