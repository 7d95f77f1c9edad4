"""Markers typed in the display, on their way back to the monitor."""

import os

import pylsl


class Notes:
    """The outlet ``<name>-notes``. LSL keeps nothing for a late listener, so this does."""

    def __init__(self, name: str) -> None:
        self._name = f"{name}-notes"
        self._outlet = self._open()
        self._waiting: list[tuple[str, float]] = []

    def add(self, text: str, age: float) -> None:
        """Mark the moment that lies `age` seconds back."""
        if not self._waiting and not self._outlet.have_consumers():
            self._outlet = self._open()  # a monitor listens to a computer's newest display
        self._waiting.append((text, pylsl.local_clock() - age))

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
