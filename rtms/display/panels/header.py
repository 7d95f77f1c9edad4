"""The top line: what is running and for how long, or else a banner that cannot be missed."""

from typing import NamedTuple

from rtms.display import theme
from rtms.display.axes import clock
from rtms.display.box import Box
from rtms.display.panels.panel import Panel
from rtms.display.pen import CENTRE, RIGHT, Pen
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Link, Snapshot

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
    Link.ENDED: ("ENDED", theme.MUTED),
}


class Banner(NamedTuple):
    title: str
    text: str
    colour: str
    ink: str


def banner_for(shot: Snapshot) -> Banner | None:
    """Return what is most urgent, if anything is."""
    if shot.link.is_fault:
        since = f" Last sample {_ago(shot.silence)}." if shot.silence >= 1 else ""
        return Banner("NO DATA", f"{_FAULTS[shot.link]}.{since}", theme.ALARM, theme.INK)
    alerts = "  ·  ".join(shot.status.get("alerts") or ()) if shot.link.has_data else ""
    if error := shot.status.get("storage_error"):
        title, text = ("ALERT, NOT STORING", alerts) if alerts else ("NOT STORING", error)
        return Banner(title, text, theme.ALARM, theme.INK)
    return Banner("ALERT", alerts, theme.CAUTION, theme.PAGE) if alerts else None


class Header(Panel):
    background = theme.PAGE

    def content(self, shot: Snapshot) -> object:
        return shot.link, shot.paused, banner_for(shot), _time(shot), _block(shot)

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        banner = banner_for(shot)
        if banner:
            pen.fill(self.box, banner.colour, radius=9)
        line = self.box.inset(left=14, right=14)
        time = pen.text(_time(shot), line, 24, banner.ink if banner else theme.INK, RIGHT, True)
        line = line.inset(right=time.width + 20)
        if banner:
            title = pen.text(banner.title, line, 26, banner.ink, bold=True)
            pen.text(banner.text, line.inset(left=title.width + 20), 20, banner.ink)
        else:
            self._paint_identity(pen, line, shot)

    def _paint_identity(self, pen: Pen, line: Box, shot: Snapshot) -> None:
        line = line.inset(left=pen.text("rtms", line, 24, theme.INK, bold=True).width + 16)
        word, colour = _BADGES[shot.link]
        if shot.paused and shot.link is Link.LIVE:
            word, colour = "PAUSED", theme.CAUTION
        badge, line = line.inset(top=7, bottom=7).cut_left(pen.width(word, 14, True) + 40, gap=16)
        pen.fill(badge, colour, radius=13, alpha=0.16)
        pen.disc(badge.left + 14, badge.y, 4.5, colour)
        pen.text(word, badge.inset(left=14), 14, colour, CENTRE, bold=True)
        block = pen.text(_block(shot), line, 17, theme.ACCENT, RIGHT)
        title = shot.info.source.get("name") if shot.info else None
        pen.text(title or shot.name, line.inset(right=block.width + 20), 17)


def _ago(seconds: float) -> str:
    return f"{seconds // 60:.0f} min ago" if seconds >= 120 else f"{int(seconds)} s ago"


def _time(shot: Snapshot) -> str:
    if shot.link is Link.STORED:
        return f"{clock(shot.time, hours=True)} of {clock(shot.history.length, hours=True)}"
    held = "paused at " if shot.paused and banner_for(shot) else ""
    return held + clock(shot.time, hours=True) if shot.info else ""


def _block(shot: Snapshot) -> str:
    block = shot.status.get("block")
    if not block or not shot.link.has_data:
        return ""
    place = f"block {block['index']} of {block['count']}"
    return f"{block['kind']}, {place}, {clock(block['remaining_s'] or 0)} left"
