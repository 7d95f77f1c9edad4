"""Counts over a rolling window, and the microstate metrics that follow from them."""

from typing import Any, NamedTuple

import numpy as np

from rtms.core.arrays import Floats, Ints, Records
from rtms.core.jit import kernel, subkernel
from rtms.core.limits import RATE
from rtms.core.metrics import MICROSTATE
from rtms.pipeline.measure.entropy import PLUGIN, UNBIASED, WordCounts

_SUMS = np.dtype([(name, "f8") for name in ("samples", "peaks", "power", "explained")])
# The fresh sums are those since the ring of recent samples last wrapped around.
_CLASS = np.dtype([("window", _SUMS), ("fresh", _SUMS), ("run", _SUMS)])
_RECENT = np.dtype([("label", "i8"), ("terms", _SUMS)])

LEAST_VALID = 0.5
"""With less of a window labelled, its metrics are NaN."""


class Tally(NamedTuple):
    """The counts from which the metrics follow, with one row per stretch of samples."""

    samples: Floats
    """Rows × classes, as are ``peaks``, ``power`` (Σ gfp²) and ``explained`` (Σ (gfp·corr)²)."""
    peaks: Floats
    power: Floats
    explained: Floats
    pairs: Floats
    """Rows × classes × classes: how often a label is followed by each label, itself included."""
    entropy_rates: Floats
    """Rows × the three estimates of `rtms.pipeline.measure.entropy`."""


class WindowCounts:
    """Counts labels, pairs of labels and words, in a rolling window and over the whole run.

    Nothing is counted across an unlabelled sample or the window's edge.
    """

    def __init__(self, classes: int, window: int, history: int) -> None:
        self._words = WordCounts(classes, window, history)
        self._classes = classes
        self._sums = np.zeros(classes, _CLASS)
        self._pairs, self._run_pairs = np.zeros((2, classes, classes))
        self._recent, self._slot = np.zeros(window, _RECENT), 0
        self._recent["label"] = -1

    def process(self, samples: Records, ends: Ints) -> Tally:
        """Take the samples in, and return the window as it is after each of ``samples[:end]``."""
        sums = np.empty((len(ends), self._classes), _SUMS)
        pairs = np.empty((len(ends), self._classes, self._classes))
        self._slot = _count(
            samples, ends, self._slot, self._recent, self._sums, self._pairs, self._run_pairs, sums,
            pairs,
        )  # fmt: skip
        return _tally(sums, pairs, self._words.process(samples["label"], ends))

    def whole_run(self) -> Tally:
        """Return the counts of all samples so far, as one row."""
        return _tally(self._sums["run"][None], self._run_pairs[None], self._words.whole_run()[None])


def _tally(sums: Records, pairs: Floats, rates: Floats) -> Tally:
    return Tally(sums["samples"], sums["peaks"], sums["power"], sums["explained"], pairs, rates)


@kernel
def _count(
    samples: Records, ends: Ints, slot: int, recent: Records, sums: Records, pairs: Floats,
    run_pairs: Floats, out_sums: Records, out_pairs: Floats,
) -> int:  # fmt: skip
    """Return the slot of the ring ``recent`` that the next sample takes."""
    classes, start = len(sums), 0
    for tick in range(len(ends) + 1):
        stop = ends[tick] if tick < len(ends) else len(samples)
        for i in range(start, stop):
            next_slot = slot + 1 if slot + 1 < len(recent) else 0
            _leave(recent[slot], recent[next_slot].label, sums, pairs)
            _enter(samples[i], recent[slot], recent[slot - 1].label, sums, pairs, run_pairs)
            slot = next_slot
            if slot == 0:
                _refresh(sums)
        start = stop
        if tick < len(ends):
            for label in range(classes):
                out_sums[tick, label] = sums[label].window
                for following in range(classes):
                    out_pairs[tick, label, following] = pairs[label, following]
    return slot


@subkernel
def _enter(
    sample: Any, entry: Any, previous: int, sums: Records, pairs: Floats, run_pairs: Floats
) -> None:
    """Write a sample into its entry of the ring, and count it."""
    label, terms = sample["label"], entry.terms
    entry.label = label
    if label < 0:
        return
    power = np.float64(sample["gfp"]) ** 2
    terms.samples, terms.peaks = 1, sample["peak"]
    terms.power, terms.explained = power, power * np.float64(sample["corr"]) ** 2
    _add(sums[label].window, terms, 1.0)
    _add(sums[label].fresh, terms, 1.0)
    _add(sums[label].run, terms, 1.0)
    if previous >= 0:
        pairs[previous, label] += 1
        run_pairs[previous, label] += 1


@subkernel
def _leave(entry: Any, following: int, sums: Records, pairs: Floats) -> None:
    """Take the oldest sample out of the window's counts."""
    if entry.label < 0:
        return
    _add(sums[entry.label].window, entry.terms, -1.0)
    if following >= 0:
        pairs[entry.label, following] -= 1


@subkernel
def _add(total: Any, terms: Any, sign: float) -> None:
    total.samples += sign * terms.samples
    total.peaks += sign * terms.peaks
    total.power += sign * terms.power
    total.explained += sign * terms.explained


@subkernel
def _refresh(sums: Records) -> None:
    """Swap in sums that were only ever added to, so that no rounding outlives a window."""
    for label in range(len(sums)):
        window, fresh = sums[label].window, sums[label].fresh
        window.power, window.explained = fresh.power, fresh.explained
        fresh.power = fresh.explained = 0


def microstate_metrics(tally: Tally, length: float, least_labelled: float) -> Floats:
    """Return a row of metrics for each row of the tally, which covers ``length`` samples."""
    with np.errstate(invalid="ignore", divide="ignore"):
        labelled = tally.samples.sum(axis=1, keepdims=True)
        seconds = labelled / RATE
        segments = tally.samples - np.einsum("rkk->rk", tally.pairs)
        gev = tally.explained / tally.power.sum(axis=1, keepdims=True)
        gev[tally.samples == 0] = 0
        columns = {
            "valid": labelled / length,
            "entropy_rate": tally.entropy_rates[:, [UNBIASED]],
            "entropy_rate_plugin": tally.entropy_rates[:, [PLUGIN]],
            "pps": tally.peaks.sum(axis=1, keepdims=True) / seconds,
            "duration": 1000 * seconds / segments.sum(axis=1, keepdims=True),
            "gev": gev.sum(axis=1, keepdims=True),
            "relaxation_time": relaxation_time(tally.pairs)[:, None],
            "coverage_{X}": tally.samples / labelled,
            "duration_{X}": 1000 * tally.samples / RATE / segments,
            "occurrence_{X}": segments / seconds,
            "gev_{X}": gev,
            "transition_{X}_{Y}": _transitions(tally.pairs, segments),
        }
    rows = np.concatenate([columns[metric.name] for metric in MICROSTATE], axis=1)
    rows[labelled[:, 0] < max(least_labelled, 1), 1:] = np.nan
    return rows


def relaxation_time(pairs: Floats) -> Floats:
    """1 ÷ (1 − |λ₂|) of each row-normalised matrix; NaN with one class, or if it never mixes."""
    totals = pairs.sum(axis=2, keepdims=True)
    moduli = np.sort(np.abs(np.linalg.eigvals(pairs / np.maximum(totals, 1))), axis=1)
    gap = 1 - moduli[:, -2]
    is_defined = ((totals > 0).sum(axis=(1, 2)) > 1) & (gap > 1e-9)
    return 1 / np.where(is_defined, gap, np.nan)


def _transitions(pairs: Floats, segments: Floats) -> Floats:
    """The share of each change of label, less what Lehmann expects from the shares of segments."""
    is_change = ~np.eye(pairs.shape[1], dtype=bool)
    changes = pairs[:, is_change]
    share = segments / segments.sum(axis=1, keepdims=True)
    expected = (share / (1 - share))[:, :, None] * share[:, None, :]
    return changes / changes.sum(axis=1, keepdims=True) - expected[:, is_change]
