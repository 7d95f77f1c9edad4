"""Keeps track of the channels that are left out, and tells of each change."""

from collections.abc import Sequence

from rtms.base.limits import RATE
from rtms.base.update import Event
from rtms.stages.labeller import Checked


class ChannelLog:
    def __init__(self, names: Sequence[str], events: list[Event]) -> None:
        self.faults: dict[str, str] = {}
        self._names = names
        self._events = events
        self._rows = 0

    def note(self, checked: Checked) -> None:
        for row, channel, fault in checked.changes:
            name = self._names[channel]
            self.faults.pop(name, None)
            if fault:
                self.faults[name] = fault
            words = f"bad channel {name}: {fault}" if fault else f"channel {name} recovered"
            self._events.append(Event((self._rows + row) / RATE, 0.0, words, "channel"))
        self._rows += len(checked.eeg)
