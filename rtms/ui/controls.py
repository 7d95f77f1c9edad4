"""What the viewer has chosen: the layout, the zoom, and the moment that is shown."""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, TypeAlias

from rtms.core.clock import wall_clock
from rtms.ui.alerts import NO_DATA, Alarm
from rtms.ui.layouts import FIRST_SPANS, layouts_of
from rtms.ui.snapshot import EPOCH_S, SPANS, Link, Snapshot, epoch_end

if TYPE_CHECKING:  # a stored run needs no LSL, and a monitor's display no reader of runs
    from rtms.ui.live_feed import LiveFeed
    from rtms.ui.stored_feed import StoredFeed

Feed: TypeAlias = "LiveFeed | StoredFeed"
"""Where snapshots come from. Only the first has ``notes``, and only the second ``playback``."""

_NOTICE_S = 5.0
_NEVER_HELD = ("alerts", "alert_rules", "storage_error", "warnings", "block")
_GAINS = (0.25, 0.5, 1.0, 2.0, 4.0)
_KEPT_EPOCHS = 40


class Controls:
    """Applies the viewer's choices to a feed's snapshots."""

    def __init__(self, feed: Feed, span: float | None = None, layout: str | None = None) -> None:
        self.alarm = Alarm()
        self._feed, self._layout, self._given_span = feed, layout, span
        self._spans: dict[str, float] = {}
        self._gain, self._trend_page = 1.0, 0
        self._shot = Snapshot(feed.name, Link.SEARCHING)
        self._paused = False
        self._held: Snapshot | None = None
        self._epochs: deque[Snapshot] = deque(maxlen=_KEPT_EPOCHS)
        self._notice, self._notice_at = "", 0.0

    def snapshot(self) -> Snapshot:
        shot = self._take()  # also while paused, so that nothing queues up
        has_begun = shot.status.get("time")
        self.alarm.follow(shot.status, NO_DATA if shot.link.is_fault and has_begun else "")
        if not self._paused or shot.link is not Link.LIVE:
            self._held = None
        elif self._held is None or self._held.info is not shot.info:
            self._held = replace(shot, states=shot.states.copy(), eeg=shot.eeg.copy())
        else:
            urgent = {key: shot.status[key] for key in _NEVER_HELD if key in shot.status}
            shot = replace(self._held, status={**self._held.status, **urgent})
        sent = self._feed.notes.send() if self._feed.notes else []
        for text in sent:
            self.tell(f"Marked: {text}")
        notice = self._notice if time.monotonic() - self._notice_at < _NOTICE_S else ""
        return replace(
            shot,
            span=self._span,
            gain=self._gain,
            paused=self._held is not None,
            notice=notice,
            trend_page=self._trend_page,
            unacknowledged=self.alarm.unacknowledged,
            time_of_day=_time_of_day(shot),
        )

    def turn_layout(self) -> None:
        if self._shot.info:
            layouts = layouts_of(self._shot.info)
            self._layout = layouts[(layouts.index(self._shot.layout) + 1) % len(layouts)]
            self._trend_page, self._held, self._paused = 0, None, False

    def turn_trends(self) -> None:
        self._trend_page += 1

    def toggle_pause(self) -> None:
        """Hold the picture. A fault or an alert still comes through."""
        self._paused = not self._paused

    def zoom(self, steps: int) -> None:
        """Show less time for positive steps, and more for negative ones."""
        self._spans[self._shot.layout] = _stepped(SPANS, self._span, -steps)

    def magnify(self, steps: int) -> None:
        self._gain = _stepped(_GAINS, self._gain, steps)

    def jump(self, place: float) -> None:
        """Go to a time in a stored run. A whole sleep page goes to the epoch that holds it."""
        if self._feed.playback:
            is_page = self._shot.layout == "sleep" and self._span == EPOCH_S
            end = epoch_end(max(place, 1), self._shot.first_epoch)
            self._feed.playback.seek(end if is_page else place)

    def step(self, direction: int, by_epoch: bool = False) -> None:
        """Go back for -1 and forward for 1. Live, only the sleep page has a past."""
        is_page = self._shot.layout == "sleep"
        if playback := self._feed.playback:
            if is_page and self._span == EPOCH_S:
                self.jump(playback.now + (1 if direction > 0 else -EPOCH_S))
            else:
                playback.move(direction * (EPOCH_S if by_epoch else self._span / 2))
        elif is_page:
            now = (self._held or self._shot).time
            found = [each for each in self._epochs if direction * (each.time - now) > 0]
            if found or direction > 0:
                self._held = found[0 if direction > 0 else -1] if found else None
                self._paused = bool(found)

    def tell(self, notice: str) -> None:
        self._notice, self._notice_at = notice, time.monotonic()

    @property
    def _span(self) -> float:
        layout = self._shot.layout
        return self._spans.get(layout, FIRST_SPANS[layout])

    def _take(self) -> Snapshot:
        """Read the feed for the present layout, and keep each live epoch's page as it ends."""
        before, shot = self._shot, self._feed.snapshot()
        if shot.info:
            layouts = layouts_of(shot.info)
            shot = replace(shot, layout=self._layout if self._layout in layouts else layouts[0])
            if self._given_span:
                self._spans[shot.layout], self._given_span = self._given_span, None
        if shot.info is not before.info:
            self._epochs.clear()
        if shot.layout == "sleep":
            shot = replace(shot, page=self._feed.page(shot))
            has_ended = shot.time // EPOCH_S > before.time // EPOCH_S and before.page.end > 0
            if has_ended and shot.link is Link.LIVE:
                self._epochs.append(replace(shot, states=shot.states[:0], eeg=shot.eeg[:0]))
        self._shot = shot
        return shot


def _stepped(choices: Sequence[float], value: float, steps: int) -> float:
    nearest = min(range(len(choices)), key=lambda index: abs(choices[index] - value))
    return choices[min(max(nearest + steps, 0), len(choices) - 1)]


def _time_of_day(shot: Snapshot) -> str:
    """Return the present, or when a stored sample was recorded, by the clock of the report."""
    if shot.link is not Link.STORED:
        return f"{datetime.now():%H:%M:%S}"
    start = wall_clock(shot.info) if shot.info else None
    return f"{start + timedelta(seconds=shot.time):%H:%M:%S}" if start else ""
