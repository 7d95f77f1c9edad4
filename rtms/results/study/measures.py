"""A study's measures of the EEG itself, and its time series of epochs and BOLD."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import periodogram

from rtms.core import metrics
from rtms.core.arrays import Bools, Floats
from rtms.core.delimited import parse_number
from rtms.core.errors import RtmsError
from rtms.core.info import RunInfo
from rtms.core.limits import RATE
from rtms.core.text import read_text
from rtms.core.update import Reason
from rtms.io.run import Run
from rtms.offline.scans import ASSUMED, find_scans
from rtms.offline.spans import Spans, row_bounds
from rtms.offline.stored_runs import measure
from rtms.pipeline.label.bandpass import zero_phase
from rtms.pipeline.measure.counts import LEAST_VALID
from rtms.pipeline.measure.spectrum import EPOCH_S
from rtms.results.regressors import convolve
from rtms.results.study.design import StudyRun
from rtms.sequence import signal_dfa, signal_sample_entropy

_TRS_PER_EPOCH = 3
COMPLEXITY = ("eeg_sample_entropy", "eeg_dfa")
AMPLITUDES = {"amplitude_alpha": (7, 13 + 1e-6), "amplitude_slow": (1, 7)}
"""The two bands whose ratio is ``vigilance``, in Hz."""

_WHOLE_BAND = (1, 20)
_PARAMETERS = ("duration_{X}", "occurrence_{X}", "coverage_{X}", "transition_{X}_{Y}")
_XIONG_CHANNELS = ("F3", "F4", "C3", "C4", "O1", "O2")
_XIONG_BAND = (0.5, 32.0)
_DFA_SAMPLES, _ENTROPY_SAMPLES, _MOST_EXCERPTS = 3000, 1000, 10

_SPOILS = int(~(Reason.SETTLING | Reason.UNCERTAIN))
_MISSING = ("", "n/a", "na", "nan", "#n/a")


class EpochSeries(NamedTuple):
    """A run's epochs, with one row per epoch and NaN where it was rejected."""

    subject: str
    epochs: pd.DataFrame


def parameter_names(classes: Sequence[str]) -> list[str]:
    """Return Krylova's parameters, of which four classes have 24."""
    return metrics.names_of([metrics.Metric(name, "", "") for name in _PARAMETERS], classes)


def epoch_seconds(info: RunInfo) -> float:
    return _TRS_PER_EPOCH * (info.setting("tr") or EPOCH_S)


def epochs_of(run: Run) -> pd.DataFrame:
    """Measure disjoint epochs, since the overlapping rows of metrics.tsv add autocorrelation."""
    length = epoch_seconds(run.info)
    onsets = np.arange(int(len(run.samples) / RATE / length + 1e-9)) * length
    table = _series(run, np.column_stack([onsets, onsets + length]), length / _TRS_PER_EPOCH)
    amplitudes = _amplitudes(run, onsets[table["vigilance"].notna()], length / _TRS_PER_EPOCH)
    table = table.join(amplitudes.set_axis(table.index[table["vigilance"].notna()]))
    return table.assign(onset=onsets)[["onset", *table]]


def epochs_within(run: Run, epochs: pd.DataFrame, spans: Spans) -> pd.DataFrame:
    """Keep the stretch of epochs that the spans cover, with NaN in those that are not inside."""
    is_inside = _are_inside(epochs["onset"].to_numpy(), epoch_seconds(run.info), spans)
    kept = epochs.where(pd.Series(is_inside), axis=0).assign(onset=epochs["onset"])
    return kept[is_inside.cumsum() * is_inside[::-1].cumsum()[::-1] > 0]


def _are_inside(onsets: Floats, length: float, spans: Spans) -> Bools:
    own = np.searchsorted(spans[:, 0], onsets + 1e-6) - 1
    return (own >= 0) & (onsets + length <= spans[own, 1] + 1e-6)


def _amplitudes(run: Run, onsets: Floats, part_s: float) -> pd.DataFrame:
    """Return each band's RMS amplitude ÷ that in 1–20 Hz, averaged over an epoch's clean parts."""
    length, rows = int(part_s * RATE + 1e-6), []
    if run.eeg is None:
        return pd.DataFrame(np.nan, range(len(onsets)), list(AMPLITUDES))
    for first in row_bounds(np.column_stack([onsets, onsets]))[:, 0]:
        epoch = slice(first, first + _TRS_PER_EPOCH * length)
        is_clean = ~(run.samples["reason"][epoch] & _SPOILS).reshape(-1, length).any(axis=1)
        eeg = np.asarray(run.eeg[epoch]).reshape(len(is_clean), length, -1)[is_clean]
        eeg = eeg[..., np.isfinite(eeg).all(axis=(0, 1))]
        if eeg.size:
            eeg = eeg - eeg.mean(axis=2, keepdims=True)
            hertz, density = periodogram(eeg, RATE, "hamming", detrend="linear", axis=1)
            *bands, whole = (
                np.sqrt(density[:, (hertz >= low) & (hertz < high)].sum(axis=(1, 2)))
                for low, high in (*AMPLITUDES.values(), _WHOLE_BAND)
            )
            rows.append([np.mean(band / whole) for band in bands])
        else:
            rows.append([math.nan] * len(AMPLITUDES))
    return pd.DataFrame(rows, columns=list(AMPLITUDES), dtype=float)


def _series(run: Run, spans: Floats, epoch_s: float) -> pd.DataFrame:
    names = ["vigilance", *parameter_names(run.info.classes)]
    table = measure(run, spans, ["valid", *names], epoch_s=epoch_s)
    return table[names].where(table["valid"] >= LEAST_VALID)


def complexity(run: Run, spans: Spans) -> dict[str, float]:
    """Return the EEG's sample entropy and DFA exponent, after Xiong et al. (2021).

    Each is a mean over six channels and over up to ten clean excerpts, spread over the spans.
    """
    if run.eeg is None:
        return dict.fromkeys(COMPLEXITY, math.nan)
    names, values = run.info.channels, []
    picks = [names.index(name) for name in _XIONG_CHANNELS if name in names]
    if len(picks) < len(_XIONG_CHANNELS):
        picks = np.unique(np.linspace(0, len(names) - 1, 6).round().astype(int)).tolist()
    for start in _clean_excerpts(run, spans):
        eeg = pd.DataFrame(run.eeg[start : start + _DFA_SAMPLES]).dropna(axis=1)
        if present := [pick for pick in picks if pick in eeg]:
            referenced = eeg[present].sub(eeg.mean(axis=1), axis=0).to_numpy(float)
            values += [
                (signal_sample_entropy(x[_ENTROPY_SAMPLES:-_ENTROPY_SAMPLES]), signal_dfa(x))
                for x in zero_phase(referenced, _XIONG_BAND).T
            ]
    return pd.DataFrame(values, columns=COMPLEXITY, dtype=float).mean().to_dict()


def _clean_excerpts(run: Run, spans: Spans) -> list[int]:
    clean = [
        start
        for first, stop in row_bounds(spans)
        for start in range(first, stop - _DFA_SAMPLES + 1, _DFA_SAMPLES)
        if not np.any(run.samples["reason"][start : start + _DFA_SAMPLES] & _SPOILS)
    ]
    spread = np.linspace(0, len(clean) - 1, min(len(clean), _MOST_EXCERPTS)).round().astype(int)
    return [clean[index] for index in spread]


def read_bold(path: Path) -> Floats:
    """Read one number per line below an optional header, or fMRIPrep's column global_signal."""
    lines = [line.strip(" ") for line in read_text(path, most_mb=50).rstrip().split("\n")]
    if "global_signal" in (heads := lines[0].split("\t")):
        column = heads.index("global_signal")
        lines = ["".join(line.split("\t")[column : column + 1]) for line in lines]
    cells = [line.strip('"\t').replace("−", "-").lower() for line in lines]
    has_points = any("." in cell for cell in cells)  # then a comma is no decimal mark
    values: list[float] = []
    for number, cell in enumerate(cells, 1):
        if (value := parse_number(cell)) is not None and not (has_points and "," in cell):
            values.append(value)
        elif cell in _MISSING and (cell or values):
            values.append(math.nan)
        elif values or re.match(r"[+-]?[.,]?\d", cell):
            raise RtmsError(
                f'Line {number} of "{path}" is "{cell[:40]}". Give one number per line, or n/a.'
            )
    if not np.isfinite(values).any():
        raise RtmsError(
            f'"{path}" holds no BOLD signal. Give one line per volume, with one number.'
        )
    return np.array(values)


class BoldSeries:
    """A BOLD signal beside the volumes of its scan, which the table names if there are several."""

    def __init__(
        self, entry: StudyRun, run: Run, tr: float | None, warn: Callable[[str], None]
    ) -> None:
        assert entry.bold
        bold = read_bold(entry.bold)
        try:
            scans, origin = find_scans(run, tr)
        except RtmsError as error:
            raise RtmsError(f'The BOLD signal of "{entry.name}" cannot be timed. {error}') from None
        if len(scans) > 1 and not entry.scan:
            raise RtmsError(
                f'"{entry.name}" has {len(scans)} scans, and "{entry.bold.name}" could belong '
                "to any. Add the column scan to --table, with one row for each scan's number."
            )
        scan = scans[(entry.scan or 1) - 1]
        spans = scan.spans[scan.dummies :]
        if origin == ASSUMED and abs(len(spans) - len(bold)) > 1:
            raise RtmsError(
                f'"{entry.name}" has no volume markers, and lasts {len(spans)} volumes where '
                f'"{entry.bold.name}" has {len(bold)}, so the two cannot be aligned. Analyse it '
                "with --volume-marker, or write n/a for each TR before and after the scan."
            )
        if len(spans) != len(bold):
            warn(
                f'"{entry.name}" has {len(spans)} volumes and {len(bold)} BOLD values, which are '
                "taken to start together. Write n/a for each volume that was dropped at the start."
            )
        self._spans, self._bold, self._tr = spans[: len(bold)], bold[: len(spans)], scan.tr
        self._volumes = _series(run, self._spans, scan.tr)

    def within(self, spans: Spans) -> pd.DataFrame:
        is_inside = pd.Series(_are_inside(self._spans[:, 0], self._tr, spans))
        return after_hrf(self._volumes.where(is_inside, axis=0), self._bold, self._tr)


def after_hrf(volumes: pd.DataFrame, bold: Floats, tr: float) -> pd.DataFrame:
    """Convolve one row per volume with the HRF, add ``bold``, and average over epochs."""
    centred = (volumes - volumes.mean()).fillna(0.0)  # so that no step enters the response
    responses = pd.DataFrame(convolve(centred.to_numpy(), tr), columns=volumes.columns)
    table = responses.where(volumes.notna()).assign(bold=bold)
    return table.groupby(table.index // _TRS_PER_EPOCH).mean().head(len(table) // _TRS_PER_EPOCH)
