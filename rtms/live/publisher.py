"""One run's output: to the outlets at once, and to everything else twice a second."""

import time
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pylsl import local_clock

from rtms.core.blinding import blinded, shown_of
from rtms.core.files import to_json
from rtms.core.info import is_blinded
from rtms.core.metrics import extra_names
from rtms.core.schedule import START, Programme
from rtms.core.update import Event, Update
from rtms.engine import Engine
from rtms.io.inputs import paths_of
from rtms.io.source_writer import SourceBatch, StreamPart, Turn, stamped_rows
from rtms.io.stream_header import NUMBER_TYPES
from rtms.live.control import Requests
from rtms.live.outlets import WITHHELD, Outlets, without_paths
from rtms.live.source import WAIT_S, Source
from rtms.live.status import Stopwatch, ThinnedHistory, View, ViewThread
from rtms.live.storage import Storage, tell_room

STATUS_FORMAT = 1
_BATCH_S = 0.5
_BATCH_ROWS = 4096
_STATUS_S = 0.9
_HISTORY_S = 2.9


def seconds_sent(engine: Engine, source: Source) -> float:
    """Return the seconds of EEG received, including any that the engine still holds back."""
    if not engine.seconds_in:
        return 0.0
    return max(engine.seconds_in, engine.time_of(source.clock.newest))


class Publisher:
    """Sends each update to the outlets, and collects updates for the folder and the view.

    A batch is passed on straight after a push, while the next chunk is not yet due.
    """

    def __init__(
        self,
        engine: Engine,
        source: Source,
        name: str,
        out: Path | None,
        eeg: bool,
        view: View | None,
        requests: Requests,
        duration: float | None,
    ) -> None:
        self._requests = requests
        requests.attach(engine)
        self._engine, self._source, self._clock = engine, source, source.clock
        self._out, self._stores_eeg = out, eeg
        self._paths = paths_of(engine.settings)
        self._files = [str(path) for path in (*self._paths.values(), out) if path]
        self._stream, self._duration = source.description, duration
        self._turns = [Turn(alerts=engine.status()["alert_rules"])]
        if out:
            sample = stamped_rows(NUMBER_TYPES[self._stream.format], len(self._stream.channels))
            tell_room(out, engine.info, sample.itemsize if eeg else None, engine.end)
        self.outlets = Outlets(name, engine.info, engine.settings)
        self.storage: Storage | None = None
        self._viewer = ViewThread(view) if view else None
        self._history = ThinnedHistory(engine.info.metrics, extra_names(engine.info))
        self._stopwatch, self._is_blinded = Stopwatch(), is_blinded(engine.info)
        self._nothing = engine.process(())
        engine.send_triggers_to(self._push_trigger)
        self.programme = Programme(engine.settings.blocks)
        self._batch: list[Update] = []
        self._notices: list[Event] = []
        self._rows = 0
        self._time, self._stamp = 0.0, float("nan")
        self._last_pushed = ("", False)  # the connection, and whether anyone listened
        self._timed = source.arrival
        self._batch_due = self._status_due = self._history_due = 0.0

    def publish_turn(self, turn: Turn, updates: Iterable[Update]) -> None:
        """Push what a chunk has made final as the engine works it out; then do what is due."""
        if len(turn.stamps) or turn.markers:
            self._turns.append(turn)
        if is_empty := not len(turn.stamps):  # see `EegInlet.pull_or_wake`
            self.outlets.push_samples(self._nothing, 0.0)
        for update in updates:
            self._publish(update)
        if self._source.arrival > self._timed:
            self._timed = self._source.arrival
            self._stopwatch.add(self._clock.newest + self._clock.drift, self._timed, local_clock())
        self._add_notices()
        now, connection = time.monotonic(), self._source.connection
        # After an empty turn a chunk may be about to come, and it must not wait for a batch.
        due = self._batch_due + (WAIT_S if is_empty else 0.0)
        if now >= due or connection != self._last_pushed[0]:
            self._batch_due = now + _BATCH_S
            self._source.tend()
            self._pass_batch_on()
            self._push_status(connection, now)

    def close(self) -> dict[str, Any]:
        """Complete the run folder and say that the run has ended. Returns its summary."""
        self._pass_batch_on()
        timing = {
            "latency_ms": self._latency_ms(),
            "processing_ms": self._stopwatch.processing.quantiles_ms(),
        }
        summary = self._engine.summary() | timing
        if self.storage:
            self.storage.close(summary)
        self._push_status("ended", time.monotonic())
        if self._viewer:
            self._viewer.end(self._status("ended"), shown_of(summary, self._engine.info))
        return summary

    def _publish(self, update: Update) -> None:
        """Push in the order of urgency."""
        drift = self._clock.drift
        self._batch.append(update)
        update = blinded(update) if self._is_blinded else update
        for event in update.events:
            self.programme.follow(event)
            if event.kind not in ("trigger", "marker"):
                self.outlets.push_event(event.trial_type, self._stamp_of(event))
        if len(update.stamps):
            self.outlets.push_samples(update, drift)
        if len(update.metrics):
            times = update.metrics["time"].tolist()
            ends = [self._engine.stamp_of(each) + drift for each in times]
            self.outlets.push_metrics(update.metrics, ends)
        if len(update.stamps):
            self.outlets.push_eeg(update, drift)
        if update.events and (sent := [each for each in update.events if each.kind == "trigger"]):
            self._turns.append(Turn(events=sent))
        self._rows += len(update.stamps)
        if self._rows >= _BATCH_ROWS:
            self._pass_batch_on()

    def _add_notices(self) -> None:
        """Put the events that do not come from the engine beside those that do."""
        notices = self._source.take_notices() + self._requests.serve()
        if self.storage:
            notices += self.storage.take_notices()
        for text, kind, code, subject in notices:
            if (kind, code) == ("operator", "start"):
                self._source.mark(START)
            self.outlets.push_event(text, local_clock())
            onset = seconds_sent(self._engine, self._source)
            self._notices.append(Event(onset, 0.0, text, kind, code=code, subject=subject))
            alerts = self._engine.status()["alert_rules"] if kind == "operator" else None
            self._turns.append(Turn(events=self._notices[-1:], alerts=alerts))

    def _push_trigger(self, event: Event) -> Event:
        stamp = self._stamp_of(event)
        self.outlets.push_event(event.trial_type, stamp)
        lateness_ms = 1000 * (local_clock() - stamp)
        return event._replace(value=lateness_ms) if self._clock.tells_age else event

    def _stamp_of(self, event: Event) -> float:
        if not self._engine.seconds_in:
            return local_clock()
        return self._engine.stamp_of(event.onset) + self._clock.drift

    def _pass_batch_on(self) -> None:
        update = None
        if (self._batch or self._turns) and self._engine.seconds_in:
            update = Update.join([replace(self._nothing, events=self._notices), *self._batch])
            update.events.sort(key=lambda event: event.onset)
            self._batch, self._notices, self._rows = [], [], 0
            source = self._take_source()
            if self._out:
                self.storage = self.storage or self._begin_storing(self._out)
                self.storage.add(update, source if self._stores_eeg else None)
            update = blinded(update) if self._is_blinded else update
            self._history.add(update.metrics, update.events)
            self._requests.warnings.add_events(update.events)
            if len(update.stamps):
                self._time = float(update.samples["time"][-1])
                self._stamp = float(update.stamps[-1]) + self._clock.drift
        status = self._requests.newest_status = self._status(self._source.connection)
        if self._viewer:
            self._viewer.show(status, update)

    def _take_source(self) -> SourceBatch:
        turns, self._turns = self._turns, []
        eeg = StreamPart(self._stream.xml, self._clock.offset)
        engine = {"duration": self._duration, "stamp_rate": self._stream.stamp_rate}
        markers = self._source.take_marker_streams()
        return SourceBatch(local_clock(), eeg, turns, markers, None if self.storage else engine)

    def _begin_storing(self, out: Path) -> Storage:
        start = self._engine.stamp_of(0.0) + self._clock.drift
        utc = datetime.fromtimestamp(time.time() - local_clock() + start, UTC).isoformat()
        offset = time.localtime().tm_gmtoff
        info = replace(self._engine.info, start_lsl=start, start_utc=utc, utc_offset_s=offset)
        return Storage(out, replace(info, paths=self._paths), self._stores_eeg)

    def _push_status(self, connection: str, now: float) -> None:
        is_heard = self.outlets.status.have_consumers()
        is_news = self._last_pushed != (connection, is_heard)
        self._last_pushed = connection, is_heard
        if is_heard and (is_news or now >= self._status_due):
            self._status_due = now + _STATUS_S
            status = self._status(connection) | self._history.recent_events()
            status["folder"] = status["folder"] and WITHHELD  # the private channel tells it
            status["warnings"] = [without_paths(text, self._files) for text in status["warnings"]]
            if is_news or now >= self._history_due:
                self._history_due = now + _HISTORY_S
                status["history"] = self._history.to_dict()
            self.outlets.status.push_sample([to_json(status)])

    def _status(self, connection: str) -> dict[str, Any]:
        return {
            "format": STATUS_FORMAT,
            "connection": connection,
            "time": self._time,
            "stamp": self._stamp,
            "folder": str(self.storage.folder) if self.storage else None,
            "storage_error": self.storage.error if self.storage else None,
            "latency_ms": self._latency_ms(),
            **self._requests.status(),
            **shown_of(self._engine.status(), self._engine.info),
        }

    def _latency_ms(self) -> dict[str, float] | None:
        return self._stopwatch.latency.quantiles_ms() if self._clock.tells_age else None
