"""The regressors themselves: a row a volume, from that volume's own samples."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from rtms.base import metrics
from rtms.base.arrays import Floats
from rtms.base.limits import RATE
from rtms.regressors.hrf import convolve
from rtms.regressors.scans import Volumes
from rtms.runs.measure import measure_each
from rtms.runs.run import Run
from rtms.stages.statistics import LEAST_VALID

HRF_SUFFIX = "_hrf"
_WHOLE = ("vigilance", "entropy_rate")
_PER_CLASS = ("coverage_{X}", "duration_{X}", "occurrence_{X}", "gev_{X}")
_STEPS_IN_A_VOLUME = 50


def regressor_metrics(classes: Sequence[str]) -> list[metrics.Metric]:
    declared = {metric.name: metric for metric in metrics.ALL}
    return metrics.expand([declared[name] for name in (*_WHOLE, *_PER_CLASS)], classes)


def regressor_table(
    run: Run, scans: Mapping[int, Volumes], slice_time_ref: float = 0.0
) -> pd.DataFrame:
    """Return the rows of these scans, by their numbers. No response reaches into the next scan."""
    tables = [_scan_table(run, number, scan, slice_time_ref) for number, scan in scans.items()]
    return pd.concat(tables, ignore_index=True)


def _scan_table(run: Run, number: int, scan: Volumes, slice_time_ref: float) -> pd.DataFrame:
    spans = [(onset, onset + scan.tr) for onset in scan.onsets.tolist()]
    measured = measure_each(run, spans, epoch_s=int(scan.tr * RATE + 1e-6) / RATE)
    plain = measured[[metric.name for metric in regressor_metrics(run.info.classes)]].copy()
    is_invalid = ~(measured["valid"] >= LEAST_VALID)
    plain[is_invalid] = np.nan
    centred = (plain - plain[scan.dummies :].mean()).fillna(0.0)
    convolved = pd.DataFrame(
        _response(centred.to_numpy(), scan.tr, slice_time_ref), columns=plain.columns
    )
    convolved.loc[:, plain[scan.dummies :].isna().all()] = np.nan
    volumes = np.arange(len(spans)) - scan.dummies
    timing = {
        "scan": number,
        "volume": volumes + 1,
        "onset": scan.onsets,
        "frame_time": (volumes + slice_time_ref) * scan.tr,
        "valid": measured["valid"],
        "invalid": is_invalid.astype(int),
    }
    table = pd.concat([pd.DataFrame(timing), plain, convolved.add_suffix(HRF_SUFFIX)], axis=1)
    return table[scan.dummies :]


def _response(values: Floats, tr: float, slice_time_ref: float) -> Floats:
    """Hold each value through its volume, convolve, and read at this share of each volume."""
    held = np.repeat(np.vstack([values, values[-1:]]), _STEPS_IN_A_VOLUME, axis=0)
    response = convolve(held, tr / _STEPS_IN_A_VOLUME)
    return response[round(slice_time_ref * _STEPS_IN_A_VOLUME) :: _STEPS_IN_A_VOLUME][: len(values)]
