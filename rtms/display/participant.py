"""The participant's window. It needs no OpenGL, and nothing in it jumps or flashes."""

import math
import time
from collections.abc import Callable

from PySide6.QtCore import Qt, QTimer
from PySide6.QtGui import QColor, QImage, QKeyEvent, QPainter, QPaintEvent
from PySide6.QtWidgets import QWidget

from rtms.display import theme
from rtms.display.box import Box
from rtms.display.cue import Cue
from rtms.display.pen import CENTRE, Pen

_FRAME_MS = 20
_GLIDE_S = 0.06
"""Only enough to join one row of feedback to the next: more would delay it."""
_FADE_S = 0.15
NEUTRAL, REWARD = "#6C93D6", "#3DBE85"
_HEIGHT = 720


class Gauge:
    """Eases from cue to cue, and paints the result as a bar or a disc."""

    def __init__(self, shape: str, cue: Cue) -> None:
        self._paint_shape = {"bar": self._paint_bar, "disc": self._paint_disc}[shape]
        self._cue = cue
        self._level = self._presence = self._glow = 0.0
        self.advance(cue, math.inf)

    def advance(self, cue: Cue, seconds: float) -> None:
        """In a pause the gauge fades where it stands: falling would read as a punishment."""
        self._cue = cue
        glide, fade = (1 - math.exp(-seconds / each) for each in (_GLIDE_S, _FADE_S))
        known = math.isfinite(cue.feedback)
        if known:
            self._level += (glide if self._presence > 0.05 else 1) * (cue.feedback - self._level)
        self._presence += fade * (known - self._presence)
        self._glow += fade * (cue.reward - self._glow)

    def paint(self, device: QWidget | QImage) -> None:
        scale = min(device.height(), device.width()) / _HEIGHT
        page = Box(0, 0, device.width() / scale, device.height() / scale)
        with QPainter(device) as painter:
            painter.fillRect(device.rect(), theme.PAGE)
            pen = Pen(painter, scale)
            above = Box(page.x - 0.42 * page.width, page.y - 345, 0.84 * page.width, 130)
            pen.paragraph(self._cue.instruction, above, 34, theme.TRACE)
            if self._cue.gauge:
                self._paint_shape(pen, page.x, page.y)
            else:
                pen.fill(Box.around(page.x, page.y, 40, 4), theme.MUTED, radius=2)
                pen.fill(Box.around(page.x, page.y, 4, 40), theme.MUTED, radius=2)
            remark = Box.around(page.x, page.y + 260, above.width, 30)
            pen.text(self._cue.remark, remark, 20, theme.FAINT, CENTRE)

    def _paint_bar(self, pen: Pen, x: float, y: float) -> None:
        track = Box.around(x, y, 120, 400)
        pen.fill(track.inset(-6, -6, -6, -6), theme.WELL, radius=20)
        filled = track.inset(top=(1 - self._level) * track.height)
        pen.fill(filled, self._colour(), radius=14, alpha=self._presence)
        if math.isfinite(self._cue.threshold):
            goal = track.bottom - self._cue.threshold * track.height
            pen.fill(Box.around(x, goal, 176, 4), theme.INK, radius=2)

    def _paint_disc(self, pen: Pen, x: float, y: float) -> None:
        def radius(level: float) -> float:
            return 20 + 180 * level

        pen.disc(x, y, radius(1) + 6, theme.WELL)
        pen.disc(x, y, radius(self._level), self._colour(), alpha=self._presence)
        if math.isfinite(self._cue.threshold):
            pen.ring(x, y, radius(self._cue.threshold), theme.INK, 3)

    def _colour(self) -> str:
        blend = (1 - self._glow) * theme.rgba(NEUTRAL) + self._glow * theme.rgba(REWARD)
        return QColor.fromRgbF(*blend[:3].tolist()).name()


class ParticipantWindow(QWidget):
    """Esc closes it, and F switches to and from the full screen."""

    def __init__(self, cues: Callable[[], Cue], shape: str) -> None:
        super().__init__()
        self.setWindowTitle("rtms feedback")
        self.setMinimumSize(320, 240)
        self.setCursor(Qt.CursorShape.BlankCursor)
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)
        self._cues, self._gauge = cues, Gauge(shape, cues())
        self._advanced_at = time.perf_counter()  # on Windows, monotonic() ticks once a frame
        timer = QTimer(self, interval=_FRAME_MS, timerType=Qt.TimerType.PreciseTimer)
        timer.timeout.connect(self._advance)
        timer.start()

    def _advance(self) -> None:
        before, self._advanced_at = self._advanced_at, time.perf_counter()
        self._gauge.advance(self._cues(), self._advanced_at - before)
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        self._gauge.paint(self)

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() == Qt.Key.Key_Escape:
            self.close()
        elif event.key() == Qt.Key.Key_F:
            self.setWindowState(self.windowState() ^ Qt.WindowState.WindowFullScreen)


def picture_of(cue: Cue, shape: str, size: tuple[int, int]) -> QImage:
    image = QImage(*size, QImage.Format.Format_RGB32)
    Gauge(shape, cue).paint(image)
    return image
