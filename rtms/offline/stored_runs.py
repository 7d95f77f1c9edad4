"""Opens stored runs, and measures any spans of one from their own samples.

The microstate and spectral metrics are computed afresh, so nothing is counted across a span's
edge. The other columns cannot be, and are means of the stored rows that describe the spans.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rtms.core import metrics
from rtms.core.arrays import Floats, Ints, Records
from rtms.core.jit import kernel
from rtms.core.limits import MIN_CHANNELS, RATE
from rtms.core.progress import progress
from rtms.core.threads import in_parallel
from rtms.core.update import SAMPLE, UNLABELLED, Reason, is_usable
from rtms.io.recording import spans as pieces
from rtms.io.run import Run
from rtms.io.run_folder import load_run, renewing
from rtms.io.scoring import read_scoring
from rtms.maps.correlation import confusable
from rtms.offline.spans import (
    AnnotatedRun,
    Group,
    Spans,
    event_name,
    no_such_event,
    row_bounds,
    seconds_in,
)
from rtms.pipeline.measure import entropy
from rtms.pipeline.measure.autoinformation import RollingAutoinformation
from rtms.pipeline.measure.counts import Tally, microstate_metrics
from rtms.pipeline.measure.meter import least_for_a_run
from rtms.pipeline.measure.spectrum import EPOCH_S, Epochs, pool
from rtms.pipeline.receive.losses import count_losses, summarise_losses

if TYPE_CHECKING:
    import pandas as pd

logger = logging.getLogger(__name__)

_SAMPLES, _PEAKS, _POWER, _EXPLAINED, _GFP, _CORR = range(6)
_Bounds = Iterable[Sequence[int]]
_EDGE = np.array([(0, UNLABELLED, 0, 0, False, Reason.MISSING, False)], SAMPLE)
_FEW_PARTS = 16
_NO_ENDS = np.empty(0, np.int64)
_ANY_WINDOW = 256  # only the totals are read
_SPECTRAL = metrics.names_of(metrics.SPECTRAL)


@progress("Reading the run")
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
    # Windows cannot replace or delete a file that is still mapped.
    return _with_summary(load_run(Path(folder), mode="copy"))


def open_run(run: Run | str | Path) -> Run:
    """Take a run as it is, or open its folder so that going through it leaves little in memory."""
    return run if isinstance(run, Run) else _with_summary(load_run(Path(run), in_parts=True))


def _with_summary(run: Run) -> Run:
    return run if run.summary else replace(run, summary=_rebuild_summary(run))


@progress("Measuring")
def measure_by(
    run: Run, by: Sequence[str], scoring: str | Path | None, codes: str | None
) -> "pd.DataFrame":
    """Do the work of `Run.measure`."""
    annotated = AnnotatedRun.of(run, read_scoring(scoring, run, codes=codes) if scoring else None)
    if (name := event_name(by)) is not None and not annotated.events_named(name):
        raise no_such_event(name, annotated.markers)
    groups = annotated.split(by)
    if "stage" in by and not annotated.scored:
        logger.warning("The run has no scored stages, so these are the estimated ones.")
    return measure_groups(run, groups)


def measure_groups(
    run: Run, groups: Sequence[Group], names: Sequence[str] | None = None
) -> "pd.DataFrame":
    """Return a row for each group, with its factors, its ``seconds`` and the metrics."""
    import pandas as pd

    facts = pd.DataFrame([{**factors, "seconds": seconds_in(spans)} for factors, spans in groups])
    return pd.concat([facts, measure(run, [group.spans for group in groups], names)], axis=1)


def measure(
    run: Run,
    groups: "Sequence[ArrayLike] | Floats",
    names: Sequence[str] | None = None,
    *,
    epoch_s: float | None = None,
    centre_windows: bool = False,
) -> "pd.DataFrame":
    """Return a row of metrics for each group of spans. A group may be one start and stop.

    Only what ``names`` needs is computed; by default those are all of `metrics.of_spans`. Spectra
    come from epochs of ``epoch_s``, by default the run's own. A metric of the user's own comes
    from the windows that lie wholly inside the spans, or with ``centre_windows`` from those whose
    middle does.
    """
    import pandas as pd

    spans = [np.asarray(group, float).reshape(-1, 2) for group in groups]
    names = metrics.of_spans(run.info) if names is None else names
    wanted = set(names)
    columns = _from_labels(run, spans, wanted)
    if run.eeg is not None and wanted & set(_SPECTRAL):
        columns |= _from_spectra(run, spans, Epochs(epoch_s or run.info.setting("tr") or EPOCH_S))
    rest = [name for name in run.metrics if name not in columns and name in wanted]
    columns |= {name: _mean_of_rows(run, spans, name, centre_windows) for name in rest}
    for stage, chances in metrics.STAGE_CHANCES.items():
        if stage in rest:  # a mean of stage numbers would turn W and N2 into N1
            means = np.array([_mean_of_rows(run, spans, name, False) for name in chances])
            columns[stage] = np.where(np.isnan(columns[stage]), np.nan, means.argmax(axis=0))
    return pd.DataFrame({name: columns.get(name, np.nan) for name in names}, range(len(spans)))


def _from_labels(run: Run, groups: Sequence[Spans], wanted: set[str]) -> dict[str, Floats]:
    classes, channels, samples = run.info.classes, len(run.info.channels), run.samples
    sums = np.zeros((len(groups), _CORR + 1, len(classes)))
    pairs = np.zeros((len(groups), len(classes), len(classes)))
    lengths, rates = np.ones(len(groups), int), np.full((len(groups), 3), np.nan)
    peaks, usable = np.full(len(groups), np.nan), np.zeros(len(groups))
    for index, spans in enumerate(groups):
        bounds = row_bounds(spans)
        lengths[index] = max(np.sum(bounds[:, 1] - bounds[:, 0]), 1)
        inside, previous = bounds.clip(0, len(samples)).tolist(), UNLABELLED
        for part in _parts(samples, inside):
            previous = _count(part, previous, sums[index], pairs[index])
            if channels < MIN_CHANNELS:
                usable[index] += np.count_nonzero(is_usable(part["reason"], channels))
        if wanted & {"entropy_rate", "entropy_rate_plugin"}:
            rates[index] = _entropy_rates(run, _labels(samples, inside))
        if "aif_peak" in wanted:
            autoinformation = RollingAutoinformation(len(classes), _ANY_WINDOW)
            for labels in _labels(samples, inside):
                autoinformation.process(labels, _NO_ENDS)
            peaks[index] = autoinformation.whole_run_peak()
    tally = Tally._make(
        [*sums.swapaxes(0, 1)[[_SAMPLES, _PEAKS, _POWER, _EXPLAINED]], pairs, rates]
    )
    counted = microstate_metrics(tally, 1, 0)
    counted[:, 0] = (usable if channels < MIN_CHANNELS else counted[:, 0]) / lengths  # valid
    is_change = ~np.eye(len(classes), dtype=bool)
    with np.errstate(invalid="ignore"):
        means = [sums[:, term] / sums[:, _SAMPLES] for term in (_GFP, _CORR)]
        probabilities = pairs * is_change / (pairs * is_change).sum(axis=2, keepdims=True)
    table = np.column_stack([counted, *means, probabilities[:, is_change], peaks])
    table[sums[:, _SAMPLES].sum(axis=1) < list(map(least_for_a_run, lengths.tolist())), 1:] = np.nan
    computed = (*metrics.MICROSTATE, *metrics.SPANS_ONLY, *metrics.AUTOINFORMATION)
    names = metrics.names_of(computed, classes)
    if confusable(run.info.maps, classes):
        table[:, np.isin(names, metrics.names_of(metrics.BY_CLASS, classes))] = np.nan
    return dict(zip(names, table.T, strict=True))


def _parts(samples: Records, bounds: _Bounds) -> Iterator[Records]:
    """Yield these rows in parts, with an unlabelled sample between two spans."""
    for number, (first, stop) in enumerate(bounds):
        if number:
            yield _EDGE
        for start, end in pieces(stop - first, SAMPLE.itemsize):
            yield np.require(samples[first + start : first + end], SAMPLE, ["C", "W"])


def _labels(samples: Records, bounds: _Bounds) -> Iterator[Ints]:
    return (part["label"].copy() for part in _parts(samples, bounds))


def _entropy_rates(run: Run, parts: Iterator[Ints]) -> Floats:
    """A table of all words pays only if there are many labels."""
    classes, history = len(run.info.classes), run.info.setting("history")
    first = np.concatenate([_EDGE["label"], *islice(parts, _FEW_PARTS)])
    if (following := next(parts, None)) is None:
        return entropy.rates_of(first, classes, history)
    counts = entropy.WordCounts(classes, history + 1, history)
    for labels in chain([first, following], parts):
        counts.process(labels, _NO_ENDS)
    return counts.whole_run()


@kernel
def _count(samples: Records, previous: int, sums: Floats, pairs: Floats) -> int:
    """Add up each class's terms and the pairs of labels, and return the last label."""
    for row in range(len(samples)):
        label, gfp = samples[row]["label"], np.float64(samples[row]["gfp"])
        if label >= 0:
            corr = np.float64(samples[row]["corr"])
            sums[_SAMPLES, label] += 1
            sums[_PEAKS, label] += samples[row]["peak"]
            sums[_POWER, label] += gfp**2
            sums[_EXPLAINED, label] += gfp**2 * corr**2
            sums[_GFP, label] += gfp
            sums[_CORR, label] += abs(corr)
            if previous >= 0:
                pairs[previous, label] += 1
        previous = label
    return previous


def _from_spectra(run: Run, groups: Sequence[Spans], epochs: Epochs) -> dict[str, Floats]:
    """Fill each span with epochs from its start, and pool those of each group."""
    eeg, samples, length = renewing(run.eeg), run.samples, epochs.length
    starts_of_groups = [
        [
            start
            for first, stop in row_bounds(spans).clip(0, len(samples)).tolist()
            for start in range(first, stop - length + 1, length)
        ]
        for spans in groups
    ]
    starts = list(chain.from_iterable(starts_of_groups))

    def measure_batch(batch: tuple[int, int]) -> Floats:
        rows = [slice(start, start + length) for start in starts[slice(*batch)]]
        values = np.concatenate([eeg[each] for each in rows])
        reasons = np.concatenate([samples[each]["reason"] for each in rows])
        return epochs.measure(values, reasons, range(0, len(values), length))

    nothing = np.full((1, len(_SPECTRAL)), np.nan)
    batches = pieces(len(starts), length * len(run.info.channels))
    measured = np.vstack([nothing[:0], *in_parallel(measure_batch, batches)])
    parts = np.split(measured, np.cumsum([len(each) for each in starts_of_groups]))[:-1]
    table = np.reshape([pool(np.vstack([nothing, part])) for part in parts], (-1, len(_SPECTRAL)))
    return dict(zip(_SPECTRAL, table.T, strict=True))


def _mean_of_rows(run: Run, groups: Sequence[Spans], name: str, centre_windows: bool) -> Floats:
    """Average a stored column. A span that is too short to hold a row takes the nearest."""
    times, values = run.metrics["time"].to_numpy(), run.metrics[name].to_numpy(float)
    if not len(times) or not groups:
        return np.full(len(groups), np.nan)
    if name == "reward":  # it is 0 while the feedback is paused
        values = np.where(run.metrics["feedback"].isna(), np.nan, values)
    starts, stops = np.vstack(groups).T + 1e-6
    window = run.info.setting("window")
    lag = next((metric.lag_s for metric in metrics.ALL if metric.name == name), None)
    if lag is None and (name in _SPECTRAL or not centre_windows):
        firsts = np.maximum(times - window, 0).searchsorted(starts - 2e-6)
        lasts = np.maximum(times.searchsorted(stops), firsts)
    else:
        lag = window / 2 if lag is None else lag
        described = np.maximum(times - lag, 1 / RATE)
        firsts, lasts = described.searchsorted(starts), described.searchsorted(stops)
        middles = (starts + stops) / 2
        nearest = np.searchsorted((described[1:] + described[:-1]) / 2, middles)
        is_near = np.abs(described[nearest] - middles) <= lag + run.info.setting("step")
        borrows = (firsts == lasts) & is_near
        firsts[borrows], lasts[borrows] = nearest[borrows], nearest[borrows] + 1
    owners = np.repeat(np.arange(len(groups)), [len(spans) for spans in groups])
    rows = np.concatenate([np.empty(0, int), *map(np.arange, firsts, lasts)])
    owners, values = np.repeat(owners, lasts - firsts), values[rows]
    is_known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        total = np.bincount(owners[is_known], values[is_known], len(groups))
        return total / np.bincount(owners[is_known], minlength=len(groups))


def _rebuild_summary(run: Run) -> dict[str, Any]:
    seconds = len(run.samples) / RATE
    summary = {"seconds": seconds, "channels": run.info.channels, "classes": run.info.classes}
    names = [name for name in metrics.of_spans(run.info) if name in run.info.metrics]
    summary |= measure(run, [(0, seconds)], names).iloc[0].to_dict()
    if "reward" in summary and (run.events["kind"] == "block").any():
        blocks = AnnotatedRun.of(run).split(["block"])
        training = [spans for factors, spans in blocks if factors["kind"] == "train"]
        summary["reward"] = float(measure(run, [training], ["reward"])["reward"].iloc[0])
    return summary | summarise_losses(*losses_of(run))


def losses_of(run: Run) -> tuple[int, int]:
    """Return how many samples are bridged, and how many have no signal."""
    counts = [(0, 0), *map(count_losses, _parts(run.samples, [(0, len(run.samples))]))]
    return sum(bridged for bridged, _ in counts), sum(missing for _, missing in counts)
