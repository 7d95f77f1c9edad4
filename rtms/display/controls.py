"""What the keys do, apart from any window."""

import time
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

from rtms.display.playback import Playback
from rtms.display.snapshot import SPANS, Link, Snapshot

if TYPE_CHECKING:
    from rtms.display.notes import Notes

_NOTICE_S = 5.0


class Feed(Protocol):
    """Where snapshots come from."""

    @property
    def name(self) -> str: ...

    @property
    def playback(self) -> Playback | None:
        """The place in a stored run."""

    @property
    def notes(self) -> "Notes | None":
        """The way back to a monitor."""

    def snapshot(self) -> Snapshot: ...

    def close(self) -> None: ...


class Controls:
    """Lays the viewer's zoom and pause over a feed's snapshots."""

    def __init__(self, feed: Feed, span: float) -> None:
        self.span = span
        self._feed = feed
        self._paused = False
        self._held: Snapshot | None = None
        self._notice, self._notice_at = "", 0.0

    def snapshot(self) -> Snapshot:
        shot = self._feed.snapshot()  # also while paused, so that nothing queues up
        if not self._paused or shot.link is not Link.LIVE:
            self._held = None
        elif self._held is None or self._held.info is not shot.info:
            self._held = replace(shot, states=shot.states.copy(), eeg=shot.eeg.copy())
        else:
            urgent = {key: shot.status.get(key) for key in ("alerts", "storage_error")}
            shot = replace(self._held, status={**self._held.status, **urgent})
        for text in self._feed.notes.send() if self._feed.notes else ():
            self.tell(f"Marked: {text}")
        notice = self._notice if time.monotonic() - self._notice_at < _NOTICE_S else ""
        return replace(shot, span=self.span, paused=self._held is not None, notice=notice)

    def toggle_pause(self) -> None:
        """Hold the picture. A fault or an alert still comes through."""
        self._paused = not self._paused

    def zoom(self, steps: int) -> None:
        """Show less time for positive steps, and more for negative ones."""
        nearest = min(range(len(SPANS)), key=lambda index: abs(SPANS[index] - self.span))
        self.span = SPANS[min(max(nearest - steps, 0), len(SPANS) - 1)]

    def tell(self, notice: str) -> None:
        self._notice, self._notice_at = notice, time.monotonic()
