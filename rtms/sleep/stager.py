"""Stages sleep from an analysis of its own, so that the user's settings and maps do not matter."""

import math
from collections import deque
from typing import Any

import numpy as np

from rtms.base import metrics
from rtms.base.arrays import Floats, Records
from rtms.base.limits import RATE
from rtms.base.source import Marker
from rtms.base.update import Event
from rtms.head.layout import Layout
from rtms.maps.templates import Templates
from rtms.sleep.model import FEATURE_SETTINGS, FEATURES, StagingModel
from rtms.stages.follower import Follower
from rtms.stages.labeller import Checked, Labeller
from rtms.stages.meter import Meter

_COLUMNS = metrics.names_of(metrics.SLEEP)
_UNKNOWN = np.full(len(_COLUMNS), np.nan)


class Stager(Follower):
    """A row at time t gets the stage of the last 30 s window that ended by t − 1 s.

    That second is the look-ahead of the stager's own filter, so staging adds no delay to the rest.
    """

    metrics = metrics.SLEEP

    def __init__(self, layout: Layout, model: StagingModel) -> None:
        templates = Templates.load(FEATURE_SETTINGS.templates)
        self._model = model
        self._labeller = Labeller(templates.project(layout), FEATURE_SETTINGS)
        self._meter = Meter(
            templates.classes, len(layout.names), FEATURE_SETTINGS, vigilance_over_window=True
        )
        self._features = [self._meter.names.index(name) for name in FEATURES]
        self._coming: deque[tuple[float, Floats, bool]] = deque()
        self._present, self._is_measured = _UNKNOWN, False
        self._sums, self._count = np.zeros(len(_COLUMNS)), 0

    def add_marker(self, marker: Marker) -> None:
        self._labeller.add_marker(marker)

    def listen(self, checked: Checked) -> None:
        labelled = self._labeller.process(checked)
        ticks, measured = self._meter.process(labelled.samples, labelled.eeg)
        if measured is not None:
            features = measured[:, self._features]
            times = [tick.time + self._labeller.delay / RATE for tick in ticks]
            are_measured = np.isfinite(features.sum(axis=1))
            columns = _columns(self._model.probabilities(features))
            self._coming.extend(zip(times, columns, are_measured, strict=True))

    def fill(self, rows: Records) -> list[Event]:
        table = np.empty((len(rows), len(_COLUMNS)))
        for row, time in zip(table, rows["time"].tolist(), strict=True):
            while self._coming and self._coming[0][0] <= time:
                _, self._present, self._is_measured = self._coming.popleft()
            row[:] = self._present
            if not math.isnan(row[0]):
                self._sums += row
                self._count += 1
        for name, column in zip(_COLUMNS, table.T, strict=True):
            rows[name] = column
        return []

    def status(self) -> dict[str, Any]:
        if not math.isnan(self._present[0]):
            return {"stage_unknown": None}
        if self._is_measured:
            return {"stage_unknown": "unlike the EEG that the model learnt from"}
        return {"stage_unknown": "needs 15 s of labelled EEG"}

    def summary(self) -> dict[str, Any]:
        means = self._sums / self._count if self._count else _UNKNOWN
        return metrics.summarise(dict(zip(_COLUMNS, means.tolist(), strict=True)))


def _columns(probabilities: Floats) -> Floats:
    depth = (probabilities * np.arange(len(metrics.STAGES))).sum(axis=1)
    stage = np.where(np.isnan(depth), np.nan, probabilities.argmax(axis=1))
    return np.column_stack((stage, depth, probabilities))
