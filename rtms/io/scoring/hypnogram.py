"""A hypnogram: from stage markers or the estimate of a run, and to a scoring program."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Self

import edfio
import numpy as np
from numpy.typing import ArrayLike

from rtms.core.arrays import Bools, Floats, Ints
from rtms.core.files import write_whole
from rtms.core.limits import RATE
from rtms.core.metrics import stage_column
from rtms.core.source import Marker
from rtms.core.text import printable
from rtms.io.run import Run
from rtms.io.scoring.stages import (
    EPOCH_S,
    STAGES,
    UNSCORED,
    Codes,
    implied_codes,
    is_code,
    is_unmistakable,
    is_worded,
    key_of,
    stage_of,
)

SHORTEST_EPOCH_S = 20.0
"""A terse name such as ``2`` must last this long to be a stage and not a trigger."""

# The last of each is for -1. The first are YASA's names, and the second the standard texts of EDF+.
_LINES = (*STAGES, "UNS")
_ANNOTATIONS = tuple(f"Sleep stage {name}" for name in ("W", "N1", "N2", "N3", "R", "?"))
_EDF_YEARS = range(1985, 2085)


@dataclass(frozen=True, eq=False)
class Hypnogram:
    """Bouts of sleep stages, in order and without overlap. It is false if nothing is scored.

    Attributes
    ----------
    starts, stops : float array
        In seconds from the run's first sample.
    stages : int array
        0 W, 1 N1, 2 N2, 3 N3, 4 REM, and -1 for time that is marked as unscored.

    Examples
    --------
    >>> night = Hypnogram.of_epochs([0, 2, 2, -1, 4])
    >>> night.spans["N2"].tolist(), night.within(0, 60).epochs().tolist()
    ([[30.0, 90.0]], [0, 2])
    """

    starts: Floats
    stops: Floats
    stages: Ints

    @classmethod
    def of_bouts(cls, starts: ArrayLike, stops: ArrayLike, stages: ArrayLike) -> Self:
        """Drop the empty bouts, and join those that touch and have the same stage."""
        first, last = (np.asarray(times, float).round(6) for times in (starts, stops))
        kept = last > first
        first, last, codes = first[kept], last[kept], np.asarray(stages, int)[kept]
        begins = np.ones(len(codes), bool)
        begins[1:] = (codes[1:] != codes[:-1]) | (first[1:] > last[:-1])
        return cls(first[begins], last[np.roll(begins, -1)], codes[begins])

    @classmethod
    def of_epochs(cls, stages: ArrayLike) -> Self:
        """Take one stage for each 30 s from the first sample."""
        starts = EPOCH_S * np.arange(np.size(stages))
        return cls.of_bouts(starts, starts + EPOCH_S, stages)

    @classmethod
    def of_markers(cls, run: Run) -> "Hypnogram":
        """Return the stages that a run's own markers name."""
        return split_markers(run)[0]

    @classmethod
    def of_estimate(cls, run: Run) -> Self:
        """Give each 30 s epoch the stage that was estimated at its end, from the EEG before."""
        column = stage_column(run.metrics.columns)
        if not column or run.metrics.empty:
            return cls.of_epochs([])
        end = len(run.samples) / RATE
        stops = np.minimum(np.arange(0, end, EPOCH_S) + EPOCH_S, end)
        rows = np.searchsorted(run.metrics["time"], stops + 1e-6) - 1
        age = stops - run.metrics["time"].to_numpy()[rows]  # great if the analysis was cut short
        is_known = (rows >= 0) & (age <= max(EPOCH_S, run.info.setting("step")))
        stages = np.where(is_known, run.metrics[column].to_numpy()[rows], np.nan)
        return cls.of_epochs(np.nan_to_num(stages, nan=-1)).within(0, end)

    def __bool__(self) -> bool:
        return bool((self.stages >= 0).any())

    @cached_property
    def spans(self) -> dict[str, Floats]:
        """The start and stop of each bout, as bouts × 2, for each stage that occurs."""
        bouts = np.column_stack([self.starts, self.stops])
        found = {stage: bouts[self.stages == code] for code, stage in enumerate(STAGES)}
        return {stage: spans for stage, spans in found.items() if len(spans)}

    @property
    def markers(self) -> list[Marker]:
        """One marker per bout, with the standard text of EDF+."""
        bouts = zip(self.starts.tolist(), self.stops.tolist(), self.stages, strict=True)
        return [Marker(start, _ANNOTATIONS[stage], stop - start) for start, stop, stage in bouts]

    def seconds_in(self, stage: str) -> float:
        return float(np.sum((self.stops - self.starts)[self.stages == STAGES.index(stage)]))

    def within(self, start: float, stop: float) -> Self:
        """Return the part between two times, in seconds."""
        return self.of_bouts(
            self.starts.clip(start, stop), self.stops.clip(start, stop), self.stages
        )

    def at(self, times: ArrayLike) -> Ints:
        """Return the stage at each time, or -1."""
        bout = np.searchsorted(self.starts, np.asarray(times), side="right") - 1
        is_inside = np.asarray(times) < np.append(self.stops, -np.inf)[bout]
        return np.where(is_inside, np.append(self.stages, -1)[bout], -1)

    def epochs(self, seconds: float | None = None) -> Ints:
        """Return the stage in the middle of each 30 s epoch from the first sample, or -1.

        The epochs cover ``seconds``, or by default reach to the end of the hypnogram.
        """
        end = self.stops.max(initial=0) if seconds is None else seconds
        starts = np.arange(0, end, EPOCH_S)
        return self.at((starts + np.minimum(starts + EPOCH_S, end)) / 2)


def split_markers(run: Run) -> tuple[Hypnogram, list[Marker]]:
    """Return the stages among a run's own markers, and its other markers."""
    own = run.events[run.events["kind"] == "marker"].fillna({"duration": 0})
    markers = sorted(map(Marker, own["onset"], own["trial_type"], own["duration"]))
    names = {marker.name for marker in markers}
    if not any(is_unmistakable(name) and stage_of(name) != UNSCORED for name in names):
        return Hypnogram.of_epochs([]), markers
    codes, end = implied_codes(names), len(run.samples) / RATE
    chosen = find_stages(markers, codes)
    stages = from_stages(list(compress(markers, chosen)), end, codes)
    return stages.within(0, end), list(compress(markers, ~chosen))


def find_stages(
    markers: Sequence[Marker], codes: Codes | None = None, shortest_s: float = SHORTEST_EPOCH_S
) -> Bools:
    """Tell which of these sorted markers are stages.

    A terse name must last an epoch. Within a stage, ``Artefact`` or a brief ``REM`` is an event.
    """
    chosen, scored_until = np.zeros(len(markers), bool), -np.inf
    for index, (time, name, duration) in enumerate(markers):
        stage, lasts = stage_of(name, codes), duration >= shortest_s
        is_named = is_worded(name) or (not is_code(name) and key_of(name) in (codes or ()))
        is_inside = time < scored_until - 1 and (stage == UNSCORED or not lasts)
        chosen[index] = bool(stage) and (lasts or is_named) and not is_inside
        if chosen[index] and stage != UNSCORED:
            scored_until = time + duration
    return chosen


def regular_step(stages: Sequence[Marker]) -> float | None:
    """Return the epoch length if there is a marker for each epoch, not just for each change."""
    steps = np.diff([marker.time for marker in stages])
    if not len(steps) or (step := round(float(np.median(steps)), 1)) <= 0:
        return None
    is_regular = np.abs(steps - step) <= step / 60
    names = np.array([marker.name for marker in stages])
    repeats = (is_regular & (names[1:] == names[:-1])).any()
    is_usual = is_regular.all() and len(steps) > 1 and abs(step - EPOCH_S) <= 0.5
    return step if is_usual or (repeats and is_regular.mean() > 0.5) else None


def from_stages(
    stages: Sequence[Marker], end: float | None, codes: Codes | None = None
) -> Hypnogram:
    """Join sorted stage markers. One without a duration holds for an epoch, or until the next."""
    if not stages:
        return Hypnogram.of_epochs([])
    starts, durations = np.array([(marker.time, marker.duration) for marker in stages]).T
    following, step = np.append(starts[1:], np.inf), regular_step(stages)
    if step:
        held = np.where(following - starts < 1.5 * step, following, starts + step)
    else:
        held = np.append(starts[1:], starts[-1] + EPOCH_S if end is None else end)
    # Formats that have no instants give a marker one sample, or one second.
    is_instant = (durations < 1) | (durations.max() <= 1 and step != 1)
    stops = np.where(is_instant, held, np.minimum(starts + durations, following))
    names = [stage_of(marker.name, codes) for marker in stages]
    numbers = [STAGES.index(name) if name in STAGES else -1 for name in names]
    return Hypnogram.of_bouts(starts, stops, numbers)


def write_epochs(hypnogram: Hypnogram, seconds: float, path: Path) -> None:
    """Write the stage of each 30 s epoch of a run that lasts ``seconds``."""
    write_whole(path, "".join(f"{_LINES[stage]}\n" for stage in hypnogram.epochs(seconds)))


def write_annotations(
    hypnogram: Hypnogram, markers: Iterable[Marker], start: datetime | None, path: Path
) -> None:
    """Write an EDF+ file without signals, which has one annotation per bout and per marker."""
    annotations = [
        edfio.EdfAnnotation(round(time, 6), round(duration, 6) or None, printable(name))
        for time, name, duration in sorted([*hypnogram.markers, *markers])
    ]
    start = start if start and start.year in _EDF_YEARS else None
    edf = edfio.Edf(
        [],
        recording=edfio.Recording(startdate=start.date() if start else None),
        starttime=start.time().replace(microsecond=0) if start else None,
        annotations=annotations,
    )
    edf.write(path)
