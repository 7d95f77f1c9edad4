"""The monitor: an LSL stream into the engine, and its output to outlets, a folder and a view."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from threading import Event
from typing import Any, NamedTuple

from rtms.core.errors import RtmsError
from rtms.core.settings import Settings
from rtms.core.update import Update
from rtms.engine import Engine, warm_up
from rtms.io.inputs import check_settings
from rtms.io.run_folder import check_out
from rtms.io.source_writer import Turn
from rtms.live.control import Requests
from rtms.live.discovery import Description, Directory
from rtms.live.markers import MarkerListener
from rtms.live.process import keeping_awake, stop_on_signals
from rtms.live.publisher import Publisher, seconds_sent
from rtms.live.source import Source
from rtms.live.status import View
from rtms.live.waiting import NameClaim, wait_for_eeg

_log = logging.getLogger(__name__)
TIMEOUT_S = 10.0
_LINGER_S = 2.0
_LINGER_WHEN_STOPPED_S = 0.3


class FinishedRun(NamedTuple):
    """A finished run. It has no folder if none was asked for, or no sample came."""

    folder: Path | None
    summary: dict[str, Any]


@dataclass
class Monitor:
    """Analyses an EEG stream live. Call `rtms.live.network.configure` first.

    Attributes
    ----------
    name : str
        What the outlets' names start with.
    out : Path, optional
        The run folder; `eeg` says whether it gets ``source.xdf`` and ``eeg.npy``.
    duration : float, optional
        Seconds of EEG after which to end.
    markers : sequence of str
        The marker streams to listen to, if not all.
    timeout : float, optional
        How long to wait for the stream at first: 10 s, or for ever if the settings name one.
    stop : threading.Event
        Set it to end the run, as Ctrl-C does.

    Examples
    --------
    ``Monitor(Settings(), out=Path("baseline"), duration=120, view=TerminalView()).run()``
    """

    settings: Settings
    name: str = "rtms"
    out: Path | None = None
    duration: float | None = None
    view: View | None = None
    markers: Sequence[str] = ()
    eeg: bool = True
    timeout: float | None = None
    stop: Event = field(default_factory=Event)
    _patience: Event = field(default_factory=Event, init=False)

    def run(
        self, directory: Directory | None = None, claim: NameClaim | None = None
    ) -> list[FinishedRun]:
        """Return one run, and one more for each time that the source changed its channels.

        A `directory` that has been searching for a while shortens the start. A `claim` is the
        caller's own hold on the name.
        """
        check_settings(self.settings)
        if self.out:
            check_out(self.out)
        directory, claim = directory or Directory(), claim or NameClaim(self.name)
        claim.check(directory)
        with Requests(self.name, self.stop) as requests, keeping_awake():
            return self._run(directory, claim, requests)

    def _run(self, directory: Directory, claim: NameClaim, requests: Requests) -> list[FinishedRun]:
        source = self._find_source(directory)
        claim.check(directory)
        outcomes: list[FinishedRun] = []
        remaining = self.duration
        try:
            while True:
                engine = self._prepare(source.description, remaining)
                publisher = Publisher(
                    engine, source, self.name, self.out, self.eeg, self.view, requests, remaining
                )
                claim.release()
                outcome = self._follow(engine, source, publisher)
                outcomes += [outcome] if engine.seconds_in or not source.is_changed else []
                remaining = remaining and remaining - engine.seconds_in
                blocks = publisher.programme.rest_after(engine.seconds_in)
                self.settings = self.settings.replace(blocks=blocks)  # the protocol goes on
                is_complete = engine.done or (remaining is not None and remaining <= 0)
                if is_complete or self.stop.is_set() or not source.is_changed:
                    return outcomes or [outcome]
        finally:
            source.close()

    def capture(self) -> tuple[Engine, Iterator[Update]]:
        """Return the stream's engine and what it puts out, with no outlets and no folder."""
        source = self._find_source(Directory())
        engine = self._prepare(source.description, self.duration)
        source.listen()
        source.await_rate()
        if source.is_changed:
            engine = self._prepare(source.description, self.duration)

        def updates() -> Iterator[Update]:
            try:
                source.listen()
                for turn in self._turns(engine, source):
                    yield from engine.updates(turn.samples, turn.stamps, turn.markers)
                    source.tend()
                    source.take_marker_streams()
                    for text, *_ in source.take_notices():
                        _log.warning("%s.", text[0].upper() + text[1:])
                yield engine.finish()
            finally:
                source.close()

        return engine, updates()

    def _find_source(self, directory: Directory) -> Source:
        usual = TIMEOUT_S if self.settings.stream is None else math.inf
        inlet = wait_for_eeg(
            directory, self.settings, usual if self.timeout is None else self.timeout
        )
        markers = MarkerListener(directory, self.markers, f"{self.name}-notes")
        return Source(inlet, directory, markers, self._engine, self.settings.rate)

    def _engine(self, stream: Description, duration: float | None = None) -> Engine:
        kind = "simulated" if stream.simulated else "stream"
        return Engine(
            stream.channels,
            stream.rate,
            self.settings,
            duration=duration,
            name=stream.name,
            kind=kind,
            stamp_rate=stream.stamp_rate,
        )

    def _prepare(self, stream: Description, duration: float | None) -> Engine:
        engine = self._engine(stream, duration)
        for line in engine.info.describe_channels():
            _log.info(line)
        for note in engine.info.notes:
            _log.warning(note)
        warm_up(stream.channels, stream.rate, self.settings)
        return engine

    def _follow(self, engine: Engine, source: Source, publisher: Publisher) -> FinishedRun:
        with stop_on_signals(self.stop, self._patience):
            try:
                if self.view:
                    self.view.begin(engine.info)
                source.listen()
                for turn in self._turns(engine, source):
                    updates = engine.updates(turn.samples, turn.stamps, turn.markers)
                    publisher.publish_turn(turn, updates)
                publisher.publish_turn(Turn(), [engine.finish()])
            finally:
                summary = publisher.close()
        publisher.outlets.close(_LINGER_WHEN_STOPPED_S if self.stop.is_set() else _LINGER_S)
        storage = publisher.storage
        if storage and storage.error:
            raise RtmsError(
                f'The run in "{storage.folder}" is incomplete: {storage.error}. What was stored '
                "before that still opens. Make room, or choose another --out DIR."
            )
        return FinishedRun(storage.folder if storage else None, summary)

    def _turns(self, engine: Engine, source: Source) -> Iterator[Turn]:
        """Yield the engine's input for each chunk, and an empty one whenever a wait ends."""
        slack_s = 1.5 / source.description.rate
        self._patience.set()
        while not (self.stop.is_set() or engine.done or source.is_changed):
            turn = source.read() or Turn()
            is_silent = source.connection != "live" and not len(turn.stamps)
            if is_silent and seconds_sent(engine, source) > engine.end - slack_s:
                source.take_notices()  # it has given all that was asked, so its silence is no fault
                break
            yield turn._replace(markers=markers) if (markers := source.take_markers()) else turn
        if self.stop.is_set():
            yield from takewhile(lambda _: not engine.done, source.backlog(self._patience))
        self._patience.clear()
        yield source.drain()
