"""The operator's window: a vispy canvas, its keys, and a line for typing markers."""

from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from PySide6.QtCore import QRect, Qt, QTimer
from PySide6.QtGui import QCloseEvent, QKeyEvent, QMouseEvent, QWheelEvent
from PySide6.QtWidgets import QLineEdit, QVBoxLayout, QWidget
from vispy import app

from rtms.core.errors import RtmsError
from rtms.core.schedule import KEY
from rtms.core.text import printable
from rtms.live.control import ask
from rtms.ui import theme
from rtms.ui.alerts import AlertEditor
from rtms.ui.board import Board
from rtms.ui.controls import Controls, Feed
from rtms.ui.jobs import Job, signal_options
from rtms.ui.panels.bars import HeaderPanel, warnings_of
from rtms.ui.panels.history import HistoryPanel
from rtms.ui.pen import save_png
from rtms.ui.screen import has_opengl
from rtms.ui.snapshot import Link, waits_for_key
from rtms.ui.widgets import dialog, show_text

_FRAME_MS = 33
_LONGEST_MARKER = 200
_CONTROL = Qt.KeyboardModifier.ControlModifier
_Key = Qt.Key


class _MarkerEntry(QLineEdit):
    def keyPressEvent(self, event: QKeyEvent) -> None:
        """Keep Enter from the window, where it would acknowledge an alert."""
        super().keyPressEvent(event)
        event.setAccepted(event.key() != _Key.Key_Escape)


class OperatorWindow(QWidget):
    """Shows a feed. By default the run's purpose chooses the layout, and that the span."""

    def __init__(self, feed: Feed, span: float | None = None, layout: str | None = None) -> None:
        if not has_opengl():
            raise RtmsError(
                "There is no window, because this screen has no OpenGL 2.1. "
                "Update the graphics driver, or run rtms view on another computer."
            )
        super().__init__()
        self.setWindowTitle(f"rtms: {printable(feed.name)}")
        self.setMinimumSize(800, 450)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self._controls = Controls(feed, span, layout)
        self._playback, self._notes = feed.playback, feed.notes
        self.shot = self._controls.snapshot()
        self.canvas = app.Canvas(app="pyside6", parent=self, autoswap=False)  # Qt swaps
        self.canvas.events.draw.ignore_callback_errors = False
        self.canvas.events.draw.connect(self._draw)
        self.canvas.native.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.canvas.native.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.board = Board()
        page = QVBoxLayout(self)
        page.setContentsMargins(0, 0, 0, 0)
        page.addWidget(self.canvas.native)
        self._entry = self._make_entry()
        self._signal_view: Job | None = None
        self._actions = self._common_keys() | self._own_keys()
        self._timer = QTimer(self, interval=_FRAME_MS, timerType=Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self.advance)
        self._timer.start()

    def closeEvent(self, event: QCloseEvent) -> None:
        self._timer.stop()

    def advance(self) -> None:
        """Take in what is new, and ask for the next frame."""
        if self._signal_view and (failure := self._signal_view.failure()):
            self._signal_view = None
            self._controls.tell(failure)
        self.shot = self._controls.snapshot()
        self.canvas.update()

    def _draw(self, event: Any) -> None:
        native = self.canvas.native
        size = native.size() * native.devicePixelRatio()
        self.board.draw(self.shot, (size.width(), size.height()))

    def _common_keys(self) -> dict[int, Callable[[], object]]:
        return {
            _Key.Key_Plus: lambda: self._controls.zoom(1),
            _Key.Key_Equal: lambda: self._controls.zoom(1),
            _Key.Key_Minus: lambda: self._controls.zoom(-1),
            _Key.Key_Up: lambda: self._controls.magnify(1),
            _Key.Key_Down: lambda: self._controls.magnify(-1),
            _Key.Key_Left: lambda: self._controls.step(-1),
            _Key.Key_Right: lambda: self._controls.step(1),
            _Key.Key_PageUp: lambda: self._controls.step(-1, by_epoch=True),
            _Key.Key_PageDown: lambda: self._controls.step(1, by_epoch=True),
            _Key.Key_L: self._controls.turn_layout,
            _Key.Key_T: self._controls.turn_trends,
            _Key.Key_W: self._list_warnings,
            _Key.Key_S: self._save_screenshot,
            _Key.Key_F: lambda: self.showNormal() if self.isFullScreen() else self.showFullScreen(),
            _Key.Key_Escape: self._escape,
        }

    def _own_keys(self) -> dict[int, Callable[[], object]]:
        if (playback := self._playback) is None:
            return {
                _Key.Key_Space: self._start_block_or_pause,
                _Key.Key_M: self._begin_marker,
                _Key.Key_A: self._edit_alerts,
                _Key.Key_E: self._open_signal_view,
                _Key.Key_Return: self._controls.alarm.acknowledge,
                _Key.Key_Enter: self._controls.alarm.acknowledge,
            }
        return {
            _Key.Key_Space: playback.toggle_play,
            _Key.Key_Home: lambda: self._controls.jump(self.shot.span),
            _Key.Key_End: lambda: playback.seek(playback.length),
        }

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() in (_Key.Key_W, _Key.Key_Q) and event.modifiers() & _CONTROL:
            self.close()
        elif action := self._actions.get(event.key()):
            action()

    def mousePressEvent(self, event: QMouseEvent) -> None:
        x, y = (event.position() * self.devicePixelRatio() / self.board.scale).toTuple()
        for panel in self.board.panels:
            if isinstance(panel, HeaderPanel) and panel.box.holds(x, y):
                self._controls.alarm.acknowledge()
            if isinstance(panel, HistoryPanel) and panel.plot.holds(x, y):
                self._controls.jump(panel.time_at(x, self.shot.history))

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        self.mousePressEvent(event)

    def wheelEvent(self, event: QWheelEvent) -> None:
        if self._playback:
            notches = (event.angleDelta().x() + event.angleDelta().y()) / 120
            self._playback.move(-notches * self.shot.span / 4)

    def _escape(self) -> None:
        if self._entry.isVisible():
            self._entry.hide()
        elif self.isFullScreen():
            self.showNormal()

    def _make_entry(self) -> QLineEdit:
        entry = _MarkerEntry(self, maxLength=_LONGEST_MARKER)
        entry.setPlaceholderText("Name the marker. Enter sends it, Esc drops it.")
        entry.returnPressed.connect(self._send_marker)
        entry.hide()
        return entry

    def _begin_marker(self) -> None:
        if not self._notes or self.shot.link in (Link.SEARCHING, Link.MONITOR_LOST, Link.ENDED):
            self._controls.tell("There is no monitor to take a marker")
            return
        self._notes.begin()
        scale = self.board.scale / self.devicePixelRatio()
        footer = QRect(0, self.height() - round(48 * scale), self.width(), round(48 * scale))
        self._entry.setGeometry(footer)
        self._entry.setStyleSheet(
            f"background: {theme.WELL}; color: {theme.INK}; border: 2px solid {theme.ACCENT};"
            f"placeholder-text-color: {theme.MUTED}; padding: 0 16px;"
            f"font-size: {round(20 * scale)}px"
        )
        self._entry.clear()
        self._entry.show()
        self._entry.setFocus()

    def _send_marker(self) -> None:
        text = self._entry.text().strip() or "marker"
        self._entry.hide()
        if self._notes:
            self._notes.finish(text)
            self._controls.tell(f"Waiting for the monitor to take: {text}")

    def _start_block_or_pause(self) -> None:
        if self._notes and waits_for_key(self.shot.status.get("block")):
            self._notes.begin()
            self._notes.finish(KEY)
        else:
            self._controls.toggle_pause()

    def _edit_alerts(self) -> None:
        window, layout = dialog(self, "Alerts of this run")
        layout.addWidget(editor := AlertEditor(lambda: self.shot.status))
        window.resize(520, 240)
        window.show()
        editor.entry.setFocus()

    def _open_signal_view(self) -> None:
        if (info := self.shot.info) is None:
            return
        settings = info.settings
        with suppress(RtmsError):  # the outlets withhold the path of a montage
            settings = ask(self.shot.status.get("control"), "describe", patience=1.0)["settings"]
        stream = info.setting("stream") or info.source["name"]
        try:
            self._signal_view = Job("signal", *signal_options(settings | {"stream": stream}))
        except RtmsError as error:
            self._controls.tell(str(error))
        else:
            self._controls.tell("Opening the signal view")

    def _list_warnings(self) -> None:
        lines = [f"{n}. {printable(text)}" for n, text in enumerate(warnings_of(self.shot), 1)]
        show_text(self, "Warnings", "\n\n".join(reversed(lines)) or "This run has no warnings.")

    def _save_screenshot(self) -> None:
        path = Path(f"rtms-{datetime.now():%Y%m%d-%H%M%S-%f}"[:-3] + ".png")
        try:
            save_png(self.canvas.native.grabFramebuffer(), path)
        except RtmsError as error:
            self._controls.tell(str(error))
        else:
            self._controls.tell(f"Saved {path.resolve()}")
