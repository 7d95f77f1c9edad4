"""The lines that stay at the foot of a terminal and are drawn anew."""

from collections import deque
from collections.abc import Mapping
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.text import Text

from rtms.base.arrays import Ints
from rtms.base.info import RunInfo
from rtms.base.palette import UNLABELLED_COLOUR, class_colours
from rtms.base.text import printable
from rtms.terminal import wording

_ALARM = "bold white on red"
_BAR = 24
_RIBBON = 72


class Panel:
    """Whatever else is written to stderr scrolls by above it."""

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
        lines = [Text(), _line(f"{wording.clock(status['time'])}  {wording.source(self._info)}")]
        lines += [_line(f" ALERT: {rule} ", _ALARM) for rule in status.get("alerts", ())]
        if silence := wording.silence(status):
            lines.append(_line(f" {silence} ", _ALARM if status["time"] else ""))
        else:
            lines += [_line(wording.values(row), "bold"), self._ribbon()]
            lines += [self._class_line(label, row) for label in range(len(self._info.classes))]
            lines += [_line(extra, "bold") for extra in wording.extras(self._info, status, row)]
        lines += [_line(trouble, "yellow") for trouble in wording.troubles(status)]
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
            f"{wording.number(coverage, '.0%'):>5} {wording.number(duration, '.0f'):>5} ms "
            f"{wording.number(occurrence, '.1f'):>5} /s",
        )


def _line(text: str, style: str = "") -> Text:
    return Text(printable(text), style)
