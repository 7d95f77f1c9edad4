"""Whether a baseline is good enough to train against."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from rtms.base.errors import RtmsError
from rtms.base.update import Reason
from rtms.feedback.baseline import Baseline, trace_of
from rtms.feedback.trace import SPOILING
from rtms.runs.run import Run

_MOST_PAUSED = 2 / 3
_MOST_BAD_CHANNELS = 0.2
_LEAST_GEV = 0.3  # sound recordings with the eyes open come as low as 0.36
_MOST_TIED = 0.5
_BAD_FOR = 0.1  # of the run, to count as a bad channel


class Finding(NamedTuple):
    is_good: bool
    words: str
    remedy: str = ""

    def __str__(self) -> str:
        return self.words if self.is_good else f"{self.words} {self.remedy}".strip()


def judge(run: Run, metric: str, smoothing_s: float) -> list[Finding]:
    """Return what speaks for or against the run as this metric's baseline."""
    return [*_distribution(run, metric, smoothing_s), _pauses(run), _channels(run), _fit(run)]


def _distribution(run: Run, metric: str, smoothing_s: float) -> list[Finding]:
    try:
        baseline = Baseline(run, metric, smoothing_s)
    except RtmsError as error:
        return [Finding(False, str(error))]
    low, middle, high = np.quantile(baseline.values, (0.05, 0.5, 0.95))
    tied = Counter(baseline.values).most_common(1)[0][1] / len(baseline.values)
    return [
        Finding(
            baseline.seconds >= baseline.enough_s,
            f"{baseline.seconds:.0f} s are usable, and {baseline.enough_s:g} s are needed.",
            "Record for longer with --duration.",
        ),
        Finding(
            tied <= _MOST_TIED,
            f"{metric} has a median of {middle:.3g}, and is mostly {low:.3g} to {high:.3g}.",
            "It has one value most of the time; train another metric, or lengthen --window.",
        ),
    ]


def _pauses(run: Run) -> Finding:
    after_start = run.metrics["time"].to_numpy() > 2 * run.info.settings["window"]
    is_paused = np.isnan(trace_of(run, "valid", 0))[after_start]
    paused = is_paused.mean() if len(is_paused) else 1.0
    reasons = run.samples["reason"] & (SPOILING & ~int(Reason.SETTLING))
    counts = {reason: np.count_nonzero(reasons & int(reason)) for reason in Reason}
    commonest = max(counts, key=counts.__getitem__)
    cause = f", mostly for {commonest.describe()}" if paused and counts[commonest] else ""
    return Finding(
        paused <= _MOST_PAUSED,
        f"Feedback would be paused {paused:.0%} of the time{cause}.",
        "Check the electrodes, and ask for a loose jaw and fewer blinks.",
    )


def _channels(run: Run) -> Finding:
    names = run.info.channels
    bad = []
    if run.eeg is not None:
        missing = np.isnan(run.eeg[(run.samples["reason"] & int(Reason.MISSING)) == 0])
        shares = missing.sum(axis=0) / max(len(missing), 1)
        bad = [name for name, share in zip(names, shares, strict=True) if share > _BAD_FOR]
    which = f": {', '.join(bad)}" if bad else ""
    return Finding(
        len(bad) <= _MOST_BAD_CHANNELS * len(names),
        f"{len(bad)} of {len(names)} channels were bad{which}.",
        "Mend their contact.",
    )


def _fit(run: Run) -> Finding:
    gev = run.summary["gev"]
    if np.isnan(gev):
        return Finding(False, "Too little was labelled to tell how well the maps fit.")
    return Finding(
        gev >= _LEAST_GEV,
        f"The maps explain {gev:.0%} of the variance.",
        f"Under {_LEAST_GEV:.0%} points to noise, or to channels that are wrongly named.",
    )
