"""Writes the regressors as a BIDS-style table with its JSON sidecar."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import rtms
from rtms.base.documents import write_document
from rtms.base.errors import RtmsError
from rtms.base.outputs import check_new, write_whole
from rtms.pages.tables import to_tsv
from rtms.regressors.scans import Volumes
from rtms.regressors.table import HRF_SUFFIX, regressor_metrics
from rtms.runs.run import Run

logger = logging.getLogger(__name__)

_RUN_FILES = ("run", "summary", "metrics", "events")
_SETTINGS = ("preset", "templates", "band", "labelling", "history", "scanner", "loops", "ecg")
_LEADING = {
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
    "{name} less its mean over the scan, held through each volume and convolved with SPM's "
    "canonical HRF. A volume whose {name} is n/a enters as the mean, and so adds no response"
)


def check_paths(path: Path, run_folder: Path, overwrite: bool) -> None:
    """Refuse a table or sidecar that would replace something."""
    if path.suffix != ".tsv":
        raise RtmsError(f'"{path}" does not end in .tsv. Give a name such as regressors.tsv.')
    if path.stem.lower() in _RUN_FILES and path.resolve().parent == run_folder.resolve():
        raise RtmsError(f'"{path}" or its sidecar is one of the run\'s files. Choose another name.')
    check_new([path, path.with_suffix(".json")], overwrite)


def write_regressors(
    path: Path, table: pd.DataFrame, run: Run, scans: Mapping[int, Volumes], timing: str
) -> None:
    """Write both files, and warn of what is missing in them."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, to_tsv(table))
    write_document(path.with_suffix(".json"), _sidecar(table, run, scans, timing))
    if invalid := int(table["invalid"].sum()):
        logger.warning(
            f"{invalid} of {len(table)} volumes are less than half labelled. They are n/a, and "
            f"count as the mean in the {HRF_SUFFIX} columns: model or censor them by `invalid`."
        )
    if run.eeg is None:
        logger.warning("The run has no eeg.npy, so vigilance is n/a. Analyse it without --no-eeg.")


def _sidecar(
    table: pd.DataFrame, run: Run, scans: Mapping[int, Volumes], timing: str
) -> dict[str, Any]:
    columns: dict[str, Any] = dict(_LEADING)
    for name, unit, meaning in regressor_metrics(run.info.classes):
        missing = int(table[name].isna().sum())
        columns[name] = {"Description": meaning, "Units": unit, "MissingVolumes": missing}
        columns[name + HRF_SUFFIX] = {"Description": _CONVOLVED.format(name=name), "Units": unit}
    tr = next(iter(scans.values())).tr
    has_one_tr = all(abs(scan.tr - tr) < 1e-3 for scan in scans.values())
    return {
        "format": 1,
        "GeneratedBy": [{"Name": "rtms", "Version": rtms.__version__}],
        **({"RepetitionTime": tr, "SamplingFrequency": 1 / tr} if has_one_tr else {}),
        "VolumeTimingSource": timing,
        "Scans": [_describe(number, scan) for number, scan in scans.items()],
        "Settings": {name: run.info.settings.get(name) for name in _SETTINGS},
        **{name: columns[name] for name in table.columns},
    }


def _describe(number: int, scan: Volumes) -> dict[str, Any]:
    return {
        "Scan": number,
        "Onset": scan.onsets[scan.dummies],
        "RepetitionTime": scan.tr,
        "Volumes": len(scan.onsets) - scan.dummies,
        "DummyVolumes": scan.dummies,
    }
