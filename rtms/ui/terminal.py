"""Shows a running monitor on stderr, as a live panel on a terminal and as plain lines elsewhere."""

import math
import os
import sys
import time
from collections import deque
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from rich.console import Console
from rich.live import Live
from rich.text import Text

from rtms.core.arrays import Ints
from rtms.core.info import RunInfo, is_blinded
from rtms.core.limits import MIN_CHANNELS
from rtms.core.metrics import AWAKE_ABOVE, extra_names, stage_column
from rtms.core.palette import UNLABELLED_COLOUR, class_colours
from rtms.core.text import counted, in_words, printable
from rtms.core.update import Event, Update
from rtms.ui.snapshot import clock, indicators, number, stage_caveat, stage_name, wakefulness_words

_SILENCE = {
    "stalled": "NO DATA: the source is connected, but silent. Check the amplifier.",
    "lost": "NO DATA: the source is gone. The run goes on when it is back; Ctrl-C ends it.",
}

_ALARM = "bold white on red"
_LEVELS = {"good": "green", "warning": "yellow"}
_BAR = 24
_RIBBON = 72
_LINE_S = 5.0
_UNSAID = ("marker", "volume", "trigger", "reward")
"""Kinds of event that come too often to get a line each."""

_clock, _number = partial(clock, hours=True), partial(number, plain=True)


def source(info: RunInfo) -> str:
    simulated = " (simulated)" if info.source.get("kind") == "simulated" else ""
    return (
        f'"{info.source["name"]}"{simulated}: {counted(len(info.channels), "channel")} at '
        f"{info.source['rate']:g} Hz, preset {info.settings['preset']}, "
        f"delay {info.delay_ms:.0f} ms"
    )


def _silence_words(status: Mapping[str, Any]) -> str | None:
    """Say why there are no present values, if there are none."""
    if status["connection"] == "stalled" and not status["time"]:
        return "Waiting for the first samples."
    return _SILENCE.get(status["connection"])


def headline(row: Mapping[str, Any]) -> str:
    value = row.get("wakefulness", math.nan)
    words = f" ({wakefulness_words(value)})" if math.isfinite(value) else ""
    return f"wakefulness {_number(value, '.2f')}{words}"


def values(row: Mapping[str, Any]) -> str:
    return (
        f"entropy rate {_number(row.get('entropy_rate'), '.2f')} bits/sample, "
        f"vigilance {_number(row.get('vigilance'), '.2f')} (ratio for closed eyes), "
        f"duration {_number(row.get('duration'), '.0f')} ms, "
        f"valid {_number(row.get('valid'), '.0%')}"
    )


def extras(info: RunInfo, status: Mapping[str, Any], row: Mapping[str, float]) -> list[str]:
    """Describe the sleep stage, the block, the feedback and the user's own metrics."""
    lines = []
    if metric := stage_column(row):
        stage, caveat = stage_name(metric, row[metric]) or "n/a", stage_caveat(metric)
        lines.append(f"sleep stage {stage}" + (f" ({caveat})" if caveat else ""))
    if (block := status.get("block")) and block["kind"] != "wait":  # that has an indicator
        lines.append(
            f"block {block['index']} of {block['count']}: {block['kind']}, "
            f"{block['remaining_s']:.0f} s left"
        )
    if "feedback" in row and is_blinded(info):
        lines.append("feedback " + ("paused" if math.isnan(row["feedback"]) else "on (blinded)"))
    elif "feedback" in row:
        reward = ", rewarded" if row.get("reward") == 1 else ""
        lines.append(f"feedback {_number(row['feedback'], '.2f')}{reward}")
    return lines + [f"{name} {_number(row.get(name), '.3g')}" for name in extra_names(info)]


def _troubles(info: RunInfo, status: Mapping[str, Any]) -> list[str]:
    lines = []
    if bad := status.get("bad_channels"):
        lines.append("bad: " + ", ".join(f"{name} ({fault})" for name, fault in bad.items()))
    if status.get("unlabelled") and len(info.channels) >= MIN_CHANNELS:
        lines.append(f"unlabelled: {status['unlabelled']}")
    if status["storage_error"]:
        lines.append(f"NOT STORING: {status['storage_error']}")
    return lines


def _happening(event: Event) -> str:
    title = {"alert": "ALERT: ", "warning": "Warning: "}.get(event.kind, "")
    length = f" ({in_words(event.duration)})" if event.duration > 0 else ""
    text = event.subject if event.kind == "alert" and event.subject else event.trial_type
    return f"{_clock(event.onset)}  {title}{text}{length}"


def _is_silence(event: Event) -> bool:
    return event.kind == "connection" and event.code in _SILENCE


def ending(status: Mapping[str, Any], summary: Mapping[str, Any]) -> list[str]:
    if not summary.get("seconds"):
        return ["No EEG came, so there is no run."]
    mean = f"mean wakefulness {_number(summary.get('wakefulness'), '.2f')}"
    lines = [f"{_clock(summary['seconds'])} of EEG: {mean}, {values(summary)}."]
    if latency := summary.get("latency_ms"):
        lines.append(
            f"Latency beyond the stated delay: median {latency['median']:.2f} ms, "
            f"99th percentile {latency['p99']:.2f} ms."
        )
    if status["folder"] and not status["storage_error"]:
        lines.append(f"The run is in {status['folder']}")
    return lines


class _TerminalPanel:
    """A panel at the bottom of the terminal. Other output on stderr scrolls above it."""

    def __init__(self, info: RunInfo, console: Console) -> None:
        self._info = info
        self._colours = (*class_colours(len(info.classes)), UNLABELLED_COLOUR)
        self._block, self._blank = ("#", ".") if console.options.ascii_only else ("█", "·")
        self._labels: deque[int] = deque(maxlen=_RIBBON)
        self._live = Live(
            console=console, auto_refresh=False, transient=True, redirect_stdout=False
        )
        self._live.start()

    def draw(self, status: Mapping[str, Any], row: Mapping[str, float], labels: Ints) -> None:
        self._labels += labels[-2 * _RIBBON :: 2].tolist()
        lines = [Text(), _line(f"{_clock(status['time'])}  {source(self._info)}")]
        lines += [_line(f" ALERT: {rule} ", _ALARM) for rule in status.get("alerts", ())]
        if silence := _silence_words(status):
            lines.append(_line(f" {silence} ", _ALARM if status["time"] else ""))
        else:
            colour = "yellow" if row.get("wakefulness", math.nan) < AWAKE_ABOVE else ""
            lines += [_line(headline(row), f"bold {colour}"), _line(values(row))]
            if len(self._info.channels) >= MIN_CHANNELS and not is_blinded(self._info):
                lines.append(self._ribbon())
                lines += [self._class_line(label, row) for label in range(len(self._info.classes))]
            lines += [_line(extra, "bold") for extra in extras(self._info, status, row)]
            lines += [_line(text, _LEVELS.get(level, "")) for text, level in indicators(status)]
        lines += [_line(trouble, "yellow") for trouble in _troubles(self._info, status)]
        stored = f"Storing in {status['folder']}. " if status["folder"] else ""
        lines.append(_line(f"{stored}Ctrl-C ends the run.", "dim"))
        self._live.update(Text("\n").join(lines), refresh=True)

    def ring(self) -> None:
        self._live.console.bell()

    def close(self) -> None:
        self._live.stop()

    def _ribbon(self) -> Text:
        ribbon, previous = Text(), None
        for label in self._labels:
            mark = self._blank if label < 0 else " "
            if label >= 0 and label != previous:
                mark = printable(self._info.classes[label])[:1]
            ribbon.append(mark, f"black on {self._colours[label]}")
            previous = label
        return ribbon

    def _class_line(self, label: int, row: Mapping[str, float]) -> Text:
        name = self._info.classes[label]
        coverage, duration, occurrence = (
            row.get(f"{metric}_{name}") for metric in ("coverage", "duration", "occurrence")
        )
        filled = round(_BAR * coverage) if coverage and coverage > 0 else 0
        width = max(map(len, self._info.classes))
        return Text.assemble(
            (f"{printable(name):{width}} {self._block * filled:{_BAR}}", self._colours[label]),
            f"{_number(coverage, '.0%'):>5} {_number(duration, '.0f'):>5} ms "
            f"{_number(occurrence, '.1f'):>5} /s",
        )


def _line(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


class TerminalView:
    """Each event gets a line that stays, and an alert or a loss of signal rings the bell."""

    def __init__(self) -> None:
        self._info: RunInfo
        self._panel: _TerminalPanel | None = None
        self._row: dict[str, float] = {}
        self._line_due = 0.0

    def begin(self, info: RunInfo) -> None:
        self._info, self._row = info, {}
        _say(f"Listening to {source(info)}.")
        if sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
            self._panel = _TerminalPanel(info, Console(file=sys.stderr, highlight=False))

    def show(self, status: dict[str, Any], update: Update | None, events: list[Event]) -> None:
        if update and len(update.metrics):
            names = update.metrics.dtype.names or ()
            self._row = dict(zip(names, update.metrics[-1].tolist(), strict=True))
        for event in events:
            if event.kind not in _UNSAID:
                _say(_happening(event))
        if self._panel:
            self._panel.draw(
                status, self._row, update.samples["label"] if update else np.empty(0, int)
            )
            if any(event.kind == "alert" or _is_silence(event) for event in events):
                self._panel.ring()
        elif self._row and time.monotonic() >= self._line_due:
            self._line_due = time.monotonic() + _LINE_S
            _say(f"{_clock(status['time'])}  {self._line(status)}")

    def end(self, status: dict[str, Any], summary: dict[str, Any]) -> None:
        self._close_panel()
        for line in ending(status, summary):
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
        present = [headline(self._row), values(self._row), *extras(self._info, status, self._row)]
        present += [each.text for each in indicators(status)]
        silence = _silence_words(status)
        return "; ".join(
            [*([silence] if silence else present), *alerts, *_troubles(self._info, status)]
        )


def _say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)
