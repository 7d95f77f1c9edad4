"""Holds a replay's stream open until its consumers have read it, as far as LSL lets us tell.

liblsl drops what a consumer has not read when an outlet ends, and a sender cannot ask how much
that is. A monitor says on its status stream how far it has come, so that is listened to.
"""

import json
import logging
import math
import time
from contextlib import suppress
from threading import Event

import pylsl

from rtms.live.discovery import POLL_S, Directory, is_outlet
from rtms.live.inlet import ANSWER_S
from rtms.live.offsets import OffsetMeter
from rtms.live.wire import UNREACHABLE

_log = logging.getLogger(__name__)

_LINGER_S = 2.0
_PATIENCE_S = 10.0
"""How long a consumer that may be behind is waited for, after its last sign of progress."""
_SLACK_S = 1.0
"""A monitor's output stops this far short of its input at most, beyond its stated delay."""


class _Follower:
    """A monitor of our stream."""

    def __init__(self, name: str, inlet: pylsl.StreamInlet, delay_s: float) -> None:
        self.name = name
        self.reached = -math.inf
        """The stamp up to which it has analysed, on our clock."""
        self._inlet, self._delay_s, self._meter = inlet, delay_s, OffsetMeter()

    def has_advanced(self) -> bool:
        earlier = self.reached
        with suppress(*UNREACHABLE):
            offset = self._meter.read(self._inlet)
            while offset is not None and (sample := self._inlet.pull_sample(0.0)[0]):
                status = json.loads(sample[0])
                if status["connection"] == "ended":  # it wants no more
                    self.reached = math.inf
                elif status["stamp"] is not None:
                    self.reached = status["stamp"] + offset + self._delay_s
        return self.reached > earlier + POLL_S  # the offset wavers by less


def wait_until_read(outlet: pylsl.StreamOutlet, name: str, last_stamp: float, stop: Event) -> None:
    """Return when the consumers have left, have it all or make no progress. Warn of any loss."""
    directory, followers = Directory(), dict[str, _Follower | None]()
    # A replay at real time leaves a consumer no cause to be behind.
    ahead_s = min(max(last_stamp - pylsl.local_clock(), 0), _PATIENCE_S)
    progress = time.monotonic()
    while outlet.have_consumers() and not stop.wait(POLL_S):
        for stream in directory.streams():
            if stream.type() == "MicrostateStatus" and stream.uid() not in followers:
                with suppress(*UNREACHABLE):
                    followers[stream.uid()] = _follower_of(name, stream)
        known = list(filter(None, followers.values()))
        if sum(follower.has_advanced() for follower in known):
            progress = time.monotonic()
        behind = [follower for follower in known if follower.reached < last_stamp - _SLACK_S]
        patience = _PATIENCE_S if behind else 0 if known else ahead_s
        if time.monotonic() > progress + max(patience, _LINGER_S):
            _tell_loss(known, behind, last_stamp)
            return


def _follower_of(name: str, status: pylsl.StreamInfo) -> _Follower | None:
    if not is_outlet(status):
        return None
    inlet = pylsl.StreamInlet(status, recover=False)
    info = inlet.info(ANSWER_S)  # its description is freed with it
    run = json.loads(info.desc().child("rtms").child_value("run"))
    if run["source"]["name"] != name:
        return None
    inlet.open_stream(ANSWER_S)
    return _Follower(status.name().removesuffix("-status"), inlet, run["delay_ms"] / 1000)


def _tell_loss(known: list[_Follower], behind: list[_Follower], last_stamp: float) -> None:
    if not known:
        _log.info("A consumer is still connected. It may lose whatever it has not read yet.")
    for follower in behind:
        missing = last_stamp - follower.reached
        _log.warning(
            'The monitor "%s" makes no progress, and may lose %s. Replay at a lower --speed.',
            follower.name,
            f"the last {missing:.0f} s" if math.isfinite(missing) else "all of the recording",
        )
