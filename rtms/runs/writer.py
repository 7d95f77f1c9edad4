"""Writes a run folder as the run goes."""

from collections.abc import Mapping
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any, TextIO

from rtms.base.documents import write_document
from rtms.base.errors import RtmsError
from rtms.base.info import FORMAT, RunInfo
from rtms.base.update import SAMPLE, Event, Update
from rtms.runs.arrays import GrowingArray
from rtms.runs.tables import event_lines, metric_lines

INFO, SUMMARY = "run.json", "summary.json"
SAMPLES, EEG = "samples.npy", "eeg.npy"
METRICS, EVENTS = "metrics.tsv", "events.tsv"
CUT_SHORT = "the analysis was cut short"


class RunWriter:
    """What has been flushed opens after a crash. A full disk raises `OSError`."""

    def __init__(self, folder: str | Path, info: RunInfo, eeg: bool = True) -> None:
        self.folder = Path(folder)
        check_free(self.folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._samples = GrowingArray(self.folder / SAMPLES, SAMPLE)
        self._eeg = GrowingArray(self.folder / EEG, "<f4", (len(info.channels),)) if eeg else None
        self._metrics = self._table(METRICS, "time", *info.metrics)
        self._events = self._table(EVENTS, *Event._fields)
        self._files = [f for f in (self._eeg, self._samples, self._metrics, self._events) if f]
        self.flush()
        write_document(self.folder / INFO, info.to_dict())

    def append(self, update: Update) -> None:
        if len(update.samples):
            self._samples.append(update.samples)
            if self._eeg:
                self._eeg.append(update.eeg)
        if len(update.metrics):
            self._metrics.write(metric_lines(update.metrics))
        if update.events:
            self._events.write(event_lines(update.events))

    def flush(self) -> None:
        for file in self._files:
            file.flush()

    def close(self, summary: Mapping[str, Any] | None) -> None:
        """Close every file. Without a summary, `read_run` rebuilds one from what is there."""
        with ExitStack() as closing:
            while self._files:
                closing.callback(self._files.pop().close)
        if summary is not None:
            write_document(self.folder / SUMMARY, {"format": FORMAT, **summary})

    def _table(self, name: str, *columns: str) -> TextIO:
        file = (self.folder / name).open("x", encoding="utf-8", newline="\n")
        file.write("\t".join(columns) + "\n")
        return file


def check_free(folder: str | Path) -> None:
    """Refuse a place that holds a run, or any part of one."""
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise RtmsError(f'"{folder}" is a file, and a run needs a folder. Give another --out.')
    if any((folder / name).exists() for name in (INFO, SUMMARY, SAMPLES, EEG, METRICS, EVENTS)):
        raise RtmsError(
            f'"{folder}" already holds a run, and a run is never overwritten. Give another --out.'
        )


def unused_folder(path: str | Path) -> Path:
    """Return the path, or else the first of ``path-2``, ``path-3``… that does not exist."""
    path = Path(path)
    if not path.exists():
        return path
    path = path.resolve()
    return next(p for n in count(2) if not (p := path.with_name(f"{path.name}-{n}")).exists())
