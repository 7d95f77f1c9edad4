"""Reads ``--events``, as text or as EDF+ annotations, onto the run's clock."""

import logging
import re
from datetime import datetime
from pathlib import Path

from rtms.base.errors import RtmsError
from rtms.base.info import RunInfo
from rtms.base.source import Marker
from rtms.base.text import read_text
from rtms.files.edf.annotations import read_annotations
from rtms.files.edf.header import read_header
from rtms.report.scoring_text import DATE, FORMS, parse_events, unix_time

logger = logging.getLogger(__name__)


def read_scoring(path: Path, info: RunInfo, end: float) -> list[Marker]:
    """Return the file's events in seconds of the run, which lasts until ``end``."""
    if not path.is_file():
        raise RtmsError(f'There is no file "{path}". Check the path of --events.')
    is_edf = path.suffix.lower() in (".edf", ".bdf", ".rec")
    markers = _from_edf(path, info, end) if is_edf else _from_text(path, info, end)
    if not markers:
        raise RtmsError(f'"{path}" holds no events. {FORMS}')
    outside = _count_outside(markers, end)
    if outside == len(markers):
        raise RtmsError(
            f'No event of "{path}" lies in the run\'s {end:g} s. '
            "Give onsets in seconds from the first sample."
        )
    if outside:
        logger.warning('%d events of "%s" lie outside the run\'s %g s.', outside, path, end)
    return markers


def _from_edf(path: Path, info: RunInfo, end: float) -> list[Marker]:
    header = read_header(path)
    with path.open("rb") as file:
        markers = read_annotations(file, header)[0]
    shift = _in_run(header.start.timestamp(), info) if header.start else 0.0
    if 1 <= abs(shift) < end:
        logger.info('"%s" starts at %g s of the run, and its events are moved so.', path, shift)
        return _moved(markers, shift)
    return markers


def _from_text(path: Path, info: RunInfo, end: float) -> list[Marker]:
    """MNE's onsets are dates, or count from the start of the recording before it was cropped."""
    text = read_text(path)
    markers = parse_events(path, text)
    stated = re.search(f"^# orig_time : ({DATE})", text, re.MULTILINE)
    shift = _in_run(unix_time(stated[1]) if stated else 0.0, info)
    is_dated = stated or re.search(f"^{DATE},", text, re.MULTILINE)
    moved = _moved(markers, shift)
    return moved if is_dated and _count_outside(moved, end) < len(moved) else markers


def _in_run(moment: float, info: RunInfo) -> float:
    """Return 0 if the clocks do not compare: a live run's is true UTC, a file's of unknown zone."""
    if not info.start_utc or info.source["kind"] != "file":
        return 0.0
    return moment - datetime.fromisoformat(info.start_utc).timestamp()


def _moved(markers: list[Marker], shift: float) -> list[Marker]:
    return [marker._replace(time=round(marker.time + shift, 6)) for marker in markers]


def _count_outside(markers: list[Marker], end: float) -> int:
    return sum(not -marker.duration <= marker.time < end for marker in markers)
