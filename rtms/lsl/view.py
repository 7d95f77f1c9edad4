"""What a monitor shows to whoever watches it in its own process."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

from rtms.base.info import RunInfo
from rtms.base.update import Event, Update

_MOST_UNSEEN = 1000


class View(Protocol):
    def begin(self, info: RunInfo) -> None:
        """A run's outlets are open, and its first samples are awaited."""

    def show(self, status: dict[str, Any], update: Update | None, events: list[Event]) -> None:
        """Called twice a second, on another thread, with the latest output and the new events."""

    def end(self, status: dict[str, Any], summary: dict[str, Any]) -> None:
        """The run is complete."""


class Viewer:
    """Calls a view without waiting for it: a terminal blocks while its text is being selected."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._thread = ThreadPoolExecutor(1, "rtms-view")
        self._showing: Future[None] | None = None
        self._unseen: deque[Event] = deque(maxlen=_MOST_UNSEEN)

    def show(self, status: dict[str, Any], update: Update | None) -> None:
        self._unseen += update.events if update else ()
        if self._showing is None or self._showing.done():
            events = list(self._unseen)
            self._unseen.clear()
            self._showing = self._thread.submit(self._view.show, status, update, events)

    def end(self, status: dict[str, Any], summary: dict[str, Any]) -> None:
        self._thread.shutdown()
        if self._unseen:
            self._view.show(status, None, list(self._unseen))
        self._view.end(status, summary)
        if self._showing:
            self._showing.result()  # a view's error must not end a night, but is not hidden either
