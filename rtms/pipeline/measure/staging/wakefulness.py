"""Wakefulness: whether the last few seconds look like waking, with the eyes open or closed.

A ratio of alpha to slow waves cannot tell open eyes from N1, since both lack alpha. They differ in
the finer shape of the spectrum, in how it varies from second to second, and in where on the scalp
it does so. Two networks like the stager's read these from one frame a second. The first needs
one central derivation. The second joins in if the source has any of the other `REGIONS`.

The model is always the built-in one, so that the threshold means the same in every run.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.files import BUILT_IN, read_document
from rtms.core.limits import RATE
from rtms.core.metrics import WAKEFULNESS
from rtms.pipeline.measure.staging.derivations import WINDOW_S, Derivation, Derivations, Windows
from rtms.pipeline.measure.staging.features import (
    FRAME_S,
    RunningMeans,
    bands_between,
    power_of,
)
from rtms.pipeline.measure.staging.model import FORMAT, Network
from rtms.pipeline.plan import Plan
from rtms.pipeline.step import EventQueue, LabelledRows, Step

BUILT_IN_NETWORKS = BUILT_IN / "wakefulness.json"
SHAPE_EDGES = (1.5, 2.5, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13.5, 15, 17, 20, 25)
"""Beyond these, the spectrum would tell the networks how a recording was filtered."""
BURST_EDGES = (1, 2, 4, 8, 11.5, 16, 25, 32)
"""Of these bands only the variation is used, which no filter changes."""

_BANDS = bands_between(SHAPE_EDGES, BURST_EDGES)
_SHAPE = len(SHAPE_EDGES) - 1
_HOP = round(RATE)
_MEMORIES_S = (2.0, 12.0)
_LEAST_FRAMES = 2.5  # by their weight in the longer memory, so that three will do
_LEAST_VARIANCE = 0.01
_MOST_ODDS = 3.5  # as a logarithm; deep sleep must not delay the next waking
_KEPT = 0.55  # of the log odds, from one second to the next
_WINDOW_MEMORY_S = WINDOW_S / 2  # its frames are as old, on average, as those of a stager's window


class Frames:
    """Measures a frame of 2 s in each of some groups of derivations, once a second."""

    def __init__(self, plan: Plan, groups: Sequence[Sequence[Derivation]]) -> None:
        length = round(FRAME_S * RATE)
        self._windows = Windows(plan, groups, length, least=3 * length // 4)
        self._groups = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        self._count = len(groups)

    def add(self, rows: LabelledRows) -> list[int]:
        """Take the next rows, and return where the frames end that they complete."""
        self._windows.add(rows)
        return [*range(rows.first - rows.first % _HOP + _HOP, rows.end + 1, _HOP)]

    def spectra(self, ends: Sequence[int]) -> Floats:
        """Return frames × groups × bands of log power; NaN where a group had nothing usable."""
        frames, is_cut = self._windows.cut(ends)
        frame, derivation = np.nonzero(is_cut)
        places = frame * self._count + self._groups[derivation]
        firsts = np.flatnonzero(np.diff(places, prepend=-1))
        spectra = np.full((len(ends) * self._count, len(_BANDS)), np.nan, np.float32)
        logs = np.log(power_of(frames, _BANDS)[1][: len(places)] + 1e-30)
        counts = np.diff(firsts, append=len(places))
        spectra[places[firsts]] = np.add.reduceat(logs, firsts) / counts[:, None]
        return spectra.reshape(len(ends), self._count, -1)


class RecentSpectra:
    """Pools the frames of the last few seconds, and of the last quarter of a minute."""

    def __init__(self, groups: int) -> None:
        shape = groups, len(_BANDS) + len(BURST_EDGES) - 1
        self._means = RunningMeans(_MEMORIES_S, shape, offsets=1, ages=True)

    def inputs(self, spectra: Floats) -> dict[str, Floats]:
        """Take frames × groups × bands, and return each network's inputs, with NaN if unknown.

        The first group is the central one, and any others are the `REGIONS`.
        """
        means, weights = self._means.add(np.dstack((spectra, spectra[..., _SHAPE:] ** 2.0)))
        means[:, weights[-1, ..., 0] < _LEAST_FRAMES] = np.nan
        shapes, bursts, squares = np.split(means, (_SHAPE, len(_BANDS)), axis=3)
        levels = shapes.mean(axis=3, keepdims=True)
        spreads = np.sqrt(np.maximum(squares - bursts**2, 0) + _LEAST_VARIANCE)
        each = np.dstack((*(shapes - levels), *spreads, levels[0] - levels[1]))
        if spectra.shape[1] == 1:
            return {"channel": each[:, 0]}
        # A region that is missing has zeros, and a flag that says so.
        levels, is_there = np.dstack([*levels])[:, 1:], np.isfinite(each[:, 1:, :1])
        count = is_there.sum(axis=1, keepdims=True)
        levels -= np.nansum(levels, axis=1, keepdims=True) / count.clip(min=1)
        regions = np.where(is_there, np.dstack((each[:, 1:], levels, is_there)), 0)
        scalp = np.hstack((each[:, 0], regions.reshape(len(each), -1)))
        return {"channel": each[:, 0], "scalp": np.where(count[:, 0], scalp, np.nan)}


class Wakefulness:
    """Turns the spectra of one frame after another into values from 0 to 1."""

    def __init__(self, networks: Sequence[Network], groups: int) -> None:
        self._networks, self._recent = networks, RecentSpectra(groups)
        self._odds = RunningMeans([1 / (1 - _KEPT), _WINDOW_MEMORY_S], (1, 1), 1, ages=True)

    def next(self, spectra: Floats) -> tuple[Floats, Floats]:
        """Return the values, and their log odds over a stager's window."""
        inputs, (odds, weights) = self._recent.inputs(spectra), np.zeros((2, len(spectra)))
        for network in self._networks:
            if network.kind in inputs:
                scores = network.scores(inputs[network.kind])[:, 0]
                odds += network.weight * np.nan_to_num(scores)
                weights += network.weight * np.isfinite(scores)
        odds = (odds / np.where(weights, weights, np.nan)).clip(-_MOST_ODDS, _MOST_ODDS)
        present, over_window = self._odds.add(odds[:, None, None])[0][..., 0, 0]
        return 1 / (1 + np.exp(-present)), over_window


class WakefulnessMeter(Step):
    """A row gets the wakefulness of the last whole second before its time."""

    def __init__(self, plan: Plan, events: EventQueue) -> None:
        chosen = Derivations(plan)
        groups = [chosen.eeg, *chosen.regions] if any(chosen.regions) else [chosen.eeg]
        self._frames, self.notes = Frames(plan, groups), chosen.notes()
        self._wakefulness, self._present = Wakefulness(built_in_networks(), len(groups)), math.nan

    def process(self, rows: LabelledRows) -> LabelledRows:
        if not len(rows.samples):
            return rows
        values = [self._present]
        if ends := self._frames.add(rows):
            present, over_window = self._wakefulness.next(self._frames.spectra(ends))
            rows.waking_odds = dict(zip(ends, over_window.tolist(), strict=True))
            values += present.tolist()
            self._present = values[-1]
        if rows.ticks:
            hops = rows.first // _HOP
            rows.metrics[WAKEFULNESS.name] = [values[t.end // _HOP - hops] for t in rows.ticks]
        return rows


@cache
def built_in_networks() -> list[Network]:
    document = read_document(BUILT_IN_NETWORKS, "the model of wakefulness", FORMAT)
    return [Network.from_dict(entry) for entry in document["networks"]]
