"""Names a run folder's files, finds a free place for one, and opens it, even after a crash."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_type_hints

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from rtms.core.delimited import MISSING, from_cell
from rtms.core.errors import RtmsError
from rtms.core.files import check_writable, read_document
from rtms.core.info import FORMAT, RunInfo
from rtms.core.limits import RATE
from rtms.core.text import encoding_of
from rtms.core.update import SAMPLE, UNLABELLED, Event
from rtms.io.migration import migrate
from rtms.io.recording import spans
from rtms.io.run import Run

if TYPE_CHECKING:
    import pandas as pd

_Mode = Literal["r", "c", "copy"]
_EVENT_TYPES = get_type_hints(Event)

INFO, SUMMARY = "run.json", "summary.json"
SAMPLES, EEG, SOURCE = "samples.npy", "eeg.npy", "source.xdf"
METRICS, EVENTS = "metrics.tsv", "events.tsv"

_MOST_TOUCHED_BYTES, _READ_AHEAD_BYTES = 2**23, 2**16
_UNFLUSHED_S = 5.0

_log = logging.getLogger(__name__)
_HEADER_BYTES = 2**16


class FolderTaken(RtmsError):
    """The place holds a run already, or is a file."""


def open_array(path: Path, mode: _Mode = "r", most: float = math.inf) -> NDArray[Any]:
    """Map the whole rows that the file holds, up to ``most``, whatever count its header has.

    With the mode ``c`` the array can be changed, but never the file. ``copy`` maps nothing.
    """
    try:
        with path.open("rb") as file:
            is_short = npy.read_magic(file) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
            shape, is_fortran, dtype = read_header(file)
            offset, status = file.tell(), path.stat()
        if dtype.hasobject:
            raise ValueError("it holds Python objects")
        count = (status.st_size - offset) // (dtype.itemsize * math.prod(shape[1:]))
        if is_fortran and count != shape[0]:
            raise ValueError("it is not whole")
    except (OSError, ValueError, ZeroDivisionError) as error:
        raise _damaged(path, str(error)) from None
    shape = (count, *shape[1:])
    if mode == "copy" or count == 0:
        return np.fromfile(path, dtype, math.prod(shape), offset=offset).reshape(shape)
    whole = np.memmap(path, dtype, mode, offset, shape, "F" if is_fortran else "C")
    rows = whole[: int(min(count, most))]
    vars(rows)["written_ns"] = status.st_mtime_ns  # views and copies do not inherit it
    return rows


def renewing(array: Any) -> Any:
    """Return a `RenewedMap` for what `open_array` has mapped, if its file is still the same."""
    with suppress(AttributeError, OSError):
        if array.written_ns == (path := Path(array.filename)).stat().st_mtime_ns:
            return RenewedMap(path, len(array))
    return array


class RenewedMap:
    """Stands in for a long stored array, of which it keeps only the last few MB in memory.

    The pages of a mapped file stay resident once they are touched. So this maps the file anew
    every so often, and an old map goes with its last view. A whole field is copied out, and kept.
    """

    def __init__(self, path: Path, length: int) -> None:
        self._path, self._fields, self._touched = path, dict[str, NDArray[Any]](), 0
        self._map = np.asarray(open_array(path, "c"))[:length]
        self.dtype = self._map.dtype

    def __len__(self) -> int:
        return len(self._map)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        if isinstance(key, str):
            if key not in self._fields:
                field = np.empty(len(self), self.dtype[key])
                for first, stop in spans(len(self), self.dtype.itemsize):
                    field[first:stop] = self[first:stop][key]
                self._fields[key] = field
            return self._fields[key]
        if self._touched > _MOST_TOUCHED_BYTES:
            self._map, self._touched = np.asarray(open_array(self._path, "c"))[: len(self)], 0
        rows = self._map[key]
        self._touched += rows.nbytes + _READ_AHEAD_BYTES
        return rows


def read_metrics(path: Path, is_finished: bool = False) -> "pd.DataFrame":
    return _read(path, is_finished, _HEADER_BYTES, dtype=float, na_values=[MISSING])


def _read_events(path: Path, is_finished: bool) -> "pd.DataFrame":
    """A row that the user has added may lack its last cells."""
    numbers = [name for name, kind in _EVENT_TYPES.items() if kind is float]
    missing = {name: [MISSING, ""] for name in numbers}
    events = _read(path, is_finished, -1, dtype=_EVENT_TYPES, na_values=missing)
    if not {"onset", "duration", "trial_type", "kind"} <= set(events):
        raise _damaged(path, "its first line lacks the name of a column")
    for name in events.columns.intersection(["trial_type", "kind", "code", "subject"]):
        events[name] = events[name].fillna("").map(from_cell)
    return events.replace({"kind": {"": "marker"}}).fillna({"duration": 0.0})


def event_table(events: "list[Event] | pd.DataFrame") -> "pd.DataFrame":
    """Put events in order of onset, in a table with the same types however few there are."""
    import pandas as pd

    table = pd.DataFrame(events, columns=list(_EVENT_TYPES)).astype(_EVENT_TYPES)
    return table.sort_values("onset", kind="stable", ignore_index=True)


def _read(path: Path, is_finished: bool, text_bytes: int, **options: Any) -> "pd.DataFrame":
    """Only the first `text_bytes` hold more than numbers, or all do if that is -1."""
    import pandas as pd

    try:  # from the file, because a night's text is several times the size of its numbers
        with path.open("rb") as content:
            encoding = encoding_of(content.read(text_bytes))
        with path.open(encoding=encoding, errors="replace") as file:
            whole = sum(is_finished or line.endswith("\n") for line in file if line.strip())
            file.seek(0)  # a crash may have cut the last line, which is then left out
            options |= {"nrows": whole - 1, "keep_default_na": False, "index_col": False}
            return pd.read_csv(file, sep="\t", **options)
    except (OSError, ValueError) as error:
        raise _damaged(path, str(error)) from None


def _damaged(path: Path, why: str) -> RtmsError:
    return RtmsError(f'Cannot read "{path}" ({why}). Restore it from a copy.')


def check_out(folder: str | Path) -> None:
    """Refuse now a folder that could not take a run later, and leave nothing behind."""
    check_free(folder)
    check_writable(Path(folder))


def check_free(folder: str | Path) -> None:
    """Refuse a place that holds a run, or any part of one."""
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise FolderTaken(f'"{folder}" is a file, and a run needs a folder. Give another --out.')
    names = INFO, SUMMARY, SAMPLES, EEG, SOURCE, METRICS, EVENTS
    if any((folder / name).exists() for name in names):
        raise FolderTaken(
            f'"{folder}" already holds a run, and a run is never overwritten. Give another --out.'
        )


def unused_folder(path: str | Path) -> Path:
    """Return the path, or else the first of ``path-2``, ``path-3``… that does not exist."""
    path = Path(path)
    if not path.exists():
        return path
    path = path.resolve()
    return next(p for n in count(2) if not (p := path.with_name(f"{path.name}-{n}")).exists())


def load_run(folder: Path, in_parts: bool = False, mode: _Mode = "c") -> Run:
    """Open what is stored. The summary is empty if the run crashed or is still going.

    With ``in_parts``, the samples and the EEG are each a `RenewedMap`, which can only be indexed.
    The ``mode`` is that of the samples, which numba wants to be writeable.
    """
    info, stored_format = _read_info(folder)
    is_finished = (folder / SUMMARY).exists()
    samples = np.asarray(open_array(folder / SAMPLES, mode))
    eeg = open_array(folder / EEG) if (folder / EEG).exists() else None
    stored = Run(
        info=info,
        summary=_read_summary(folder) if is_finished else {},
        samples=samples,
        metrics=read_metrics(folder / METRICS, is_finished),
        events=_read_events(folder / EVENTS, is_finished),
        eeg=eeg,
        folder=folder,
    )
    _check_contents(stored, folder)
    as_stored = stored
    if eeg is not None:
        eeg = open_array(folder / EEG, most=len(samples))
        stored = replace(stored, samples=samples[: len(eeg)], eeg=eeg)
    if in_parts:
        parts: Any = RenewedMap(folder / SAMPLES, len(stored.samples))
        stored = replace(stored, samples=parts, eeg=renewing(eeg))
    run = migrate(stored, stored_format)
    _check_lengths(replace(as_stored, events=run.events), folder)  # older events have no code
    return replace(run, events=event_table(run.events))


def _check_contents(run: Run, folder: Path) -> None:
    """Refuse files that do not fit ``run.json``. The kernels would read beyond their arrays."""
    info, kind = run.info, run.samples.dtype
    names = [name for name in SAMPLE.names or () if name != "bridged"]  # which format 1 may lack
    if run.samples.ndim != 1 or any(
        n not in (kind.names or ()) or kind[n] != SAMPLE[n] for n in names
    ):
        raise _damaged(folder / SAMPLES, "it does not have the fields of a run's samples")
    samples = RenewedMap(folder / SAMPLES, len(run.samples))
    for first, stop in spans(len(samples), kind.itemsize):
        labels = samples[first:stop]["label"].copy()
        if labels.min() < UNLABELLED or labels.max() >= len(info.classes):
            raise _damaged(
                folder / SAMPLES, f"it has labels beyond the {len(info.classes)} classes"
            )
    if run.eeg is not None and (run.eeg.shape[1:], run.eeg.dtype.kind) != (
        (len(info.channels),),
        "f",
    ):
        raise _damaged(
            folder / EEG, f"it does not hold the {len(info.channels)} channels of this run"
        )
    if lacking := [name for name in ("time", *info.metrics) if name not in run.metrics]:
        raise _damaged(folder / METRICS, f"it has no column {lacking[0]}")


def _check_lengths(run: Run, folder: Path) -> None:
    """Refuse a finished run of which a file was copied only in part. A crash gets a warning."""
    lengths = {SAMPLES: len(run.samples) / RATE}
    if run.eeg is not None:
        lengths[EEG] = len(run.eeg) / RATE
    last_row = run.metrics["time"].max() if len(run.metrics) else 0.0
    whole = run.summary.get("seconds", max(lengths.values()))
    if not (run.events["code"] == "cut_short").any():  # its last samples were not yet measured
        lengths[METRICS] = min(last_row + 3 * run.info.setting("step"), whole)
    for name, seconds in lengths.items():
        words = f"it holds only {seconds:.6g} of the run's {whole:.6g} s"
        if run.summary and seconds < whole - 1e-6:
            raise _damaged(folder / name, words)
        if seconds < whole - _UNFLUSHED_S:
            _log.warning(
                '"%s" is not whole: %s. Restore it if you have a copy.', folder / name, words
            )


def read_info(folder: Path) -> RunInfo:
    """Read only ``run.json``."""
    return _read_info(folder)[0]


def _read_info(folder: Path) -> tuple[RunInfo, int]:
    path = folder / INFO
    if not path.is_file():
        cause = f"has no {INFO}" if folder.exists() else "does not exist"
        raise RtmsError(
            f'"{folder}" {cause}. Give a run folder, as rtms monitor and rtms analyze --out write.'
        )
    document = read_document(path, "the run.json of a run folder", FORMAT)
    try:
        return RunInfo.from_dict(document), document["format"]
    except (KeyError, TypeError, ValueError) as error:
        raise RtmsError(f'"{path}" is damaged ({error}). Restore it from a copy.') from None


def _read_summary(folder: Path) -> dict[str, Any]:
    summary = read_document(folder / SUMMARY, "a run's summary", FORMAT)
    del summary["format"]
    return {name: math.nan if value is None else value for name, value in summary.items()}
