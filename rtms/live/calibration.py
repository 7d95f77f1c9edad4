"""Judges whether a baseline is good enough, and fits maps to it."""

import logging
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtms.core.errors import RtmsError
from rtms.core.files import drafted_together, patiently
from rtms.core.settings import Settings
from rtms.core.update import Reason
from rtms.io.run import Run
from rtms.io.run_writer import write_summary
from rtms.offline.analysis import begin_analysis
from rtms.offline.stored_runs import read_run
from rtms.pipeline.respond.baseline import SPOILING, Baseline, trace_of

_MOST_PAUSED = 2 / 3
_MOST_BAD_CHANNELS = 0.2
_LEAST_GEV = 0.3  # sound recordings with the eyes open come as low as 0.36
_MOST_TIED = 0.5
_BAD_FOR = 0.1  # of the run, to count as a bad channel

MAPS, PICTURE = "maps.json", "maps.png"

_log = logging.getLogger(__name__)


class BaselineCheck(NamedTuple):
    is_good: bool
    words: str
    remedy: str = ""

    def __str__(self) -> str:
        return self.words if self.is_good else f"{self.words} {self.remedy}".strip()


def judge(run: Run, metric: str, smoothing_s: float) -> list[BaselineCheck]:
    """Return what speaks for or against the run as this metric's baseline."""
    return [*_distribution(run, metric, smoothing_s), _pauses(run), _channels(run), _fit(run)]


def _distribution(run: Run, metric: str, smoothing_s: float) -> list[BaselineCheck]:
    try:
        baseline = Baseline(run, metric, smoothing_s)
    except RtmsError as error:
        return [BaselineCheck(False, str(error))]
    low, middle, high = np.quantile(baseline.values, (0.05, 0.5, 0.95))
    tied = Counter(baseline.values).most_common(1)[0][1] / len(baseline.values)
    return [
        BaselineCheck(
            baseline.seconds >= baseline.enough_s,
            f"{baseline.seconds:.0f} s are usable, and {baseline.enough_s:g} s are needed.",
            "Record for longer with --duration.",
        ),
        BaselineCheck(
            tied <= _MOST_TIED,
            f"{metric} has a median of {middle:.3g}, and is mostly {low:.3g} to {high:.3g}.",
            "It has one value most of the time; train another metric, or lengthen --window.",
        ),
    ]


def _pauses(run: Run) -> BaselineCheck:
    after_start = run.metrics["time"].to_numpy() > 2 * run.info.settings["window"]
    is_paused = np.isnan(trace_of(run, "valid", 0))[after_start]
    paused = is_paused.mean() if len(is_paused) else 1.0
    reasons = run.samples["reason"] & (SPOILING & ~int(Reason.SETTLING))
    counts = {reason: np.count_nonzero(reasons & int(reason)) for reason in Reason}
    commonest = max(counts, key=counts.__getitem__)
    cause = f", mostly for {commonest.describe()}" if paused and counts[commonest] else ""
    return BaselineCheck(
        paused <= _MOST_PAUSED,
        f"Feedback would be paused {paused:.0%} of the time{cause}.",
        "Check the electrodes, and ask for a loose jaw and fewer blinks.",
    )


def _channels(run: Run) -> BaselineCheck:
    names = run.info.channels
    bad = []
    if run.eeg is not None:
        missing = np.isnan(run.eeg[(run.samples["reason"] & int(Reason.MISSING)) == 0])
        shares = missing.sum(axis=0) / max(len(missing), 1)
        bad = [name for name, share in zip(names, shares, strict=True) if share > _BAD_FOR]
    which = f": {', '.join(bad)}" if bad else ""
    return BaselineCheck(
        len(bad) <= _MOST_BAD_CHANNELS * len(names),
        f"{len(bad)} of {len(names)} channels were bad{which}.",
        "Mend their contact.",
    )


def _fit(run: Run) -> BaselineCheck:
    gev = run.summary["gev"]
    if np.isnan(gev):
        return BaselineCheck(False, "Too little was labelled to tell how well the maps fit.")
    return BaselineCheck(
        gev >= _LEAST_GEV,
        f"The maps explain {gev:.0%} of the variance.",
        f"Under {_LEAST_GEV:.0%} points to noise, or to channels that are wrongly named.",
    )


def refit(run: Run, settings: Settings, counts: Sequence[int]) -> Run:
    """The run gets its maps and all that depends on them, or stays as it was."""
    assert run.folder
    try:
        _relabel(run, run.folder, settings.replace(templates=_fit_maps(run, run.folder, counts)))
    except BaseException:
        for name in (MAPS, PICTURE):
            patiently(partial((run.folder / name).unlink, missing_ok=True))
        raise
    return read_run(run.folder)


def _relabel(run: Run, folder: Path, settings: Settings) -> None:
    timing = {name: value for name, value in run.summary.items() if name not in run.info.metrics}
    with drafted_together(folder) as drafts:
        _, engine, updates = begin_analysis(folder, settings, drafts, eeg=False)
        for _ in updates:
            pass
        write_summary(drafts, timing | engine.summary())


def _fit_maps(run: Run, folder: Path, counts: Sequence[int]) -> Path:
    from rtms.maps.options import RESTARTS
    from rtms.maps.outputs import draw_solutions, warnings_about
    from rtms.maps.solutions import choose, solve
    from rtms.offline.fit import peaks_of

    solutions = solve([peaks_of(run, Settings())], counts, None, RESTARTS, 0)
    chosen = choose(solutions)
    for warning in warnings_about(chosen):
        _log.warning(warning)
    chosen.documented().save(folder / MAPS)
    draw_solutions(solutions, chosen).savefig(folder / PICTURE, dpi=120)
    return folder / MAPS
