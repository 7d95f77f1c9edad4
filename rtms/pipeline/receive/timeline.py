"""Lays samples and markers on an unbroken grid of time, with rows of NaN where some were lost."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.errors import RtmsError
from rtms.core.jit import kernel
from rtms.core.limits import MAX_GAP_S, RATE
from rtms.core.source import Marker, clock_jump, marks_jump
from rtms.core.update import Event
from rtms.pipeline.receive.stamps import KEPT_ROWS, LEVEL_S, StampFollower
from rtms.pipeline.step import EventQueue, Marks, RawRows

_MOST_DRIFT = 0.003  # the amplifiers that we have recordings of stay within half of this
_NOTABLE_S = 0.1
_OUTSIDE_S = 5.0  # a marker may well come a moment before the first sample or after the last

_Waiting = tuple[float, str, float]  # a plain tuple costs the garbage collector nothing


class Shortfall:
    """Sums the losses that the stamps are too rough to place, from the creep of their envelope.

    A stretch counts once it has crept clearly further than drift could take it, and stays there.
    """

    def __init__(self) -> None:
        self.levels = 0
        self._last = self._beyond_drift = 0.0
        self._earlier = self._stretch = 0.0
        self._counts = False

    @property
    def share(self) -> float:
        """The missing time for each second that has come."""
        missing = self._earlier + self._stretch * self._counts
        return missing / ((self.levels - 1) * LEVEL_S) if missing > 0 else 0.0

    def add(self, level: float) -> None:
        rise, self._last = level - self._last if self.levels else 0.0, level
        self.levels += 1
        before = self._beyond_drift
        self._beyond_drift = max(before + rise - _MOST_DRIFT * LEVEL_S, 0.0)
        self._counts |= min(before, self._beyond_drift) > _NOTABLE_S
        self._stretch += rise
        if not self._beyond_drift:
            self._earlier += max(self._stretch, 0.0) * self._counts
            self._stretch, self._counts = 0.0, False

    @property
    def percent(self) -> str:
        return f"{100 * self.share / (1 + self.share):.2g} %"


class Timeline:
    """Gives out the source's rows in order, and each marker with the row that it marks.

    Markers are timed by the stamps around them, so an amplifier that drifts does not move them.

    Parameters
    ----------
    gap_part : int
        The most rows of a gap that are given out at once.
    quiet_loss : int
        A loss of up to so many samples gets no event, because it will be bridged.
    stamp_rate : float, optional
        Samples in a second of the stamps' clock, if that is not the ``rate``.
    """

    def __init__(
        self,
        rate: float,
        gap_part: int,
        events: EventQueue,
        quiet_loss: int = 0,
        stamp_rate: float | None = None,
    ) -> None:
        self._rate, self._stamp_rate = float(rate), float(stamp_rate or rate)
        self._gap_part, self._quiet_loss = gap_part, quiet_loss
        self._follower = StampFollower(self._rate, self._stamp_rate)
        self._shortfall = Shortfall()
        self._held: tuple[Floats, Floats] | None = None
        self._missing = 0
        self._markers: list[_Waiting] = []
        self._late: list[_Waiting] = []
        self._clocks: list[list[tuple[float, float]]] = [[]]
        """For each clock that the stamps have had, a stamp and its time every few seconds."""
        self._clock_row = self._next_note = 0
        self._early: list[float] = []
        self._events = events

    @property
    def seconds(self) -> float:
        """The time laid out so far, gaps included."""
        return self._follower.count / self._rate

    @property
    def effective_rate(self) -> float:
        """Samples a second by the stamps' clock; NaN until there is enough to tell."""
        if len(self._clocks[-1]) < 4:
            return math.nan
        (first, since), (last, until) = self._clocks[-1][1], self._clocks[-1][-1]
        return self._rate * (until - since) / (last - first) if last > first else math.nan

    def status(self) -> dict[str, Any]:
        status: dict[str, Any] = {"effective_rate": self.effective_rate}
        if self._shortfall.share:
            text = f"{self._shortfall.percent} of samples missing"
            status["indicator:missing"] = {"text": text, "level": "warning"}
        return status

    def summary(self) -> dict[str, Any]:
        seconds = round(self._shortfall.share * self.seconds, 3)
        return {"unplaced_loss_s": seconds} if seconds else {}

    def add_markers(self, markers: Iterable[tuple[float, str] | tuple[float, str, float]]) -> None:
        """Keep markers, which are timed on the stamps' clock, until the EEG reaches them."""
        if new := sorted(map(_checked, markers)):
            late = bisect_left(new, (self.stamp_of(self.seconds),)) if self._follower.count else 0
            self._late += new[:late]
            self._markers = sorted(self._markers + new[late:])

    def lay_out(self, values: Floats, stamps: Floats | None) -> Iterator[RawRows]:
        """Give the next rows, in parts that end at a loss. Rows whose place is in doubt wait."""
        if stamps is None:
            stamps = self._follower.expected(np.arange(len(values), dtype=float))
        if self._held:
            values, stamps = np.vstack((self._held[0], values)), np.hstack((self._held[1], stamps))
        return self._parts(values, stamps, is_final=False)

    def flush(self, width: int) -> Iterator[RawRows]:
        """Give the rows that still wait, and then the markers that no row has reached."""
        nothing = np.empty((0, width))
        values, stamps = self._held or (nothing, np.empty(0))
        yield from self._parts(values, stamps, is_final=True)
        marks = Marks()
        marks.markers = [self._timed(m, self.time_of(m[0])) for m in self._markers]
        self._markers = []
        late = [each.time for each in marks.markers if each.time > self.seconds + _OUTSIDE_S]
        if outside := self._early + late:
            message = (
                f"{len(outside)} markers lie outside the run's {self.seconds:.0f} s, the first at "
                f"{outside[0]:.0f} s. Check that they are in seconds, on the clock of the EEG."
            )
            self._events.add(Event(self.seconds, 0.0, message, "warning"))
        if self._shortfall.share:
            self._warn_of_shortfall(self.seconds)
        yield RawRows(self._follower.count, nothing, marks)

    def stamps(self, first_row: int, count: int) -> Floats:
        """Return the stamps of recent 250 Hz rows."""
        stamps = np.empty(count)
        _stamp(stamps, self._follower.offsets, first_row)
        return stamps

    def stamp_of(self, time: float) -> float:
        return time + self._offset_at(time)

    def time_of(self, stamp: float) -> float:
        return stamp - self._offset_at(stamp - self._offset_at(self.seconds))

    @property
    def _newest_row(self) -> int:
        return int(self._follower.count * RATE / self._rate)

    def _offset_at(self, time: float) -> float:
        row, newest = time * RATE, self._newest_row
        kept = int(max(row, 0, newest - KEPT_ROWS // 2)) if row < newest else newest
        return self._follower.offsets.item(kept % KEPT_ROWS)

    def _parts(self, values: Floats, stamps: Floats, is_final: bool) -> Iterator[RawRows]:
        while True:
            first, part, shift, self._held = self._follower.count, values, None, None
            if is_gap := self._missing > 0:
                self._held, part = (values, stamps), self._next_of_gap(values.shape[1])
            else:
                accepted, shift = self._follower.follow(stamps, is_final)
                if accepted < len(values):
                    self._held = values[accepted:].copy(), stamps[accepted:].copy()
                    part = values[:accepted]
            yield RawRows(first, part, self._marks(shift))
            if not self._held or not (is_gap or shift is not None):
                return
            values, stamps = self._held

    def _marks(self, shift: float | None) -> Marks:
        if self._follower.count >= self._next_note:
            self._note_progress()
        marks = Marks()
        if self._markers or self._late:
            marks.markers = self.due_markers()
        if shift is not None:
            marks.markers = [*marks.markers, *self._break(shift)]
        return marks

    def _next_of_gap(self, width: int) -> Floats:
        unknown = np.full(min(self._gap_part, self._missing), np.nan)
        self._missing -= len(unknown)
        self._follower.follow(unknown)
        return np.full((len(unknown), width), np.nan)

    def _may_jump_back(self) -> bool:
        """If it does, the markers that seem late are on the new clock."""
        return bool(self._held and (self._held[1] < self._follower.expected(0.0) - 1).any())

    def _note_progress(self) -> None:
        """Keep what must outlast the rings: the clock for late markers, and the shortfall."""
        if not self._clocks[-1] and self._follower.count and self._newest_row >= self._clock_row:
            self._note_clock(self._clock_row / RATE)
        per_level, levels = int(LEVEL_S * self._rate), self._follower.levels
        while (done := self._shortfall.levels) < self._follower.count // per_level:
            time, share = (done + 1) * per_level / self._rate, self._shortfall.share
            self._shortfall.add(float(levels[done % len(levels)]))
            if self._shortfall.share and not share:
                self._warn_of_shortfall(time)
            if self._clocks[-1]:
                self._note_clock(time)
        self._next_note = (done + 1) * per_level if self._clocks[-1] else 0

    def _note_clock(self, time: float) -> None:
        self._clocks[-1].append((self.stamp_of(time), time))

    def _warn_of_shortfall(self, time: float) -> None:
        message = (
            f"By their stamps, {self._shortfall.percent} of the samples "
            f"({self._shortfall.share * time:.1f} s so far) are missing, but the stamps are too "
            "rough to show where. Check the wireless link. If the amplifier is only slower than "
            "it says, give its --rate."
        )
        self._events.add(Event(time, 0.0, message, "warning"))

    def _break(self, shift: float) -> list[Marker]:
        """Begin a loss, or a new clock. The marker of a new clock keeps its row from a bridge."""
        jumps = []
        if 0 < shift <= MAX_GAP_S:
            self._missing = max(round(shift * self._stamp_rate), 1)
            if self._missing > self._quiet_loss:
                self._events.add(Event(self.seconds, self._missing / self._rate, "gap", "gap"))
        else:
            self._missing = 1  # how much was lost is unknown, but nothing may be counted across it
            jumps.append(self._timed(Marker(0, clock_jump(shift), 1 / self._rate), self.seconds))
            self._note_clock(self.seconds)
            self._clocks.append([])
            self._clock_row, self._next_note = self._newest_row + 1, 0
        self._follower.move(shift - self._missing / self._stamp_rate)
        return jumps

    def due_markers(self) -> list[Marker]:
        """Take the markers that the EEG has reached, timed in seconds of EEG."""
        if self._late and not self._may_jump_back():
            self._markers, self._late = sorted(self._markers + self._late), []
        if not self._markers or not self._clocks[-1]:
            return []
        newest, now = self._newest_row, self.stamp_of(self.seconds)
        if (age := now - self._markers[0][0]) < -1:
            return []
        oldest = max(self._clock_row, newest - KEPT_ROWS // 2, int(newest - (3 * age + 15) * RATE))
        reach = np.maximum.accumulate(self.stamps(oldest, newest + 1 - oldest) + 1 / RATE)
        if not (count := bisect_left(self._markers, (reach.item(-1),))):
            return []
        due = self._markers[:count]
        del self._markers[:count]
        stamps = np.array([stamp for stamp, _, _ in due])
        rows = oldest + reach.searchsorted(stamps, "right")  # the first that reach them
        times = stamps - self._follower.offsets[rows % KEPT_ROWS]
        is_old = (rows == oldest) & (stamps < self.stamp_of(oldest / RATE) - 1 / RATE)
        times[is_old] = [*map(self._place_old, stamps[is_old].tolist())]
        return [*map(self._timed, due, times.tolist())]

    def _place_old(self, stamp: float) -> float:
        """Return the time of a stamp from before the recent rows, on the last clock that had it."""
        end = math.inf
        for clock in reversed(self._clocks):
            if clock and (stamp >= clock[0][0] or clock is self._clocks[0]):
                known, time = clock[max(bisect_right(clock, (stamp, math.inf)) - 1, 0)]
                return min(time + (stamp - known) * self._stamp_rate / self._rate, end)
            end = clock[0][1] if clock else end
        return self.time_of(stamp)

    def _timed(self, waiting: _Waiting, time: float) -> Marker:
        marker = Marker(round(time, 6), *waiting[1:])
        if time + marker.duration < -_OUTSIDE_S:
            self._early.append(time)
        kind = "gap" if marks_jump(marker.name) else "marker"
        self._events.add(Event(marker.time, marker.duration, marker.name, kind))
        return marker


@kernel
def _stamp(stamps: Floats, offsets: Floats, first_row: int) -> None:
    mask = len(offsets) - 1  # the ring's length is a power of two
    for i in range(len(stamps)):
        stamps[i] = (first_row + i) / RATE + offsets[(first_row + i) & mask]


def _checked(marker: tuple[float, str] | tuple[float, str, float]) -> _Waiting:
    try:
        time, name, duration = Marker(*marker)
        if math.isfinite(time):
            return float(time), str(name), float(duration) if 0 < duration < math.inf else 0.0
    except (TypeError, ValueError):
        pass
    raise RtmsError(f"{marker!r} is not a marker. Give (time, name) or (time, name, duration).")
