"""Sending EEG and its markers as LSL streams, at the pace of an amplifier or faster."""

import math
import time
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from threading import Event
from typing import NamedTuple

import pylsl

from rtms.base.arrays import Floats
from rtms.base.source import Channel, Marker
from rtms.lsl.description import Description, describe
from rtms.lsl.outlets import linger
from rtms.lsl.roles import PLAYER_ID
from rtms.lsl.wire import push

_CHUNK_S = 0.02
_LEAD_S = 0.25
"""Markers travel by another connection, so they leave this much before their samples."""
_LONGEST_PAUSE_S = 10.0
_NAP_S = 0.1
_LINGER_S = 2.0
_BUFFER_VALUES = 2**26


class Passage(NamedTuple):
    """Consecutive samples, their times in seconds from the start, and the markers among them."""

    samples: Floats
    times: Floats
    markers: Sequence[Marker] = ()


class Player:
    """Opens the streams that `description` names. They end with `close`."""

    def __init__(self, description: Description, stop: Event | None = None) -> None:
        self._rate, self._speed = description.rate, description.speed
        self._stop = stop or Event()
        identity = f"{PLAYER_ID}{zlib.crc32(description.name.encode()):08x}"
        markers = pylsl.StreamInfo(description.markers, "Markers", 2, 0, "string", identity + "-m")
        columns = [Channel("trial_type"), Channel("duration", unit="seconds")]
        self._markers = pylsl.StreamOutlet(describe(markers, columns, {}))
        count = len(description.channels)
        eeg = pylsl.StreamInfo(description.name, "EEG", count, self._rate, "double64", identity)
        ours = {
            "speed": repr(self._speed),
            "markers": description.markers,
            "simulated": "true" if description.simulated else "",
        }
        buffer_s = math.ceil(min(360 * max(self._speed, 1), _BUFFER_VALUES / count / self._rate))
        self._eeg = pylsl.StreamOutlet(describe(eeg, description.channels, ours), 0, buffer_s)

    def wait_for_consumer(self) -> None:
        """Return once the EEG has a consumer, and it has had a moment to take the markers too."""
        while not (self._stop.is_set() or self._eeg.wait_for_consumers(_NAP_S)):
            pass
        self._markers.wait_for_consumers(0.5)

    def play(self, passages: Iterable[Passage], chunk: int | None = None) -> None:
        """Send each chunk when its last sample is due; by default there are 50 a second."""
        chunk = chunk or max(1, round(_CHUNK_S * self._rate * self._speed))
        start = pylsl.local_clock() + _LEAD_S
        queue: deque[tuple[float, Passage]] = deque()
        for seconds, passage in _paced(_chunks(passages, chunk), self._rate):
            due = start + seconds / self._speed
            while queue and queue[0][0] <= due - _LEAD_S:
                self._send(*queue.popleft(), start)
            if self._stop.is_set():
                return
            for at, name, duration in passage.markers:
                self._markers.push_sample([name, repr(float(duration))], start + at)
                due = max(due, pylsl.local_clock() + _LEAD_S / 2)  # even if we are behind
            queue.append((due, passage))
        while queue:
            self._send(*queue.popleft(), start)

    def close(self) -> None:
        """End the streams, once their consumers have had time to read the last of them."""
        linger([self._eeg], 0.0 if self._stop.is_set() else _LINGER_S)
        del self._eeg, self._markers

    def _send(self, due: float, passage: Passage, start: float) -> None:
        while not self._stop.is_set() and (wait := due - pylsl.local_clock()) > 0:
            time.sleep(min(wait, _NAP_S))
        push(self._eeg, passage.samples, start + passage.times)


def _chunks(passages: Iterable[Passage], size: int) -> Iterator[Passage]:
    """Cut passages up, and give each marker to the first chunk that reaches its time."""
    for samples, times, markers in passages:
        waiting = deque(markers)
        for first in range(0, len(times), size):
            part = slice(first, first + size)
            reach = times[part][-1] if first + size < len(times) else math.inf
            own = []
            while waiting and waiting[0].time <= reach:
                own.append(waiting.popleft())
            yield Passage(samples[part], times[part], own)


def _paced(chunks: Iterable[Passage], rate: float) -> Iterator[tuple[float, Passage]]:
    """Say when each chunk is complete. Long gaps are cut short, and time never runs backwards."""
    skipped = last = 0.0
    for chunk in chunks:
        end, length = float(chunk.times[-1]), len(chunk.times) / rate
        if not -1 - length < end - last - length < _LONGEST_PAUSE_S:
            skipped += end - last - length
        last = end
        yield end - skipped, chunk
