"""What a study takes from each run: one row of metrics, and a time series of disjoint epochs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rtms.base import metrics
from rtms.base.limits import RATE
from rtms.base.update import Reason
from rtms.runs.measure import measure_each
from rtms.runs.run import Run
from rtms.sequence import signal_dfa, signal_sample_entropy
from rtms.stages.bandpass import zero_phase
from rtms.stages.spectrum import EPOCH_S

TRS_AN_EPOCH = 3
COMPLEXITY = ("eeg_sample_entropy", "eeg_dfa")

_PARAMETERS = ("duration_{X}", "occurrence_{X}", "coverage_{X}", "transition_{X}_{Y}")
_XIONG_CHANNELS = ("F3", "F4", "C3", "C4", "O1", "O2")
_XIONG_BAND = (0.5, 32.0)
_DFA_SAMPLES, _ENTROPY_SAMPLES, _MOST_EXCERPTS = 3000, 1000, 10


class Series(NamedTuple):
    """A run's epochs: a row each, with NaN where one was rejected."""

    subject: str
    condition: str
    epochs: pd.DataFrame


def parameter_names(classes: Sequence[str]) -> list[str]:
    """Return Krylova's parameters, of which four classes have 24."""
    return metrics.names_of([metrics.Metric(name, "", "") for name in _PARAMETERS], classes)


def whole_run(run: Run) -> dict[str, float]:
    known = metrics.by_name(run.info.classes)
    return {name: value for name, value in run.summary.items() if name in known} | complexity(run)


def epoch_seconds(run: Run) -> float:
    return TRS_AN_EPOCH * (run.info.settings.get("tr") or EPOCH_S)


def epochs_of(run: Run) -> pd.DataFrame:
    """Measure disjoint epochs; the rows of metrics.tsv overlap, and would fake a memory."""
    length = epoch_seconds(run)
    onsets = np.arange(int(len(run.samples) / RATE / length + 1e-9)) * length
    table = measure_each(run, [(at, at + length) for at in onsets], length / TRS_AN_EPOCH)
    return table.assign(onset=onsets)[["onset", "vigilance", *parameter_names(run.info.classes)]]


def complexity(run: Run) -> dict[str, float]:
    """Return the EEG's sample entropy and DFA exponent, after Xiong et al. (2021).

    Each is a mean over six channels and over up to ten clean excerpts, spread over the run.
    """
    names, values = run.info.channels, []
    picks = [names.index(name) for name in _XIONG_CHANNELS if name in names]
    if len(picks) < len(_XIONG_CHANNELS):
        picks = np.unique(np.linspace(0, len(names) - 1, 6).round().astype(int)).tolist()
    for start in _clean_excerpts(run) if run.eeg is not None else ():
        eeg = pd.DataFrame(np.asarray(run.eeg)[start : start + _DFA_SAMPLES]).dropna(axis=1)
        if present := [pick for pick in picks if pick in eeg]:
            referenced = eeg[present].sub(eeg.mean(axis=1), axis=0).to_numpy(float)
            values += [
                (signal_sample_entropy(x[_ENTROPY_SAMPLES:-_ENTROPY_SAMPLES]), signal_dfa(x))
                for x in zero_phase(referenced, _XIONG_BAND).T
            ]
    return pd.DataFrame(values, columns=COMPLEXITY, dtype=float).mean().to_dict()


def _clean_excerpts(run: Run) -> list[int]:
    count = len(run.samples) // _DFA_SAMPLES
    reasons = run.samples["reason"][: count * _DFA_SAMPLES].reshape(count, _DFA_SAMPLES)
    clean = np.flatnonzero(~np.any(reasons & int(~(Reason.SETTLING | Reason.UNCERTAIN)), axis=1))
    spread = np.linspace(0, len(clean) - 1, min(len(clean), _MOST_EXCERPTS)).round().astype(int)
    return (clean[spread] * _DFA_SAMPLES).tolist()
