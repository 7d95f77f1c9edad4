"""The two lines at the foot: the facts of the run, and the keys."""

from collections.abc import Iterator

from rtms.base.info import RunInfo
from rtms.base.text import some_of
from rtms.display import theme
from rtms.display.axes import number
from rtms.display.panels.panel import Panel
from rtms.display.pen import RIGHT, Pen
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Link, Snapshot

_SIZE = 13
_GAP = 22
_MOST_NAMED = 4
_LIVE_KEYS = (("Space", "pause"), ("+ −", "zoom time"), ("M", "marker"))
_STORED_KEYS = (("Space", "play"), ("← →", "scroll"), ("Click", "jump"), ("+ −", "zoom time"))
_COMMON_KEYS = (("S", "screenshot"), ("F", "full screen"))


class Status(Panel):
    background = theme.PAGE

    def content(self, shot: Snapshot) -> list[tuple[str, str]]:
        return list(_facts(shot, shot.info)) if shot.info else []

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        line = self.box
        for text, colour in self.content(shot):
            taken = pen.text(text, line, _SIZE, colour)
            line = line.inset(left=taken.width + _GAP)
            if line.width < 40:
                break
            pen.disc(taken.right + _GAP / 2, line.y, 1.3, theme.FAINT)
        pen.fill(line.inset(left=-_GAP + 2), self.background)  # no dot after the last


def _facts(shot: Snapshot, info: RunInfo) -> Iterator[tuple[str, str]]:
    source, bad = info.source, shot.status.get("bad_channels") or {}
    yield f"{str(source.get('kind', 'source')).capitalize()}, {source['rate']:g} Hz", theme.MUTED
    yield f"{len(info.channels) - len(bad)} of {len(info.channels)} channels in use", theme.MUTED
    scanner = shot.status.get("scanner")  # it is long, so lesser facts make room for it
    if bad:
        yield f"bad: {_name(bad)}", theme.CAUTION
    elif not scanner:
        yield "none bad", theme.MUTED
    yield f"delay {info.delay_ms:.0f} ms", theme.MUTED
    if not scanner:
        yield f"window {info.settings['window']:g} s", theme.MUTED
    valid = shot.value("valid")
    yield f"valid {number(100 * valid, '.0f')} %", theme.CAUTION if valid < 0.5 else theme.MUTED
    if scanner:
        yield f"scanner: {scanner}", theme.ACCENT


def _storage(shot: Snapshot) -> str:
    if not shot.status:
        return ""
    folder = shot.status.get("folder")
    return f"stored in {folder}" if folder else "not stored"


def _name(bad: dict[str, str]) -> str:
    if len(bad) <= 2:
        return ", ".join(f"{name} ({fault})" if fault else name for name, fault in bad.items())
    return some_of(bad, _MOST_NAMED)


class Keys(Panel):
    background = theme.PAGE

    def content(self, shot: Snapshot) -> object:
        return shot.notice, _storage(shot)

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        line = self.box
        for key, action in (
            _STORED_KEYS if shot.link is Link.STORED else _LIVE_KEYS
        ) + _COMMON_KEYS:
            cap, line = line.cut_left(pen.width(key, 11, True) + 12, gap=6)
            pen.fill(cap.inset(top=2, bottom=2), theme.RULE, radius=4)
            pen.text(key, cap.inset(left=6), 11, theme.TRACE, bold=True)
            line = line.inset(left=pen.text(action, line, 12, theme.FAINT).width + 16)
        text, colour = (shot.notice, theme.GOOD) if shot.notice else (_storage(shot), theme.MUTED)
        pen.text(_fit(pen, text, line.width), line, _SIZE, colour, RIGHT)


def _fit(pen: Pen, text: str, width: float) -> str:
    """Shorten in the middle, since the end of a path is what tells it from others."""
    for kept in range(min(len(text), 200) // 3, 0, -1):
        if pen.width(text, _SIZE) <= width:
            break
        text = f"{text[:kept]}…{text[-2 * kept :]}"
    return text
