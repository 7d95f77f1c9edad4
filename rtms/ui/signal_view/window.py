"""The signal view's window: its scrolling traces, its pages and its keys. It needs no OpenGL."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from PySide6.QtCore import Qt, QTimer
from PySide6.QtGui import QCloseEvent, QColor, QImage, QKeyEvent, QMouseEvent, QPainter
from PySide6.QtWidgets import QWidget

from rtms.ui import theme
from rtms.ui.geometry import Box, electrodes_in, outline_in, round_up
from rtms.ui.pen import CENTRE, RIGHT, Pen
from rtms.ui.signal_view.preview import OFFSET_HZ, Mark, Preview, PreviewFeed
from rtms.ui.snapshot import SPANS
from rtms.ui.traces import Lane, TracePicture, paint_seconds

PAGE_SIZES = (18, 36, 72)  # the usual caps, with room for a few more sensors
_SCALES_UV = (5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000)
_HEART_FACTOR = 10
_FRAME_MS = 33
_MOST_NAMED = 32
_KEYS = (
    ("↑ ↓", "gain"),
    ("B", "band-pass"),
    ("+ −", "zoom time"),
    ("PgUp PgDn", "page"),
    ("N", "channels per page"),
    ("Click", "an electrode shows its page"),
    ("F", "full screen"),
)
_LEGEND = {"good": "good", "warning": "mains", "bad": "bad", "plain": "not judged"}
_Key = Qt.Key


class Viewpoint(NamedTuple):
    """What the viewer has chosen with the keys."""

    scale_uv: float = 100
    """From one channel to the next."""
    span: float = 10.0
    is_filtered: bool = False
    page_size: int = PAGE_SIZES[1]
    column: int = 0
    """A channel on the page that is shown."""

    def page(self, channels: int) -> range:
        """Pages are equally full, so that no channel is left alone on the last."""
        size = math.ceil(channels / math.ceil(channels / self.page_size))
        first = min(self.column, channels - 1) // size * size
        return range(first, min(first + size, channels))


class _Places:
    """Where everything lies, in points."""

    def __init__(self, page: Box) -> None:
        self.header, body = page.inset(12, 6, 12, 3).cut_top(40, gap=6)
        self.keys, body = body.cut_bottom(21, gap=6)
        self.side, self.main = body.cut_right(280, gap=8)
        self.names, self.plot = self.main.inset(10, 8, 24, 22).cut_left(104, gap=6)
        self.head = Box.around(self.side.x, self.side.top + 172, 224, 224)


class SignalWindow(QWidget):
    def __init__(self, feed: PreviewFeed[Preview]) -> None:
        super().__init__(windowTitle="rtms: signal")
        self.setMinimumSize(800, 450)
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)
        self.feed, self.view = feed, Viewpoint()
        self._picture, self._pictured = TracePicture(), object()
        self._backdrop, self._backdrop_of = QImage(), object()
        self._actions: dict[int, Callable[[], object]] = {
            _Key.Key_Up: lambda: self._step("scale_uv", _SCALES_UV, -1),
            _Key.Key_Down: lambda: self._step("scale_uv", _SCALES_UV, 1),
            _Key.Key_Plus: lambda: self._step("span", SPANS, -1),
            _Key.Key_Equal: lambda: self._step("span", SPANS, -1),
            _Key.Key_Minus: lambda: self._step("span", SPANS, 1),
            _Key.Key_B: lambda: self._step("is_filtered", (False, True), 1, wraps=True),
            _Key.Key_N: lambda: self._step("page_size", PAGE_SIZES, 1, wraps=True),
            _Key.Key_PageDown: lambda: self._turn(1),
            _Key.Key_Right: lambda: self._turn(1),
            _Key.Key_PageUp: lambda: self._turn(-1),
            _Key.Key_Left: lambda: self._turn(-1),
            _Key.Key_F: lambda: self.showNormal() if self.isFullScreen() else self.showFullScreen(),
            _Key.Key_Escape: self.showNormal,
        }
        self._timer = QTimer(self, interval=_FRAME_MS, timerType=Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self.update)
        self._timer.start()

    @property
    def scale(self) -> float:
        """The widget's own units per point."""
        return min(self.width() / 1280, self.height() / 720)

    @property
    def places(self) -> _Places:
        return _Places(Box(0, 0, self.width() / self.scale, self.height() / self.scale))

    def closeEvent(self, event: QCloseEvent) -> None:
        self._timer.stop()

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() == _Key.Key_W and event.modifiers() & Qt.KeyboardModifier.ControlModifier:
            self.close()
        elif action := self._actions.get(event.key()):
            action()

    def mousePressEvent(self, event: QMouseEvent) -> None:
        layout = self.feed.preview.layout if self.feed.preview else None
        if layout:
            x, y = electrodes_in(self.places.head, layout.positions)
            click = event.position() / self.scale
            distances = np.hypot(x - click.x(), y - click.y())
            if distances.min() < 14:
                self.view = self.view._replace(column=layout.picks[distances.argmin()])

    def paintEvent(self, event: object) -> None:
        ratio, places, problem = self.devicePixelRatio(), self.places, self.feed.problem
        scale, size = self.scale * ratio, self.size() * ratio
        preview = None if problem else self.feed.preview
        lanes = self._lanes(preview) if preview else []
        content = size, problem, lanes, self.view, preview and (preview.marks, preview.warnings)
        if content != self._backdrop_of:
            self._backdrop, self._backdrop_of = QImage(size, QImage.Format.Format_RGB32), content
            self._backdrop.fill(QColor(theme.PAGE))
            with QPainter(self._backdrop) as painter:
                self._paint_backdrop(Pen(painter, scale), preview, lanes)
        with QPainter(self) as painter:
            painter.scale(1 / ratio, 1 / ratio)
            painter.drawImage(0, 0, self._backdrop)
            if preview:
                scroll = preview.filtered if self.view.is_filtered else preview.unfiltered
                if scroll is not self._pictured:
                    self._picture, self._pictured = TracePicture(), scroll
                pen, span = Pen(painter, scale), self.view.span
                self._picture.paint(pen, places.plot, lanes, span, scroll.read, scroll.count)

    def _step(self, name: str, choices: Sequence[object], by: int, wraps: bool = False) -> None:
        index = choices.index(getattr(self.view, name)) + by
        index = index % len(choices) if wraps else min(max(index, 0), len(choices) - 1)
        self.view = self.view._replace(**{name: choices[index]})  # type: ignore[arg-type]

    def _turn(self, by: int) -> None:
        if preview := self.feed.preview:
            page = self.view.page(count := len(preview.names))
            if 0 <= (column := page.stop if by > 0 else page.start - 1) < count:
                self.view = self.view._replace(column=column)

    def _lanes(self, preview: Preview) -> list[Lane]:
        """A faulty trace is dimmer, so that its neighbours show through it."""
        return [
            Lane(preview.names[c], c, self._unit(preview, c), bool(preview.marks[c].words))
            for c in self.view.page(len(preview.names))
        ]

    def _unit(self, preview: Preview, column: int) -> float:
        """A voltage has the fixed scale. Any other channel has one that fits all it has shown."""
        if preview.is_voltage[column]:
            return self.view.scale_uv * (_HEART_FACTOR if column in preview.hearts else 1)
        return round_up(2 * preview.reaches[column])

    def _paint_backdrop(self, pen: Pen, preview: Preview | None, lanes: list[Lane]) -> None:
        places, problem = self.places, self.feed.problem
        pen.fill(places.main, theme.CARD, radius=9)
        pen.fill(places.side, theme.CARD, radius=9)
        pen.keys(_KEYS, places.keys.inset(left=6))
        line = places.header.inset(left=14, right=14)
        if preview is None:
            if self.feed.preview:
                pen.fill(places.header, theme.ALARM, radius=9)
            pen.text("NO DATA" if self.feed.preview else "Signal", line, 24, theme.INK, bold=True)
            pen.paragraph(problem, places.main.inset(90, 90, 90, 90), 20, theme.MUTED)
            return
        columns = [lane.column for lane in lanes]
        self._paint_header(pen, line, preview, columns)
        paint_seconds(pen, places.plot._replace(top=places.plot.bottom), self.view.span)
        _paint_names(pen, places, preview, columns)
        _paint_quality(pen, places, preview, columns)

    def _paint_header(self, pen: Pen, line: Box, preview: Preview, columns: list[int]) -> None:
        band = "Band-pass {:g}–{:g} Hz".format(*preview.band)
        title = band if self.view.is_filtered else f"Unfiltered above {OFFSET_HZ:g} Hz"
        line = line.inset(left=pen.text(title, line, 22, theme.INK, bold=True).width + 24)
        scale = f"{self.view.scale_uv:g} µV from one channel to the next, positive up"
        line = line.inset(left=pen.text(scale, line, 16, theme.ACCENT).width + 24)
        page = f"channels {columns[0] + 1}–{columns[-1] + 1} of {len(preview.names)}"
        line = line.inset(right=pen.text(page, line, 16, theme.INK, RIGHT).width + 24)
        pen.text(f"{self.feed.name}, {preview.rate:g} Hz", line, 16, theme.MUTED, RIGHT)


def _paint_names(pen: Pen, places: _Places, preview: Preview, columns: list[int]) -> None:
    for column, lane in zip(columns, places.names.rows([1] * len(columns)), strict=True):
        level, fault = preview.marks[column]
        colour, size = theme.LEVELS[level], min(14, lane.height + 1)
        if fault:
            pen.fill(lane._replace(width=places.plot.right - lane.left), colour, alpha=0.14)
        pen.disc(lane.right - 5, lane.y, min(4, 0.35 * lane.height), colour)
        name = preview.names[column] + (f" ÷{_HEART_FACTOR}" if column in preview.hearts else "")
        name += "" if preview.is_voltage[column] else " (not µV)"
        pen.text(name, lane.inset(right=14), size, colour if fault else theme.MUTED, RIGHT)


def _paint_quality(pen: Pen, places: _Places, preview: Preview, columns: list[int]) -> None:
    room = places.side.inset(14, 9, 14, 9)
    pen.heading(room, "Quality", "from above" if preview.layout else "")
    if preview.layout:
        _paint_head(pen, places.head, preview, columns)
        room = room.inset(top=places.head.bottom - room.top - 12)
    legend, room = room.inset(top=24).cut_top(16, gap=10)
    for level, word in _LEGEND.items():
        pen.disc(legend.left + 4, legend.y, 4, theme.LEVELS[level])
        legend = legend.inset(left=pen.text(word, legend.inset(left=12), 12).width + 22)
    if preview.warnings:
        box, room = room.cut_bottom(0.55 * room.height, gap=6)
        pen.paragraph("\n".join(preview.warnings), box, 12, theme.CAUTION)
    _paint_faults(pen, room, list(zip(preview.names, preview.marks, strict=True)))


def _paint_head(pen: Pen, head: Box, preview: Preview, columns: list[int]) -> None:
    """The electrodes of other pages are dimmer, unless something is wrong with them."""
    layout = preview.layout
    assert layout
    pen.disc(head.x, head.y, head.width / 2, theme.WELL)
    pen.curve(*outline_in(head), theme.MUTED, 1.3)
    radius = min(6, 48 / math.sqrt(len(layout.picks)))
    for column, x, y in zip(layout.picks, *electrodes_in(head, layout.positions), strict=True):
        level, is_faulty = preview.marks[column].level, bool(preview.marks[column].words)
        alpha = 1 if is_faulty or column in columns else 0.35
        pen.disc(x, y, radius + 1.5 * is_faulty, theme.LEVELS[level], alpha)
        if is_faulty:
            pen.ring(x, y, radius + 2, theme.INK, 1.2)
        if len(layout.picks) <= _MOST_NAMED:
            pen.text(preview.names[column], Box.around(x, y + 14, 44, 10), 10, theme.INK, CENTRE)


def _paint_faults(pen: Pen, room: Box, marks: list[tuple[str, Mark]]) -> None:
    lines = [(f"{name}: {words}", theme.LEVELS[level]) for name, (level, words) in marks if words]
    if not lines:
        is_judged = any(mark.level == "good" for _, mark in marks)
        lines = [("No channel stands out." if is_judged else "Not judged yet.", theme.MUTED)]
    if len(lines) > (most := int(room.height // 18)):
        lines[most - 1 :] = [(f"and {len(lines) - most + 1} more", theme.CAUTION)]
    for text, colour in lines:
        line, room = room.cut_top(18)
        pen.text(text, line, 14, colour)
