"""A running monitor, on stderr: a live panel on a terminal, and plain lines anywhere else."""

import os
import sys
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from rtms.base.info import RunInfo
from rtms.base.text import printable
from rtms.base.update import Event, Update
from rtms.terminal import wording

if TYPE_CHECKING:
    from rtms.terminal.panel import Panel

_LINE_S = 5.0
_UNSAID = ("marker", "volume", "trigger")
"""Kinds of event that come too often to get a line each."""
_SILENT = ("source lost", "source stalled")


class TerminalView:
    """Each event gets a line that stays, and an alert or a loss of signal rings the bell."""

    def __init__(self) -> None:
        self._info: RunInfo
        self._panel: Panel | None = None
        self._row: dict[str, float] = {}
        self._line_due = 0.0

    def begin(self, info: RunInfo) -> None:
        self._info, self._row = info, {}
        _say(f"Listening to {wording.source(info)}.")
        if sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
            from rich.console import Console

            from rtms.terminal.panel import Panel

            self._panel = Panel(info, Console(file=sys.stderr, highlight=False))

    def show(self, status: dict[str, Any], update: Update | None, events: list[Event]) -> None:
        if update and len(update.metrics):
            names = update.metrics.dtype.names or ()
            self._row = dict(zip(names, update.metrics[-1].tolist(), strict=True))
        for event in events:
            if event.kind not in _UNSAID:
                _say(wording.happening(event))
        if self._panel:
            self._panel.draw(
                status, self._row, update.samples["label"] if update else np.empty(0, int)
            )
            if any(event.kind == "alert" or event.trial_type in _SILENT for event in events):
                self._panel.ring()
        elif self._row and time.monotonic() >= self._line_due:
            self._line_due = time.monotonic() + _LINE_S
            _say(f"{wording.clock(status['time'])}  {self._line(status)}")

    def end(self, status: dict[str, Any], summary: dict[str, Any]) -> None:
        self._close_panel()
        for line in wording.ending(status, summary):
            _say(line)

    def close(self) -> None:
        """Give the terminal back, also after an error."""
        self._close_panel()

    def _close_panel(self) -> None:
        if self._panel:
            self._panel.close()
            self._panel = None

    def _line(self, status: dict[str, Any]) -> str:
        alerts = [f"ALERT: {rule}" for rule in status.get("alerts", ())]
        present = [wording.values(self._row), *wording.extras(self._info, status, self._row)]
        silence = wording.silence(status)
        return "; ".join([*([silence] if silence else present), *alerts, *wording.troubles(status)])


def _say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)
