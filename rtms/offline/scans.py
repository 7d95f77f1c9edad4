"""The scans of a stored run, and the onsets of their volumes."""

import logging
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.errors import RtmsError
from rtms.core.limits import RATE
from rtms.core.text import some_of
from rtms.core.update import Event, Reason
from rtms.io.run import Run
from rtms.pipeline.clean.scanner.volumes import MOST_DUMMIES, VolumeClock

logger = logging.getLogger(__name__)

ASSUMED = "assumed: one TR after another from the run's first sample"

_CLOCK_STEP_S = 0.2
_SAME_TR = 0.005
_MOST_UNEVEN = 0.25


class Volumes(NamedTuple):
    """One scan. Onsets are seconds of EEG, and the first ``dummies`` of them get no row."""

    onsets: Floats
    tr: float
    dummies: int = 0

    @property
    def span(self) -> tuple[float, float]:
        return self.onsets[self.dummies], self.onsets[-1] + self.tr

    @property
    def spans(self) -> Floats:
        """The start and stop of each volume, with the dummies."""
        return np.column_stack([self.onsets, self.onsets + self.tr])

    def cut(self, dummies: int, count: int | None, next_scan: float = math.inf) -> "Volumes":
        """Drop more volumes at the start, and end after ``count``, going on past the last known."""
        dummies += self.dummies
        stop = len(self.onsets) if count is None else dummies + count
        if stop <= dummies:
            raise RtmsError(
                f"The scan at {self.onsets[0]:g} s has only {len(self.onsets) - self.dummies} "
                "volumes. Give fewer --dummies, or choose another --scan."
            )
        further = self.onsets[-1] + self.tr * np.arange(1, stop - len(self.onsets) + 1)
        if len(further) and further[-1] + self.tr / 2 > next_scan:
            raise RtmsError(
                f"The scan at {self.onsets[0]:g} s has {len(self.onsets) - dummies} volumes, and "
                f"{count} would reach into the next. Give fewer --volumes, or another --scan. If "
                "the two are one scan, give its --start."
            )
        if len(further):
            logger.warning("Volumes after the last known one are taken to follow it by the TR.")
        return Volumes(np.append(self.onsets[:stop], further), self.tr, dummies)


def find_scans(
    run: Run,
    tr: float | None = None,
    start: float | None = None,
    marker: str | None = None,
    may_assume: bool = True,
) -> tuple[list[Volumes], str]:
    """Return the run's scans, and words for where their timing comes from.

    A given ``start`` wins, then a named ``marker``, the volumes that the run itself counted, and
    the usual volume markers. Failing all, one scan may be assumed from the run's first sample.
    """
    tr = tr or run.info.settings.get("tr")
    if start is not None:
        return [_regular_scan(run, tr, start)], f"one TR after another from {start:g} s, as given"
    events = [Event(*row) for row in run.events[list(Event._fields)].itertuples(index=False)]
    if marker is None and (scans := _group_into_scans(events)):
        return _warn_of_timing(scans, tr), "the volumes that the run counted"
    if scans := _group_into_scans(
        _count_volumes(run, events, tr, marker or run.info.settings.get("volume_marker"))
    ):
        return _warn_of_timing(scans, tr), "the run's volume markers"
    names = some_of(sorted({event.trial_type for event in events if event.kind == "marker"}))
    if marker is not None:
        raise RtmsError(
            f'The run has no series of markers "{marker}". '
            f"Choose from those that it has: {names or 'none'}."
        )
    if not may_assume:
        raise RtmsError(
            "The run has no volume markers and no detected scan, so the scan's start is unknown. "
            f"Give {'' if tr else '--tr SECONDS and '}--start SECONDS, which is 0 if the scan "
            "began with the run's first sample."
            + (f" Or give --volume-marker one of its markers: {names}." if names else "")
        )
    scan = _regular_scan(run, tr, 0.0)
    logger.warning(
        "The run has no volume markers, so the scan is assumed to start with its first sample. "
        "If it did not, analyse the recording again with --volume-marker NAME."
    )
    return [scan], ASSUMED


def _regular_scan(run: Run, tr: float | None, start: float) -> Volumes:
    if tr is None:
        raise RtmsError(
            "The run knows neither its volumes nor their period. Give --tr SECONDS, or analyse "
            "the recording again with it."
        )
    seconds = len(run.samples) / RATE
    count = math.floor((seconds - start + 0.5 / RATE) / tr)
    if count < 1:
        raise RtmsError(
            f"No volume of {tr:g} s fits between {start:g} s and the run's end at {seconds:g} s. "
            "Check --tr and --start."
        )
    return Volumes(start + tr * np.arange(count), tr)


def _count_volumes(
    run: Run, events: Sequence[Event], tr: float | None, name: str | None
) -> list[Event]:
    """Number the markers as a monitor would have, missed and doubled ones included."""
    clock = VolumeClock(tr, marker=name)
    for event in events:
        if event.kind == "marker":
            clock.add(event.onset, event.trial_type)
    for row in range(0, len(run.samples), round(_CLOCK_STEP_S * RATE)):
        clock.advance(row / RATE, is_gap=bool(run.samples["reason"][row] & Reason.MISSING.value))
    clock.finish(len(run.samples) / RATE)
    return clock.events


def _group_into_scans(events: Sequence[Event]) -> list[Volumes]:
    volumes = [event for event in events if event.kind == "volume"]
    firsts = [index for index, volume in enumerate(volumes) if volume.value == 1]
    scans: list[Volumes] = []
    for first, stop in pairwise([*firsts, len(volumes)]):
        onsets = np.array([volume.onset for volume in volumes[first:stop]])
        scan = Volumes(onsets, float(np.median([each.duration for each in volumes[first:stop]])))
        if scans and _are_dummies(scans[-1], scan):
            dummies = scans.pop().onsets
            scan = Volumes(np.append(dummies, onsets), scan.tr, len(dummies))
            logger.info(
                f"Scan {len(scans) + 1}: {len(dummies)} volumes before its first marker are taken "
                "as dummies."
            )
        scans.append(scan)
    return scans


def _are_dummies(before: Volumes, scan: Volumes) -> bool:
    """Tell the unmarked volumes that lead straight into a marked scan."""
    leads_in = abs(scan.onsets[0] - before.onsets[-1] - scan.tr) < 0.1 * scan.tr
    return bool(leads_in) and len(before.onsets) <= MOST_DUMMIES


def _warn_of_timing(scans: list[Volumes], tr: float | None) -> list[Volumes]:
    for number, scan in enumerate(scans, 1):
        if (np.abs(np.diff(scan.onsets) - scan.tr) > _MOST_UNEVEN * scan.tr).any():
            logger.warning(
                f"The volumes of scan {number} are unevenly spaced, so the rows may not match the "
                "images. Check --volume-marker, or give --start SECONDS."
            )
        if tr and abs(scan.tr - tr) > _SAME_TR * tr:
            logger.warning(
                f"The volumes of scan {number} are {scan.tr:.4g} s apart, not {tr:g} s as --tr "
                "says. The rows follow the volumes."
            )
    return scans
