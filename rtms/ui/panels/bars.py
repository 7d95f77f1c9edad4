"""Draws the window's header and footer: banners, warnings, the run's facts and the keys."""

from typing import NamedTuple

from rtms.core.limits import MIN_CHANNELS
from rtms.core.text import some_of
from rtms.ui import theme
from rtms.ui.geometry import Box
from rtms.ui.panels import Panel
from rtms.ui.pen import CENTRE, RIGHT, Pen
from rtms.ui.renderer import Sketch
from rtms.ui.snapshot import Link, Snapshot, clock, indicators, number, waits_for_key

_FAULTS = {
    Link.STALLED: "The EEG stream has stopped sending",
    Link.LOST: "The EEG stream is lost",
    Link.MONITOR_LOST: "The monitor does not answer",
}
_BADGES = {
    Link.STORED: ("STORED", theme.ACCENT),
    Link.LIVE: ("LIVE", theme.GOOD),
    Link.SEARCHING: ("WAITING", theme.MUTED),
    Link.STARTING: ("WAITING", theme.MUTED),
    Link.STALLED: ("STALLED", theme.ALARM_INK),
    Link.LOST: ("LOST", theme.ALARM_INK),
    Link.MONITOR_LOST: ("NO MONITOR", theme.ALARM_INK),
    Link.ENDED: ("ENDED", theme.MUTED),
}
_ACKNOWLEDGE = "Acknowledge (Enter)"

_SIZE = 13
_GAP = 22
_MOST_NAMED = 4
_LIVE_KEYS = {"M": "marker", "A": "alerts", "E": "electrodes"}
_STORED_KEYS = {"Space": "play", "Click": "jump", "← →": "scroll"}
_LAYOUT_KEYS = {"sleep": {"← →": "epoch", "↑ ↓": "gain"}, "scanner": {"↑ ↓": "gain"}}
_COMMON_KEYS = {
    "+ −": "zoom time",
    "L": "layout",
    "W": "warnings",
    "S": "screenshot",
    "F": "full screen",
}
LINE_HEIGHT = 19
_LINE_LENGTH = 185
"""The characters that fit across the narrowest window."""
_MOST_WARNINGS = 2

Line = list[tuple[str, str]]


class _Banner(NamedTuple):
    title: str
    text: str
    colour: str
    ink: str


def _banner_for(shot: Snapshot) -> _Banner | None:
    """Return what is most urgent, if anything is."""
    if shot.link.is_fault:
        since = f" Last sample {_ago(shot.silence)}." if shot.silence >= 1 else ""
        return _Banner("NO DATA", f"{_FAULTS[shot.link]}.{since}", theme.ALARM, theme.INK)
    alerts = _alerts(shot)
    if error := shot.status.get("storage_error"):
        title, text = ("ALERT, NOT STORING", alerts) if alerts else ("NOT STORING", error)
        return _Banner(title, text, theme.ALARM, theme.INK)
    if not shot.unacknowledged:
        return None
    if alerts and set(shot.unacknowledged) & set(shot.status["alerts"]):
        return _Banner("ALERT", alerts, theme.CAUTION, theme.PAGE)
    # It has passed, but no one has seen it yet.
    return _Banner("EARLIER", "  ·  ".join(shot.unacknowledged), theme.CAUTION, theme.PAGE)


def _alerts(shot: Snapshot) -> str:
    return "  ·  ".join(shot.status.get("alerts") or ()) if shot.link.has_data else ""


class HeaderPanel(Panel):
    """The connection's state and the times keep their places, also under a banner."""

    background = theme.PAGE

    def content(self, shot: Snapshot) -> object:
        state = shot.link, shot.paused, shot.unacknowledged, _alerts(shot)
        return state, _banner_for(shot), _time(shot), shot.time_of_day, _block(shot)

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        banner = _banner_for(shot)
        if banner:
            pen.fill(self.box, banner.colour, radius=9)
        line = self._paint_badge(pen, self.box.inset(left=7, right=14), shot)
        line = self._paint_times(pen, line, shot, banner.ink if banner else theme.INK)
        if banner is None:
            block = pen.text(_block(shot), line, 17, theme.ACCENT, RIGHT)
            title = shot.info.source.get("name") if shot.info else None
            line = line.inset(right=block.width + 20)
            if alerts := _alerts(shot):  # acknowledged, and still raised
                taken = pen.text(f"Alert: {alerts}", line, 17, theme.CAUTION, bold=True)
                line = line.inset(left=taken.width + 20)
            pen.text(title or shot.name, line, 17)
            return
        if shot.unacknowledged:
            button, line = line.cut_right(pen.width(_ACKNOWLEDGE, 14, True) + 24, gap=12)
            pen.fill(button.inset(top=7, bottom=7), theme.PAGE, radius=6)
            pen.text(_ACKNOWLEDGE, button, 14, theme.INK, CENTRE, bold=True)
        title_box = pen.text(banner.title, line, 24, banner.ink, bold=True)
        pen.text(banner.text, line.inset(left=title_box.width + 16), 19, banner.ink)

    def _paint_badge(self, pen: Pen, line: Box, shot: Snapshot) -> Box:
        word, colour = _BADGES[shot.link]
        if shot.paused and shot.link is Link.LIVE:
            word, colour = "PAUSED", theme.CAUTION
        badge, line = line.cut_left(pen.width(word, 14, True) + 40, gap=16)
        pen.fill(badge.inset(top=7, bottom=7), theme.WELL, radius=13)
        pen.disc(badge.left + 14, badge.y, 4.5, colour)
        pen.text(word, badge.inset(left=14), 14, colour, CENTRE, bold=True)
        return line

    def _paint_times(self, pen: Pen, line: Box, shot: Snapshot, ink: str) -> Box:
        for caption, time in (("clock", shot.time_of_day), ("run", _time(shot))):
            if time:
                line = line.inset(right=pen.text(time, line, 22, ink, RIGHT, True).width + 6)
                line = line.inset(right=pen.text(caption, line, 12, ink, RIGHT).width + 18)
        return line


def _ago(seconds: float) -> str:
    return f"{seconds // 60:.0f} min ago" if seconds >= 120 else f"{int(seconds)} s ago"


def _time(shot: Snapshot) -> str:
    if shot.link is Link.STORED:
        return f"{clock(shot.time, hours=True)} of {clock(shot.history.length, hours=True)}"
    return clock(shot.time, hours=True) if shot.info else ""


def _block(shot: Snapshot) -> str:
    block = shot.status.get("block")
    if not block or not shot.link.has_data:
        return ""
    place = f"block {block['index']} of {block['count']}"
    if block["kind"] == "wait":
        cue = "Space" if waits_for_key(block) else f'the marker "{block["waits_for"]}"'
        return f"{place} waits for {cue}"
    return f"{block['kind']}, {place}, {clock(block['remaining_s'] or 0)} left"


class Status(Panel):
    background = theme.PAGE

    def content(self, shot: Snapshot) -> object:
        return _facts(shot), _storage(shot)

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        line = paint_facts(pen, self.box, _facts(shot))
        pen.text(_fit(pen, _storage(shot), line.width), line, _SIZE, theme.MUTED, RIGHT)


def paint_facts(pen: Pen, line: Box, facts: list[tuple[str, str]]) -> Box:
    """Write texts in their colours, with dots between them, and return the room that is left."""
    for index, (text, colour) in enumerate(facts):
        if line.width < 40:
            break
        if index:
            pen.disc(line.left - _GAP / 2, line.y, 1.3, theme.FAINT)
        line = line.inset(left=pen.text(text, line, _SIZE, colour).width + _GAP)
    return line


def _facts(shot: Snapshot) -> list[tuple[str, str]]:
    if (info := shot.info) is None:
        return []
    source, bad, valid = info.source, shot.status.get("bad_channels") or {}, shot.value("valid")
    facts = {
        f"{str(source.get('kind', 'source')).capitalize()}, {source['rate']:g} Hz": False,
        f"{len(info.channels) - len(bad)} of {len(info.channels)} channels in use": False,
    }
    if bad:
        facts[f"bad: {_name(bad)}"] = True
    facts[f"delay {info.delay_ms:.0f} ms"] = False
    facts[f"window {info.settings['window']:g} s"] = False
    if len(info.channels) >= MIN_CHANNELS:
        facts[f"valid {number(100 * valid, '.0f')} %"] = valid < 0.5
        if shot.layout != "rest" and shot.link.has_data and shot.status.get("unlabelled"):
            facts[f"unlabelled: {shot.status['unlabelled']}"] = True  # or the maps say it
    return [(text, theme.CAUTION if is_bad else theme.MUTED) for text, is_bad in facts.items()]


def _storage(shot: Snapshot) -> str:
    if not shot.status:
        return ""
    folder = shot.status.get("folder")
    if folder and shot.status.get("storage_error"):
        return f"not storing in {folder}"
    return f"stored in {folder}" if folder else "not stored"


def _name(bad: dict[str, str]) -> str:
    if len(bad) <= 2:
        return ", ".join(f"{name} ({fault})" if fault else name for name, fault in bad.items())
    return some_of(bad, _MOST_NAMED)


class Remark(Panel):
    def __init__(self, box: Box, words: str) -> None:
        super().__init__(box)
        self._words = words

    def content(self, shot: Snapshot) -> object:
        return self._words

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        pen.text(self._words, self.box, _SIZE, theme.MUTED, CENTRE)


class Keys(Panel):
    background = theme.PAGE

    def content(self, shot: Snapshot) -> object:
        return shot.notice or _keys(shot)

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        if shot.notice:
            pen.text(_fit(pen, shot.notice, self.box.width), self.box, _SIZE, theme.INK)
        else:
            pen.keys(_keys(shot).items(), self.box)


def _keys(shot: Snapshot) -> dict[str, str]:
    space = "resume" if shot.paused else "pause"
    if waits_for_key(shot.status.get("block")):
        space = "start the block"
    own = _STORED_KEYS if shot.link is Link.STORED else {"Space": space} | _LIVE_KEYS
    return own | _LAYOUT_KEYS.get(shot.layout, {}) | _COMMON_KEYS


def _fit(pen: Pen, text: str, width: float) -> str:
    """Shorten in the middle, since the end of a path is what tells it from others."""
    for kept in range(min(len(text), 200) // 3, 0, -1):
        if pen.width(text, _SIZE) <= width:
            break
        text = f"{text[:kept]}…{text[-2 * kept :]}"
    return text


def warnings_of(shot: Snapshot) -> list[str]:
    """Return all warnings of the run, oldest first."""
    notes = shot.info.notes if shot.info else []
    return list(dict.fromkeys([*notes, *shot.status.get("warnings", ())]))


def notice_lines(shot: Snapshot) -> list[Line]:
    """Return the texts and colours of each line."""
    lines: list[Line] = []
    room = 0
    present = indicators(shot.status) if shot.link.has_data else []
    for text, level in present:
        if len(text) > room:
            lines.append([])
            room = _LINE_LENGTH
        lines[-1].append((text, theme.LEVELS.get(level, theme.CAUTION)))
        room -= len(text) + 4
    warnings = warnings_of(shot)
    for count, text in list(enumerate(warnings, 1))[-_MOST_WARNINGS:]:
        lines.append([(f"Warning {count} of {len(warnings)}: {text}", theme.CAUTION)])
    return lines


class Notices(Panel):
    background = theme.PAGE

    def content(self, shot: Snapshot) -> list[Line]:
        return notice_lines(shot)

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        lines = self.content(shot)
        for line, box in zip(lines, self.box.rows([1] * len(lines)), strict=True):
            paint_facts(pen, box, line)
