"""A BOLD time series beside the run's parameters, after the haemodynamic response."""

import logging
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd

from rtms.base.arrays import Floats
from rtms.base.errors import RtmsError
from rtms.base.text import read_text
from rtms.regressors.hrf import convolve
from rtms.regressors.scans import find_scans
from rtms.runs.measure import measure_each
from rtms.runs.run import Run
from rtms.study.measures import TRS_AN_EPOCH, parameter_names

logger = logging.getLogger(__name__)

_MISSING = ("", "n/a", "na", "nan", "#n/a")


def read_bold(path: Path) -> Floats:
    """Read a number a line, below an optional header; or fMRIPrep's column global_signal."""
    lines = [line.strip(" ") for line in read_text(path).rstrip().split("\n")]
    if "global_signal" in (heads := lines[0].split("\t")):
        column = heads.index("global_signal")
        lines = ["".join(line.split("\t")[column : column + 1]) for line in lines]
    cells = [line.strip('"\t').replace("−", "-").lower() for line in lines]
    if not any("." in cell for cell in cells):
        cells = [cell.replace(",", ".") for cell in cells]
    values: list[float] = []
    for number, cell in enumerate(cells, 1):
        if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", cell):
            values.append(float(cell))
        elif cell in _MISSING and (cell or values):
            values.append(math.nan)
        elif values or re.match(r"[+-]?\.?\d", cell):
            raise RtmsError(
                f'Line {number} of "{path}" is "{cell[:40]}". Give one number a line, or n/a.'
            )
    if not np.isfinite(values).any():
        raise RtmsError(f'"{path}" holds no BOLD signal. Give one number a line, a line a volume.')
    return np.array(values)


def epochs_with_bold(run: Run, bold: Floats, tr: float | None) -> tuple[pd.DataFrame, str]:
    """Return the epochs of the scan that is nearest in length, and a warning if it differs."""
    scans, _ = find_scans(run, tr)
    scan = min(scans, key=lambda each: abs(len(each.onsets) - each.dummies - len(bold)))
    onsets = scan.onsets[scan.dummies :]
    volumes = measure_each(run, [(at, at + scan.tr) for at in onsets[: len(bold)]], scan.tr)
    names = ["vigilance", *parameter_names(run.info.classes)]
    warning = (
        f"has {len(onsets)} volumes and {len(bold)} BOLD values, which are taken to start "
        "together. Write n/a for each volume that was dropped at the start."
    )
    epochs = after_hrf(volumes[names], bold[: len(volumes)], scan.tr)
    return epochs, warning if len(onsets) != len(bold) else ""


def after_hrf(volumes: pd.DataFrame, bold: Floats, tr: float) -> pd.DataFrame:
    """Convolve a row a volume with the HRF, add ``bold``, and average over epochs."""
    centred = (volumes - volumes.mean()).fillna(0.0)  # so that no step enters the response
    responses = pd.DataFrame(convolve(centred.to_numpy(), tr), columns=volumes.columns)
    table = responses.where(volumes.notna()).assign(bold=bold)
    return table.groupby(table.index // TRS_AN_EPOCH).mean().head(len(table) // TRS_AN_EPOCH)
