"""Opens a run folder, whole or as a crash left it."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtms.base import metrics
from rtms.base.documents import read_document
from rtms.base.errors import RtmsError
from rtms.base.info import FORMAT, RunInfo, is_blinded
from rtms.base.limits import RATE
from rtms.base.options import Block
from rtms.base.programme import Programme
from rtms.runs import writer
from rtms.runs.arrays import open_array
from rtms.runs.run import Run
from rtms.runs.tables import read_events, read_metrics


def read_run(folder: str | Path) -> Run:
    """Open a stored run. One that crashed, or is still going, gets its summary rebuilt.

    Parameters
    ----------
    folder : path
        The run folder.

    Returns
    -------
    Run
        With ``summary``, ``metrics``, ``samples``, ``events``, ``eeg`` and ``info``.
    """
    folder = Path(folder)
    info = read_info(folder)
    samples = open_array(folder / writer.SAMPLES)
    eeg = open_array(folder / writer.EEG) if (folder / writer.EEG).exists() else None
    if eeg is not None and len(eeg) < len(samples):
        samples = samples[: len(eeg)]
    run = Run(
        info=info,
        summary={},
        samples=np.array(samples),
        metrics=read_metrics(folder / writer.METRICS),
        events=read_events(folder / writer.EVENTS),
        eeg=None if eeg is None else eeg[: len(samples)],
        folder=folder,
    )
    is_whole = (folder / writer.SUMMARY).exists()
    return replace(run, summary=_read_summary(folder) if is_whole else _rebuild_summary(run))


def read_info(folder: Path) -> RunInfo:
    path = folder / writer.INFO
    if not path.is_file():
        cause = f"has no {writer.INFO}" if folder.exists() else "does not exist"
        raise RtmsError(
            f'"{folder}" {cause}. Give a run folder, as rtms monitor and rtms analyze --out write.'
        )
    document = read_document(path, "the run.json of a run folder", FORMAT)
    try:
        return RunInfo.from_dict(document)
    except (KeyError, TypeError, ValueError) as error:
        raise RtmsError(f'"{path}" is damaged ({error}). Restore it from a copy.') from None


def _read_summary(folder: Path) -> dict[str, Any]:
    summary = read_document(folder / writer.SUMMARY, "a run's summary", FORMAT)
    del summary["format"]
    return {name: math.nan if value is None else value for name, value in summary.items()}


def _rebuild_summary(run: Run) -> dict[str, Any]:
    from rtms.runs.measure import measure, whole_run_aif_peak

    seconds = len(run.samples) / RATE
    summary = {"seconds": seconds, "channels": run.info.channels, "classes": run.info.classes}
    summary |= measure(run, [(0, seconds)], run.info.settings.get("tr") or 2.0)
    summary["aif_peak"] = whole_run_aif_peak(run)
    if run.eeg is None:  # without the EEG, the rows are all that is known of the spectrum
        summary |= run.metrics[metrics.names_of(metrics.SPECTRAL)].mean().to_dict()
    hidden = metrics.names_of(metrics.FEEDBACK) if is_blinded(run.info) else []
    followed = [name for name in run.info.metrics if name not in (*summary, *hidden)]
    means = run.metrics[followed].mean().to_dict()
    if "reward" in means:
        means["reward"] = _share_rewarded(run)
    return summary | metrics.summarise(means)


def _share_rewarded(run: Run) -> float:
    programme = Programme([Block(**block) for block in run.info.settings["blocks"]])
    unpaused = run.metrics.dropna(subset="feedback")
    return float(unpaused.loc[list(map(programme.is_training, unpaused["time"])), "reward"].mean())
