"""Recording a baseline, and analysing it anew with maps that were fitted to it."""

import logging
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtms.base.errors import RtmsError
from rtms.base.source import Channel
from rtms.base.update import Update
from rtms.engine import Engine
from rtms.lsl.description import Description
from rtms.lsl.discovery import Directory
from rtms.lsl.monitor import Monitor
from rtms.runs import writer
from rtms.runs.reader import read_run
from rtms.runs.run import Run
from rtms.settings import Settings

MAPS, PICTURE = "maps.json", "maps.png"
_DEPEND_ON_THE_MAPS = (writer.SAMPLES, writer.METRICS, writer.SUMMARY, writer.INFO)

_log = logging.getLogger(__name__)


class TapedEngine(Engine):
    """Keeps its input: ``eeg.npy`` no longer holds all that the artefact tests look at."""

    def __init__(
        self, channels: Sequence[str | Channel], rate: float, settings: Settings, **options: Any
    ) -> None:
        super().__init__(channels, rate, settings, **options)
        self._source, self._options = (channels, rate), options
        self._tape: list[tuple[Any, Any, list[Any]]] = []

    def updates(
        self, chunk: ArrayLike, timestamps: ArrayLike | None = None, markers: Iterable[Any] = ()
    ) -> Iterator[Update]:
        markers = list(markers)
        stamps = None if timestamps is None else np.array(timestamps)
        if np.size(chunk) or markers:
            self._tape.append((np.array(chunk), stamps, markers))
        return super().updates(chunk, timestamps, markers)

    def again(self, settings: Settings) -> tuple[Engine, list[Update]]:
        """Return an engine with these settings, and what it makes of the same input."""
        engine = Engine(*self._source, settings, **self._options)
        updates = [update for given in self._tape for update in engine.updates(*given)]
        return engine, [*updates, engine.finish()]


@dataclass
class Calibration(Monitor):
    """A monitor whose run is a baseline. With ``counts`` of classes, `fit` may follow `record`."""

    counts: Sequence[int] = ()
    _taped: list[TapedEngine] = field(default_factory=list, init=False)

    def record(self, directory: Directory | None = None) -> Run:
        """Return the last run, which has the channels that the source has now."""
        folder = self.run(directory)[-1].folder
        if folder is None:
            raise RtmsError("No EEG came, so there is no baseline. Check the amplifier.")
        return read_run(folder)

    def fit(self, run: Run) -> Run:
        """Fit maps to the run that was recorded, and make it a run with those maps."""
        return refit(run, self._taped[-1], self.counts)

    def _prepare(self, stream: Description, duration: float | None) -> Engine:
        engine = super()._prepare(stream, duration)
        if not self.counts:
            return engine
        source = {name: engine.info.source[name] for name in ("name", "kind")}
        taped = TapedEngine(
            stream.channels, stream.rate, self.settings, duration=duration, **source
        )
        self._taped = [taped]
        return taped


def refit(run: Run, taped: TapedEngine, counts: Sequence[int]) -> Run:
    """The recorded run is touched only once its replacement is whole."""
    assert run.folder
    maps = _fit_maps(run, run.folder, counts)
    engine, updates = taped.again(taped.settings.replace(templates=maps))
    info = replace(engine.info, start_utc=run.info.start_utc, start_lsl=run.info.start_lsl)
    timing = {name: value for name, value in run.summary.items() if name not in run.info.metrics}
    # Not a temporary folder: on Windows, files moved out of one stay closed to other users.
    draft = writer.unused_folder(run.folder / "refit.part")
    try:
        store = writer.RunWriter(draft, info, eeg=False)
        for update in updates:
            store.append(update)
        store.close(timing | engine.summary())
        for name in _DEPEND_ON_THE_MAPS:
            (draft / name).replace(run.folder / name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return read_run(run.folder)


def _fit_maps(run: Run, folder: Path, counts: Sequence[int]) -> Path:
    from rtms.fitting import peaks_of
    from rtms.maps.findings import draw_solutions, warnings_about
    from rtms.maps.options import RESTARTS
    from rtms.maps.solutions import choose, solve

    solutions = solve([peaks_of(run, Settings())], counts, None, RESTARTS, 0)
    chosen = choose(solutions)
    for warning in warnings_about(chosen):
        _log.warning(warning)
    chosen.documented().save(folder / MAPS)
    draw_solutions(solutions, chosen).savefig(folder / PICTURE, dpi=120)
    return folder / MAPS
