"""The microstate metrics, from counts. `rtms.base.metrics.MICROSTATE` declares them."""

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.limits import RATE
from rtms.base.metrics import MICROSTATE
from rtms.stages.counts import Tally

LEAST_VALID = 0.5
"""With less of a window labelled, its metrics are NaN."""


def microstate_metrics(tally: Tally, length: float, least_labelled: float) -> Floats:
    """Return a row of metrics for each row of the tally, which covers ``length`` samples."""
    with np.errstate(invalid="ignore", divide="ignore"):
        labelled = tally.samples.sum(axis=1, keepdims=True)
        seconds = labelled / RATE
        segments = tally.samples - np.einsum("rkk->rk", tally.pairs)
        gev = tally.explained / tally.power.sum(axis=1, keepdims=True)
        gev[tally.samples == 0] = 0
        entropy_rates = tally.surprise / tally.words[:, None]
        columns = {
            "valid": labelled / length,
            "entropy_rate": entropy_rates[:, :1],
            "entropy_rate_plugin": entropy_rates[:, 1:],
            "pps": tally.peaks.sum(axis=1, keepdims=True) / seconds,
            "duration": 1000 * seconds / segments.sum(axis=1, keepdims=True),
            "gev": gev.sum(axis=1, keepdims=True),
            "relaxation_time": relaxation_time(tally.pairs)[:, None],
            "coverage_{X}": tally.samples / labelled,
            "duration_{X}": 1000 * tally.samples / RATE / segments,
            "occurrence_{X}": segments / seconds,
            "gev_{X}": gev,
            "transition_{X}_{Y}": _transitions(tally.pairs, segments),
        }
    rows = np.concatenate([columns[metric.name] for metric in MICROSTATE], axis=1)
    rows[labelled[:, 0] < max(least_labelled, 1), 1:] = np.nan
    return rows


def relaxation_time(pairs: Floats) -> Floats:
    """1 ÷ (1 − |λ₂|) of each row-normalised matrix; NaN with one class, or if it never mixes."""
    totals = pairs.sum(axis=2, keepdims=True)
    moduli = np.sort(np.abs(np.linalg.eigvals(pairs / np.maximum(totals, 1))), axis=1)
    gap = 1 - moduli[:, -2]
    is_defined = ((totals > 0).sum(axis=(1, 2)) > 1) & (gap > 1e-9)
    return 1 / np.where(is_defined, gap, np.nan)


def _transitions(pairs: Floats, segments: Floats) -> Floats:
    """The share of each change of label, less what Lehmann expects from the shares of segments."""
    is_change = ~np.eye(pairs.shape[1], dtype=bool)
    changes = pairs[:, is_change]
    share = segments / segments.sum(axis=1, keepdims=True)
    expected = (share / (1 - share))[:, :, None] * share[:, None, :]
    return changes / changes.sum(axis=1, keepdims=True) - expected[:, is_change]
