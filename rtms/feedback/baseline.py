"""The distribution that feedback is measured against."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.errors import RtmsError, suggestion
from rtms.base.info import RunInfo
from rtms.base.metrics import SLEEP, names_of
from rtms.feedback.trace import Trace
from rtms.runs.compare import differences
from rtms.runs.reader import read_run
from rtms.runs.run import Run
from rtms.settings import Settings

ENOUGH_WINDOWS = 15
"""Of usable baseline. With as many independent values, its median is known to about ±0.13."""
_FEWEST_WINDOWS = 2
_TIE = 1e-9  # metrics.tsv keeps ten digits


class Baseline:
    """A run's values of one metric, paused and smoothed as they are in training."""

    def __init__(self, run: Run, metric: str, smoothing_s: float) -> None:
        check_metric(metric, run.info.metrics)
        window, step = run.info.settings["window"], run.info.settings["step"]
        trace = trace_of(run, metric, smoothing_s)
        self.values: list[float] = np.sort(trace[np.isfinite(trace)]).tolist()
        self.seconds, self.enough_s = len(self.values) * step, ENOUGH_WINDOWS * window
        if self.seconds < _FEWEST_WINDOWS * window:
            raise RtmsError(
                f"The baseline has {self.seconds:.1f} s of {metric} that is free of artefacts, and "
                f"should have {self.enough_s:g} s. Record a longer or calmer one with rtms "
                "calibrate."
            )
        if self.values[0] == self.values[-1]:
            raise RtmsError(
                f"{metric} is {self.values[0]:g} throughout the baseline, so nothing can be ranked "
                "against it. Train another metric."
            )

    def place(self, value: float) -> float:
        """Return the share of the baseline below the value, with ties counted half."""
        margin = _TIE * max(abs(value), 1e-3)
        below = bisect_left(self.values, value - margin)
        return (below + bisect_right(self.values, value + margin)) / (2 * len(self.values))


def trace_of(run: Run, metric: str, smoothing_s: float) -> Floats:
    """Return a value for each of the run's metric rows; NaN where training would pause."""
    trace = Trace(run.info.settings["window"], smoothing_s)
    trace.watch(run.samples)
    rows = zip(run.metrics["time"].tolist(), run.metrics[metric].tolist(), strict=True)
    return np.array([trace.next(time, value) for time, value in rows])


def open_baseline(settings: Settings, info: RunInfo) -> Baseline:
    """Open the baseline of a run that is about to start, if their numbers may be compared."""
    metric = str(settings.feedback)
    run = open_run(str(settings.baseline), "--baseline")
    if found := differences(info, run.info, "this run", "the baseline"):
        raise RtmsError(
            f'The baseline "{settings.baseline}" does not fit: {"; ".join(found)}. '
            "Use the command that rtms calibrate printed, or record a new baseline."
        )
    check_metric(metric, info.metrics)
    if metric not in run.metrics:
        raise RtmsError(
            f'The baseline "{settings.baseline}" has no {metric}. Record one with the settings '
            "of this run."
        )
    return Baseline(run, metric, settings.feedback_smoothing)


def open_run(folder: str, flag: str) -> Run:
    """Read a run, and say in an error which option named it."""
    try:
        return read_run(Path(folder).expanduser())
    except RtmsError as error:
        raise RtmsError(f"{flag}: {error}") from None


def check_metric(name: str, known: Sequence[str]) -> None:
    if name not in known:
        hint = " Add --staging." if name in names_of(SLEEP) else suggestion(name, known)
        raise RtmsError(
            f'There is no metric "{name}" to train.'
            + (hint or " Choose a column of metrics.tsv, such as coverage_D or entropy_rate.")
        )
