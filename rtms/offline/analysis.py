"""The engine on a recording, or on a live run's stored source with all that the monitor gave it."""

import logging
import math
import os
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rtms.core.errors import RtmsError
from rtms.core.info import RunInfo
from rtms.core.limits import RATE
from rtms.core.progress import progress, set_share
from rtms.core.settings import Settings, as_settings
from rtms.core.threads import ahead
from rtms.core.update import SAMPLE, Event, Update
from rtms.engine import Engine
from rtms.io.formats import open_recording, source_path
from rtms.io.inputs import paths_of
from rtms.io.recording import Recording
from rtms.io.run import Run
from rtms.io.run_folder import EEG, check_out, event_table, open_array
from rtms.io.run_source import is_run, settings_again, with_training_of
from rtms.io.run_writer import write_summary
from rtms.io.scoring.remembered import pass_on_scoring
from rtms.io.source_reader import StoredSource
from rtms.offline.stored_runs import read_run

if TYPE_CHECKING:
    import mne

logger = logging.getLogger(__name__)

_OF_THE_RULES = ("added", "removed")


def analyze(
    source: "str | Path | mne.io.BaseRaw | mne.BaseEpochs",
    settings: Settings | str | None = None,
    *,
    out: str | Path | None = None,
    eeg: bool = True,
    progress: Callable[[float], None] | None = None,
) -> Run:
    """Analyse a recording with the engine that a monitor runs live.

    Parameters
    ----------
    source : path, mne.io.Raw or mne.Epochs
        A file is read bit by bit, so a night need not fit in memory. Epochs are laid end to end,
        and nothing is counted across their edges. A run folder is analysed again from its source.
    settings : Settings or str, optional
        The settings, or the name of a preset. By default the ``rest`` preset. For a run folder,
        what they name replaces the run's own settings, and the others stay.
    out : path, optional
        Store the run in this folder. An existing run is never overwritten.
    eeg : bool
        Whether the folder gets ``eeg.npy``.
    progress : callable, optional
        Is told the share that is done, from 0 to 1.

    Returns
    -------
    Run
        With ``summary``, ``metrics``, ``samples``, ``events`` and ``info``.

    Examples
    --------
    >>> from rtms.io.simulation.sleeper import simulate_raw
    >>> run = analyze(simulate_raw(10, channels=19)[0], "classic")
    >>> run.summary["seconds"], run.info.classes
    (10.0, ['A', 'B', 'C', 'D'])
    """
    import pandas as pd

    samples, count, rows, events = np.empty(0, np.uint8), 0, bytearray(), list[Event]()

    def keep(update: Update, seconds: float) -> None:
        nonlocal samples, count
        new = update.samples.view(np.uint8)
        if not count:  # memory that is taken in one piece fills several times as fast
            samples = np.empty(round(seconds * RATE) * SAMPLE.itemsize, np.uint8)
        if (count := count + len(new)) > len(samples):  # gaps come on top
            samples.resize(count, refcheck=False)
        samples[count - len(new) : count] = new
        rows.extend(update.metrics.tobytes())
        events.extend(update.events)

    chosen = settings_again(source, as_settings(settings).named)
    info, summary = summarise(source, chosen, out, eeg, progress, keep)
    columns = ["time", *info.metrics]
    return Run(
        info=info,
        summary=summary,
        samples=samples[:count].view(SAMPLE),
        metrics=pd.DataFrame(np.frombuffer(rows).reshape(-1, len(columns)), columns=columns),
        events=event_table(events),
        eeg=open_array(Path(out) / EEG) if out is not None and eeg else None,
        folder=None if out is None else Path(out),
    )


@progress("Analysing")
def summarise(
    source: "str | Path | mne.io.BaseRaw | mne.BaseEpochs",
    settings: Settings,
    out: str | Path | None,
    eeg: bool,
    on_share: Callable[[float], None] | None = None,
    keep: Callable[[Update, float], None] | None = None,
) -> tuple[RunInfo, dict[str, Any]]:
    """Do as `analyze`, in memory that does not grow with the recording."""
    if out is not None:
        check_out(out)
    recording, engine, updates = begin_analysis(source, settings, out, eeg)
    done_s, whole_s = 0.0, recording.length / recording.rate
    try:
        with closing(updates):
            for update in updates:
                if keep:
                    keep(update, whole_s)
                if len(update.metrics):  # the samples come minutes ahead of their rows
                    done_s = float(update.metrics["time"][-1])
                if on_share and (len(update.metrics) or not len(update.samples)):
                    on_share(_share_done(recording, engine))
    except (KeyboardInterrupt, RtmsError):
        if out is not None:
            _close_early(engine, Path(out), done_s, whole_s)
        raise
    if out is not None and is_run(source):
        pass_on_scoring(Path(str(source)).expanduser(), Path(out))
    return engine.info, engine.summary()


def begin_analysis(
    source: "str | Path | mne.io.BaseRaw | mne.BaseEpochs",
    settings: Settings,
    out: str | Path | None = None,
    eeg: bool = True,
) -> tuple[Recording, Engine, Generator[Update, None, None]]:
    """Open any source, and return it with its engine and the updates that are to come."""
    path = source_path(source) if isinstance(source, str | os.PathLike) else None
    if path and is_run(path):
        stored = StoredSource(path)
        recording, engine = stored.recording(), engine_again(stored, settings, out, eeg)
        _announce(engine.info)
        updates = _followed(play_again(stored, engine), recording, engine)
    else:
        recording = open_recording(path or source, settings)
        engine = engine_for(recording, settings, out, eeg)
        updates = run_engine(recording, engine)
    engine.info = with_training_of(source, engine.info)
    engine.info.paths.update(paths_of(settings))
    if path:
        engine.info.paths["recording"] = str(path.absolute())
    return recording, engine, updates


def _close_early(engine: Engine, folder: Path, done_s: float, whole_s: float) -> None:
    """Say in the run that it is only a part. The engine may be in mid-step, so it is not asked."""
    words = f"the analysis was cut short after about {done_s:.0f} of {whole_s:.0f} s"
    engine.abandon(Event(done_s, 0.0, words, "warning", code="cut_short"))
    write_summary(folder, read_run(folder).summary)
    logger.warning('In "%s", %s. For all of it, remove that or give another --out.', folder, words)


def engine_for(
    recording: Recording, settings: Settings, out: str | Path | None = None, eeg: bool = True
) -> Engine:
    """Build the engine, and say once which channels it uses."""
    if not recording.length:
        raise RtmsError(f'"{recording.name}" holds no samples. Check that it was saved whole.')
    name, in_pieces = recording.name, recording.is_cut_up
    engine = Engine(
        recording.channels,
        recording.rate,
        settings,
        out=out,
        eeg=eeg,
        name=name,
        kind="file",
        in_pieces=in_pieces,
        stamp_rate=recording.stamp_rate,
    )
    facts = {"in_pieces": in_pieces, "participant": recording.participant}
    source = engine.info.source | {key: fact for key, fact in facts.items() if fact}
    notes = [*recording.notes, *engine.info.notes]
    engine.info = replace(engine.info, source=source, start_utc=recording.start_utc, notes=notes)
    if in_pieces:
        logger.info("The recording is in epochs or short pieces, and each is analysed by itself.")
    _announce(engine.info)
    return engine


def _announce(info: RunInfo) -> None:
    for line in info.describe_channels():
        logger.info(line)
    for note in info.notes:
        logger.warning(note)


def run_engine(recording: Recording, engine: Engine) -> Generator[Update, None, None]:
    """Play the whole recording through the engine, while a thread reads the next pieces."""
    with closing(ahead(recording.pieces())) as pieces:
        yield from _followed(engine.play(pieces, recording.markers), recording, engine)


def _share_done(recording: Recording, engine: Engine) -> float:
    return min(engine.seconds_in * recording.rate / recording.length, 1)


def _followed(
    updates: Generator[Update, None, None], recording: Recording, engine: Engine
) -> Generator[Update, None, None]:
    """Log the warnings among the updates, and show how far they have come."""
    with closing(updates):
        for update in updates:
            set_share(_share_done(recording, engine))
            for event in update.events:
                if event.kind == "warning":
                    logger.warning(event.trial_type)
            yield update


def engine_again(
    source: StoredSource, settings: Settings, out: str | Path | None, eeg: bool
) -> Engine:
    """Build the engine as the monitor did, but let it wait for slow metrics."""
    live = source.info
    rate = settings.rate or live.source["rate"]
    engine = Engine(
        source.header.channels,
        rate,
        settings,
        out=out,
        eeg=eeg,
        duration=source.duration,
        kind="file",
        stamp_rate=source.stamp_rate,
    )
    engine.info = replace(
        engine.info,
        source=live.source | {"rate": rate},
        start_utc=live.start_utc,
        start_lsl=live.start_lsl,
        utc_offset_s=live.utc_offset_s,
    )
    return engine


def play_again(source: StoredSource, engine: Engine) -> Generator[Update, None, None]:
    """Give each marker and each change of the alerts at the sample at which it came live.

    An engine without triggers of its own gets those that were sent.
    """
    lateness = {(event.onset, event.trial_type): event.value for event in source.events}
    engine.send_triggers_to(
        lambda event: event._replace(value=lateness.get((event.onset, event.trial_type), math.nan))
    )
    has_live_alerts = list(engine.settings.alert) == source.info.settings["alert"]
    with closing(ahead(source.turns())) as turns:
        for turn in turns:
            if len(turn.stamps) or turn.markers:
                yield from engine.updates(turn.samples, turn.stamps, turn.markers)
            if turn.alerts is not None and has_live_alerts:
                try:
                    engine.change_alerts(turn.alerts)
                except RtmsError as error:
                    logger.warning("The live run's alerts are not all watched. %s", error)
            if events := [
                event
                for event in turn.events
                if not (event.kind == "trigger" and engine.settings.trigger)
                and (has_live_alerts or event.code not in _OF_THE_RULES)
            ]:
                yield engine.add_events(events)
    yield engine.finish()
