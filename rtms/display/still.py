"""Frames without a window: through a hidden one where there is a screen, and else through EGL."""

import os

from PySide6.QtGui import QImage
from vispy import app, gloo

from rtms.base.errors import RtmsError
from rtms.display.board import Board
from rtms.display.screen import has_opengl, has_screen, start_qt
from rtms.display.snapshot import Snapshot


class Still:
    """An off-screen board."""

    def __init__(self) -> None:
        start_qt(on_screen=has_screen())
        self._canvas = _hidden_canvas()
        self.board = Board()

    def render(self, shot: Snapshot, size: tuple[int, int]) -> QImage:
        self._canvas.set_current()
        with gloo.FrameBuffer(gloo.RenderBuffer(size[::-1])):
            self.board.draw(shot, size)
            pixels = gloo.read_pixels((0, 0, *size)).tobytes()
        return QImage(pixels, *size, QImage.Format.Format_RGBX8888).copy()


def _hidden_canvas() -> app.Canvas:
    if has_screen() and has_opengl():
        canvas = app.Canvas(app="pyside6", size=(8, 8))
        canvas.native.grabFramebuffer()  # a hidden widget makes its context only when asked to
        return canvas
    os.environ.setdefault("EGL_PLATFORM", "surfaceless")
    try:
        return app.Canvas(app="egl", size=(8, 8))
    except (RuntimeError, OSError, IndexError):
        raise RtmsError(
            "There is no OpenGL to draw with, on a screen or through EGL. Install a graphics "
            "driver or Mesa (see docs/display.md), or use rtms report for pictures of a run."
        ) from None
