"""Before a run: taking the monitor's name, and waiting for its one EEG stream."""

import logging
import time
from contextlib import suppress

import pylsl

from rtms.core.errors import RtmsError, suggestion
from rtms.core.settings import Settings
from rtms.core.text import some_of
from rtms.live.discovery import OUTLET_ID, POLL_S, UNREACHABLE, Directory, eeg_among, is_outlet
from rtms.live.inlet import EegInlet

_log = logging.getLogger(__name__)
_MOST_LISTED = 8
_HEARD_S = 1.2  # for a claim that was made at the same moment to be found


class NameClaim:
    """Holds a monitor's name on the network until its outlets do."""

    def __init__(self, name: str) -> None:
        self.name = name
        info = pylsl.StreamInfo(
            f"{name}-waiting", "MicrostateWaiting", 1, 0, pylsl.cf_string, OUTLET_ID + name
        )
        self._outlet: pylsl.StreamOutlet | None = pylsl.StreamOutlet(info)
        self._rank = _rank(self._outlet.get_info())
        self._heard_at = time.monotonic() + _HEARD_S

    def check(self, directory: Directory) -> None:
        """Refuse the name if a monitor runs under it, or has been waiting under it for longer."""
        time.sleep(max(self._heard_at - time.monotonic(), 0))
        directory.settle()
        for stream in filter(is_outlet, directory.streams()):
            is_ahead = stream.name() == f"{self.name}-waiting" and _rank(stream) < self._rank
            if is_ahead or stream.name() == f"{self.name}-status":
                raise RtmsError(
                    f'A monitor named "{self.name}" is already running on {stream.hostname()}. '
                    "End it, or give this one another --name."
                )

    def release(self) -> None:
        self._outlet = None


def claim_first_free(directory: Directory, *names: str) -> NameClaim:
    """Take the first name that no monitor has; the last is left for the monitor to check."""
    for name in names[:-1]:
        claim = NameClaim(name)
        with suppress(RtmsError):
            claim.check(directory)
            return claim
        claim.release()
    return NameClaim(names[-1])


def wait_for_eeg(directory: Directory, settings: Settings, timeout: float) -> EegInlet:
    """Return an inlet, not yet open, on the one stream that the settings leave."""
    deadline, has_said = time.monotonic() + timeout, False
    directory.settle()
    while True:
        streams = directory.streams()
        if inlet := _only_one(eeg_among(streams, settings.stream), settings):
            return inlet
        if time.monotonic() >= deadline:
            longer = " To wait longer, give --timeout S." if timeout else ""
            raise RtmsError(
                f"{_missing(streams, settings.stream)} Start the amplifier's LSL connector or "
                f"rtms replay FILE, or name a stream with --stream.{longer}"
            )
        if not has_said:
            has_said = True
            _log.info(
                "%s Waiting: start the amplifier's LSL connector, or rtms replay FILE.",
                _missing(streams, settings.stream),
            )
        time.sleep(5 * POLL_S)


def _only_one(candidates: list[pylsl.StreamInfo], settings: Settings) -> EegInlet | None:
    if len(candidates) > 1:
        names = [stream.name() for stream in candidates]
        by = "NAME" if len(set(names)) == len(names) else "and its name or source id"
        listed = _listing(
            [f'"{s.name()}" (source id "{s.source_id()}", on {s.hostname()})' for s in candidates]
        )
        raise RtmsError(f"There are several EEG streams: {listed}. Choose with --stream {by}.")
    try:
        return EegInlet(candidates[0], settings.rate) if candidates else None
    except UNREACHABLE:
        return None


def _missing(streams: list[pylsl.StreamInfo], wanted: str | None) -> str:
    others = [stream for stream in streams if not is_outlet(stream)]
    what = "no EEG stream" if wanted is None else f'no stream "{wanted}"'
    listed = _listing([f'"{each.name()}" ({each.type() or "no type"})' for each in others])
    names = [each.name() for each in others if each.name() != wanted]
    hint = suggestion(wanted, names) if wanted else ""
    return f"There is {what}; visible: {listed or 'none'}.{hint}"


def _listing(items: list[str]) -> str:
    return some_of(sorted(items), _MOST_LISTED)


def _rank(stream: pylsl.StreamInfo) -> tuple[float, str]:
    return round(stream.created_at(), 3), stream.uid()
