"""A monitor's outlets, found in the background and found again whenever they are lost."""

import json
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pylsl
from numpy.typing import NDArray
from pylsl.util import LostError

from rtms.core.arrays import Floats
from rtms.core.errors import RtmsError
from rtms.core.files import check_format
from rtms.core.info import FORMAT, RunInfo
from rtms.live.clock import OffsetMeter
from rtms.live.discovery import UNREACHABLE, find_outlet

_SEARCH_S = 1.5
_OPEN_S = 3.0
_FIND_S = 15.0
_BUFFER_S = 60
_MOST_A_PULL = 1024
_GIVE_UP_S = 10.0
"""A computer that drops off the network closes nothing, so silence has to end the connection."""


class Delivery(NamedTuple):
    """What one outlet has sent: rows of numbers, or of UTF-8 bytes."""

    rows: NDArray[Any]
    stamps: Floats


class _Connection(NamedTuple):
    inlets: dict[str, pylsl.StreamInlet]
    run: str
    identity: str


class Subscription:
    """Reads ``<name>-status`` and ``<name>-<part>`` for each part, and never waits for them."""

    def __init__(self, name: str, parts: Sequence[str]) -> None:
        self.info: RunInfo | None = None
        """This stays the same object until a new run starts."""
        self._name, self._parts = name, ("status", *parts)
        self._identity = ""
        self._inlets: dict[str, pylsl.StreamInlet] = {}
        self._meter = OffsetMeter()
        self._heard_at = 0.0
        self._closing = threading.Event()
        self._searcher = ThreadPoolExecutor(max_workers=1)
        self._search: Future[_Connection | None] = self._searcher.submit(self._connect)

    @property
    def connected(self) -> bool:
        return bool(self._inlets)

    def wait(self) -> None:
        """Wait until the monitor is found, as a command that shows only one frame has to."""
        deadline = time.monotonic() + _FIND_S
        while not self._inlets:
            if time.monotonic() > deadline:
                raise RtmsError(
                    f'No monitor named "{self._name}" answers. Start rtms monitor, '
                    "or give its --name."
                )
            self._adopt(self._search.result())

    def pull(self) -> dict[str, Delivery]:
        """Return, by part, what has come since the last call."""
        if not self._inlets and self._search.done():
            self._adopt(self._search.result())
        deliveries, lost = {}, False
        for part, inlet in self._inlets.items():
            try:
                if delivery := _drain(inlet):
                    deliveries[part], self._heard_at = delivery, time.monotonic()
            except LostError:
                lost = True
        if self._inlets and (lost or time.monotonic() - self._heard_at > _GIVE_UP_S):
            self._search = self._searcher.submit(self._connect, self._inlets)
            self._inlets = {}
        return deliveries

    def clock_offset(self) -> float | None:
        """Return what to add to the monitor's stamps to get ours, once that has been measured."""
        return self._meter.read(self._inlets["status"]) if self._inlets else None

    def close(self) -> None:
        self._closing.set()
        self._searcher.shutdown()
        self._inlets = {}

    def _adopt(self, connection: _Connection | None) -> None:
        if connection is None:
            self._search = self._searcher.submit(self._connect)
            return
        if connection.identity != self._identity:
            self.info, self._identity = self._read_info(connection.run), connection.identity
        self._inlets, self._heard_at = connection.inlets, time.monotonic()
        self._meter = OffsetMeter()
        self.clock_offset()  # the first call starts the measuring

    def _connect(self, old: dict[str, pylsl.StreamInlet] | None = None) -> _Connection | None:
        if old:
            old.clear()  # here, because destroying an inlet waits for its threads
        with ThreadPoolExecutor(len(self._parts)) as pool:
            streams = zip(self._parts, pool.map(self._find, self._parts), strict=True)
        found = {part: stream for part, stream in streams if stream is not None}
        if len(found) < len(self._parts) or self._closing.is_set():
            return None
        with suppress(*UNREACHABLE):
            inlets = {
                part: pylsl.StreamInlet(stream, max_buflen=_BUFFER_S, recover=False)
                for part, stream in found.items()
            }
            infos = [inlet.info(_OPEN_S) for inlet in inlets.values()]
            runs = {info.desc().child("rtms").child_value("run") for info in infos}
            for inlet in reversed(inlets.values()):  # the status last: its history leaves no hole
                inlet.open_stream(_OPEN_S)
            if len(runs) == 1:  # or else one run gave way to another meanwhile
                return _Connection(inlets, runs.pop(), found["status"].uid())
        return None

    def _find(self, part: str) -> pylsl.StreamInfo | None:
        return find_outlet(f"{self._name}-{part}", _SEARCH_S)

    def _read_info(self, run: str) -> RunInfo:
        try:
            document = json.loads(run)
            check_format(document["format"], FORMAT, f'The monitor "{self._name}"')
            return RunInfo.from_dict(document)
        except (json.JSONDecodeError, KeyError, TypeError):
            raise RtmsError(
                f'The stream "{self._name}-status" does not come from an rtms monitor. '
                "Give the monitor's own --name."
            ) from None


def statuses_in(deliveries: dict[str, Delivery]) -> list[dict[str, Any]]:
    """Read the status messages, oldest first."""
    return [json.loads(text) for text in texts_in(deliveries, "status")]


def texts_in(deliveries: dict[str, Delivery], part: str) -> list[str]:
    rows = deliveries[part].rows if part in deliveries else ()
    return [row[0].decode("utf-8", "replace") for row in rows]


def _drain(inlet: pylsl.StreamInlet) -> Delivery | None:
    pieces: list[Any] = []
    while not pieces or len(pieces[-1][1]) == _MOST_A_PULL:
        pieces.append(inlet.pull_chunk(0.0, _MOST_A_PULL, as_numpy=True))
    pieces = [piece for piece in pieces if len(piece[1])]
    if not pieces:
        return None
    rows, stamps = zip(*pieces, strict=True)
    return Delivery(np.concatenate(rows), np.concatenate(stamps))
