"""Regressors for fMRI, with one row per volume: a BIDS-style table, or numbers for SPM and FSL.

The convolved columns use SPM's canonical haemodynamic response function (Friston et al. 1998).
"""

import logging
import math
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rtms.core import VERSION, metrics
from rtms.core.arrays import Floats, Ints
from rtms.core.errors import RtmsError, suggestion
from rtms.core.files import check_new, drafted_together, write_document, write_whole
from rtms.core.limits import RATE
from rtms.core.options import Names, Number
from rtms.core.progress import progress
from rtms.core.settings import OPTIONS, flag_of
from rtms.io.run import Run
from rtms.io.scoring import Hypnogram
from rtms.offline.scans import Volumes, find_scans
from rtms.offline.spans import AnnotatedRun
from rtms.offline.stored_runs import measure, open_run
from rtms.pipeline.measure.counts import LEAST_VALID
from rtms.results.pulse import pulse_method, pulse_warnings
from rtms.results.tables import to_tsv

_HRF_LENGTH_S = 32.0
_PEAK_SHAPE, _UNDERSHOOT_SHAPE, _UNDERSHOOT_RATIO = 6, 16, 1 / 6

logger = logging.getLogger(__name__)

_NUMBERS = {
    "tr": OPTIONS["tr"].kind,
    "start": Number(-3600, 1e6, "S"),
    "scan": Number(1, 1000, "N", int),
    "dummies": Number(0, 1000, "N", int),
    "volumes": Number(1, 100_000, "N", int),
    "slice_time_ref": Number(0, 1, "P"),
}

_HRF_SUFFIX = "_hrf"
_WHOLE = ("vigilance", "entropy_rate")
_PER_CLASS = ("coverage_{X}", "duration_{X}", "occurrence_{X}", "gev_{X}")
_POWERS = tuple(f"power_{band}" for band in metrics.BANDS)
_STAGES = tuple(f"stage_{stage}" for stage in metrics.AASM_STAGES)
_RESIDUAL = metrics.PULSE_RESIDUAL.name
_STEPS_PER_VOLUME = 50

_RUN_FILES = ("run", "summary", "metrics", "events")
_SETTINGS = (
    *("preset", "templates", "band", "labelling", "history", "window"),
    *("scanner", "loops", "ecg", "pulse", "outside"),
)
_TIMING_COLUMNS = {
    "scan": {"Description": "Number of the scan in the run, from 1"},
    "volume": {"Description": "Number of the volume in its scan, from 1, after the dummies"},
    "onset": {"Description": "The volume's start, from the run's first sample", "Units": "s"},
    "frame_time": {
        "Description": "When the convolved columns are read, from the onset of volume 1",
        "Units": "s",
    },
    "valid": {"Description": "Labelled share of the volume's samples", "Units": "fraction"},
    "invalid": {
        "Description": "Whether to censor the volume, or model it as a confound",
        "Levels": {"0": "at least half of it is labelled", "1": "less is, so its values are n/a"},
    },
}
_CONVOLVED = (
    "{name} minus its mean over the scan, held through each volume and convolved with SPM's "
    "canonical HRF. A volume whose {name} is n/a enters as the mean, and so adds no response"
)
_FROM_ROWS = "; from the metric rows whose windows are centred on the volume, or else from the last"


@progress("Measuring the volumes")
def regressors(
    run: Run | str | Path,
    out: str | Path | None = None,
    *,
    columns: Sequence[str] = (),
    scan: int | None = None,
    dummies: int = 0,
    volumes: int | None = None,
    tr: float | None = None,
    start: float | None = None,
    volume_marker: str | None = None,
    slice_time_ref: float = 0.0,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Compute a run's metrics for each fMRI volume, plain and convolved with the canonical HRF.

    Parameters
    ----------
    run : Run or path
        A run, or its folder. Vigilance and the band powers need its stored EEG.
    out : path, optional
        Write the table here, with a JSON sidecar. A ``.tsv`` file has a header and ``n/a``. A
        ``.txt`` file holds only the numbers of one scan, as SPM and FSL read them.
    columns : sequence of str, optional
        Only these columns, in this order. By default a ``.txt`` file gets those ``_hrf`` columns
        that can share a model, and ``invalid``.
    scan : int, optional
        Only this scan of the run, counted from 1.
    dummies : int
        Leave out each scan's first volumes. They still drive the response.
    volumes : int, optional
        Give each scan exactly this many rows.
    tr : float, optional
        The volumes' period in seconds, unless the run knows it.
    start : float, optional
        The first volume's onset in seconds of the run. It is needed if the volumes have no markers
        and were not detected.
    volume_marker : str, optional
        The name of the marker of each volume.
    slice_time_ref : float
        Read the response at this share of each volume, from 0 to 1.
    overwrite : bool
        Replace files that exist.

    Returns
    -------
    pandas.DataFrame, shape (volumes, columns)
        What ``out`` holds. Times are in seconds, and metrics in their own units.

    References
    ----------
    Friston, Fletcher, Josephs, Holmes, Rugg and Turner (1998). Event-related fMRI: characterizing
    differential responses. NeuroImage 7, 30–40.

    Examples
    --------
    >>> import rtms
    >>> from rtms.io.simulation.sleeper import simulate_raw
    >>> run = rtms.analyze(simulate_raw(20)[0])
    >>> regressors(run, tr=2, start=4, columns=["onset", "entropy_rate_hrf"]).shape
    (8, 2)
    """
    tr, start, scan, volumes = _read_numbers(tr=tr, start=start, scan=scan, volumes=volumes)
    dummies, slice_time_ref = _read_numbers(
        dummies=dummies or 0, slice_time_ref=slice_time_ref or 0
    )
    run, path = open_run(run), Path(out) if out else None
    if path:
        _check_paths(path, run.folder, overwrite)
    found, timing = find_scans(run, tr, start, volume_marker, may_assume=False)
    if scan and scan > len(found):
        raise RtmsError(f"There is no scan {scan}. Give a --scan up to {len(found)}.")
    starts = [*(each.onsets[0] for each in found), math.inf]
    scans = {
        number: each.cut(dummies, volumes, next_scan=starts[number])
        for number, each in enumerate(found, 1)
        if scan in (None, number)
    }
    annotated = AnnotatedRun.of(run)
    hypnogram = annotated.scored or annotated.estimated
    whole = pd.concat(
        [
            _scan_table(run, hypnogram, number, each, slice_time_ref)
            for number, each in scans.items()
        ],
        ignore_index=True,
    )
    chosen = _checked_columns(Names().read(columns, "--columns"), whole)
    is_plain = path is not None and path.suffix == ".txt"
    table = _only_numbers(whole, chosen, run) if is_plain else whole[chosen or whole.columns]
    if path:
        _write(path, table, _sidecar(whole, list(table), annotated, scans, timing))
    _log_volumes(whole, run, scans)
    return table


def spm_hrf(dt: float) -> Floats:
    """Return the response at 0, ``dt``, 2 ``dt`` … 32 s, scaled to a sum of one."""
    times = np.arange(int(_HRF_LENGTH_S / dt) + 1) * dt
    response = _gamma(times, _PEAK_SHAPE) - _UNDERSHOOT_RATIO * _gamma(times, _UNDERSHOOT_SHAPE)
    return response / response.sum()


def convolve(values: Floats, dt: float) -> Floats:
    """Convolve each column, sampled every ``dt`` seconds and zero before its start, with the HRF.

    The result has the shape of ``values``. A NaN spreads over the 32 s that follow it.
    """
    values, response = np.asarray(values, dtype=float), spm_hrf(dt)
    if values.size == 0:
        return values
    return np.apply_along_axis(np.convolve, 0, values, response)[: len(values)]


def _gamma(times: Floats, shape: int) -> Floats:
    return times ** (shape - 1) * np.exp(-times) / math.gamma(shape)


def _read_numbers(**numbers: Any) -> list[Any]:
    return [
        None if value is None else _NUMBERS[name].read(value, flag_of(name))
        for name, value in numbers.items()
    ]


def _column_groups(run: Run) -> list[list[str]]:
    """Each group is followed by its convolved columns. New ones go last, so that none moves."""

    def expanded(*patterns: str) -> list[str]:
        return metrics.names_of([metrics.Metric(each, "", "") for each in patterns], classes)

    def stored(*names: str) -> list[str]:
        return [name for name in names if name in run.metrics]

    classes, own = run.info.classes, metrics.extra_names(run.info)
    return [
        expanded(*_WHOLE, *_PER_CLASS),
        [*_POWERS, *stored("sleep_depth", _RESIDUAL, *own)],
        [*stored("wakefulness"), *expanded("transition_{X}_{Y}")],
    ]


def _scan_table(
    run: Run, hypnogram: Hypnogram, number: int, scan: Volumes, slice_time_ref: float
) -> pd.DataFrame:
    """Return a scan's rows. No response reaches into it from an earlier scan."""
    groups, epoch_s = _column_groups(run), int(scan.tr * RATE + 1e-6) / RATE
    names = ["valid", *chain.from_iterable(groups)]
    measured = measure(run, scan.spans, names, epoch_s=epoch_s, centre_windows=True)
    is_valid = measured["valid"] >= LEAST_VALID
    volumes = np.arange(len(scan.onsets)) - scan.dummies
    timing = {
        "scan": number,
        "volume": volumes + 1,
        "onset": scan.onsets,
        "frame_time": (volumes + slice_time_ref) * scan.tr,
        "valid": measured["valid"],
        "invalid": (~is_valid).astype(int),
    }
    plain = [measured[group].where(is_valid) for group in groups]
    if hypnogram:
        plain.append(_stage_columns(hypnogram.at(scan.spans.mean(axis=1))))
    parts = [pd.DataFrame(timing)]
    for table in plain:
        driving = table.drop(columns=[_RESIDUAL, "stage"], errors="ignore")
        parts += [table, _convolved(driving, scan, slice_time_ref)]
    return pd.concat(parts, axis=1)[scan.dummies :]


def _stage_columns(stages: Ints) -> pd.DataFrame:
    flags = {name: stages == code for code, name in enumerate(_STAGES)}
    return pd.DataFrame({"stage": stages, **flags}, dtype=float).where(pd.Series(stages >= 0))


def _convolved(table: pd.DataFrame, scan: Volumes, slice_time_ref: float) -> pd.DataFrame:
    """Hold each value through its volume, convolve, and read at this share of each volume."""
    to_one_volume = np.convolve(spm_hrf(scan.tr / _STEPS_PER_VOLUME), np.ones(_STEPS_PER_VOLUME))
    response = to_one_volume[round(slice_time_ref * _STEPS_PER_VOLUME) :: _STEPS_PER_VOLUME]
    means = table[scan.dummies :].mean().to_numpy()
    centred = np.nan_to_num(table.to_numpy() - means)
    convolved = np.apply_along_axis(np.convolve, 0, centred, response)[: len(table)]
    convolved[:, np.isnan(means)] = np.nan
    return pd.DataFrame(convolved, columns=table.columns + _HRF_SUFFIX)


def _checked_columns(names: Sequence[str], table: pd.DataFrame) -> list[str]:
    for name in names:
        if name not in table:
            metric = name.removesuffix(_HRF_SUFFIX)
            hint = suggestion(name, list(table)) or " See the header of a .tsv table."
            if metric in ("sleep_depth", "stage", *_STAGES):
                hint = " Analyse the recording with --staging."
            raise RtmsError(f'--columns names "{name}", but there is no such column.{hint}')
    return list(dict.fromkeys(names))


def _only_numbers(table: pd.DataFrame, chosen: list[str], run: Run) -> pd.DataFrame:
    """Leave out by default what would make a design singular, and fill n/a with the mean."""
    if table["scan"].nunique() > 1:
        raise RtmsError(
            f"SPM and FSL take one file for each scan, and the run has {table['scan'].nunique()}. "
            "Choose one with --scan."
        )
    if not chosen:
        implied = (f"coverage_{run.info.classes[-1]}", _POWERS[-1])  # each kind sums to one
        usual = chain.from_iterable(_column_groups(run)[:2])
        names = [name for name in usual if name not in (*implied, _RESIDUAL)]
        wanted = [*(name + _HRF_SUFFIX for name in names), "invalid"]
        chosen = [name for name in wanted if table[name].nunique() > 1]
    empty = [name for name in chosen if table[name].isna().all()] if chosen else ["any metric"]
    if empty:
        raise RtmsError(
            f"No volume has a value of {empty[0]}, and a .txt file cannot hold n/a. Choose other "
            "--columns, or see in rtms report why the EEG is unlabelled."
        )
    return table[chosen].fillna(table[chosen].mean())


def _sidecar_of(path: Path) -> Path:
    """Give ``x.tsv`` and ``x.txt`` different sidecars, so that both can be in one folder."""
    return path.with_suffix(".json" if path.suffix == ".tsv" else ".txt.json")


def _check_paths(path: Path, run_folder: Path | None, overwrite: bool) -> None:
    """Refuse a table or sidecar that would replace something."""
    if path.suffix not in (".tsv", ".txt"):
        raise RtmsError(
            f'"{path}" does not end in .tsv or .txt. Give a name such as regressors.tsv, or '
            "regressors.txt for SPM and FSL."
        )
    is_in_run = run_folder is not None and path.resolve().parent == run_folder.resolve()
    if path.stem.lower() in _RUN_FILES and is_in_run:
        raise RtmsError(f'"{path}" or its sidecar is one of the run\'s files. Choose another name.')
    check_new([path, _sidecar_of(path)], overwrite)


def _write(path: Path, table: pd.DataFrame, sidecar: dict[str, Any]) -> None:
    text = to_tsv(table)
    path.parent.mkdir(parents=True, exist_ok=True)
    with drafted_together(path.parent) as drafts:
        write_whole(drafts / path.name, text if path.suffix == ".tsv" else text.partition("\n")[2])
        write_document(_sidecar_of(drafts / path.name), sidecar)


def _log_volumes(table: pd.DataFrame, run: Run, scans: Mapping[int, Volumes]) -> None:
    """Say which volumes have rows, and warn of what is missing or doubtful in them."""
    for number, (onsets, tr, dummies) in scans.items():
        kept = onsets[dummies:]
        logger.info(f"Scan {number}: {len(kept)} volumes of {tr:.5g} s from {kept[0]:g} s.")
    if invalid := int(table["invalid"].sum()):
        logger.warning(
            f"{invalid} of {len(table)} volumes are less than half labelled. They have no values "
            f"of their own, and count as the mean in the {_HRF_SUFFIX} columns: model or censor "
            "them by `invalid`."
        )
    if run.eeg is None:
        logger.warning(
            "The run has no eeg.npy, so vigilance and the band powers are n/a. Analyse it into a "
            "folder, without --no-eeg."
        )
    for warning in pulse_warnings(table):
        logger.warning(warning)


def _sidecar(
    table: pd.DataFrame,
    names: list[str],
    annotated: AnnotatedRun,
    scans: Mapping[int, Volumes],
    timing: str,
) -> dict[str, Any]:
    run, origin = annotated.run, "scored" if annotated.scored else "estimated"
    stage = {
        "Description": f"The {origin} sleep stage in the middle of the volume",
        "Levels": {str(code): name for code, name in enumerate(metrics.AASM_STAGES)},
    }
    columns: dict[str, Any] = _TIMING_COLUMNS | {"stage": stage}
    flags = [
        metrics.Metric(name, "flag", f"1 if the {origin} stage is {level}, and otherwise 0")
        for name, level in zip(_STAGES, metrics.AASM_STAGES, strict=True)
    ]
    from_rows = set(run.metrics) - set(
        metrics.names_of(metrics.MICROSTATE + metrics.SPECTRAL, run.info.classes)
    )
    missing = table.isna().sum().to_dict()
    for name, unit, meaning, *_ in (*metrics.declared_in(run.info).values(), *flags):
        if name in table and name not in columns:
            meaning += _FROM_ROWS if name in from_rows else ""
            columns[name] = {"Description": meaning, "Units": unit, "MissingVolumes": missing[name]}
            convolved = _CONVOLVED.format(name=name)
            columns[name + _HRF_SUFFIX] = {"Description": convolved, "Units": unit}
    tr = next(iter(scans.values())).tr
    has_one_tr = all(abs(scan.tr - tr) < 1e-3 for scan in scans.values())
    pulse = {
        "Correction": pulse_method(run.info) or "none",
        "Residual": table[_RESIDUAL].mean() if _RESIDUAL in table else None,
        "Description": f"Residual is {metrics.PULSE_RESIDUAL.meaning}, averaged over the volumes",
        "Warnings": pulse_warnings(table),
    }
    return {
        "format": 1,
        "GeneratedBy": [{"Name": "rtms", "Version": VERSION}],
        **({"RepetitionTime": tr, "SamplingFrequency": 1 / tr} if has_one_tr else {}),
        "VolumeTimingSource": timing,
        "Scans": [_describe_scan(number, scan) for number, scan in scans.items()],
        "Settings": {name: run.info.settings.get(name) for name in _SETTINGS},
        "PulseArtefact": pulse,
        "Columns": names,
        **{name: columns[name] for name in names},
    }


def _describe_scan(number: int, scan: Volumes) -> dict[str, Any]:
    return {
        "Scan": number,
        "Onset": scan.onsets[scan.dummies],
        "RepetitionTime": scan.tr,
        "Volumes": len(scan.onsets) - scan.dummies,
        "DummyVolumes": scan.dummies,
    }
