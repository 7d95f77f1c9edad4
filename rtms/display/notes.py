"""Markers typed in the display, on their way back to the monitor."""

import os
from collections.abc import Callable

import pylsl


class Notes:
    """The outlet ``<name>-notes``. LSL keeps nothing for a late listener, so this does."""

    def __init__(self, name: str, clock: Callable[[], float]) -> None:
        self._name, self._clock = f"{name}-notes", clock
        self._outlet = self._open()
        self._waiting: list[tuple[str, float]] = []
        self._stamp = 0.0

    def begin(self) -> None:
        """Fix the next marker's time, which must not depend on how long its name takes to type."""
        self._stamp = self._clock()
        if not self._waiting and not self._outlet.have_consumers():
            self._outlet = self._open()  # a monitor listens to a computer's newest display

    def finish(self, text: str) -> None:
        self._waiting.append((text, self._stamp))

    def send(self) -> list[str]:
        """Send what waits if anyone listens, and return what went."""
        if not self._waiting or not self._outlet.have_consumers():
            return []
        sent, self._waiting = self._waiting, []
        for text, stamp in sent:
            self._outlet.push_sample([text], stamp)
        return [text for text, _ in sent]

    def _open(self) -> pylsl.StreamOutlet:
        identity = f"rtms-display:{os.getpid()}"
        return pylsl.StreamOutlet(pylsl.StreamInfo(self._name, "Markers", 1, 0, "string", identity))
