"""Turns snapshots into frames, and repaints only the panels whose content has changed."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from PySide6.QtGui import QColor, QImage, QPainter

from rtms.base.info import RunInfo
from rtms.display import theme
from rtms.display.box import Box
from rtms.display.layout import LEAST_SIZE, Layout
from rtms.display.panels.panel import Panel
from rtms.display.pen import Pen
from rtms.display.renderer import Renderer
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Snapshot


class Board:
    """All panels of one window, or of one picture."""

    def __init__(self) -> None:
        self.scale = 1.0
        self.panels: list[Panel] = []
        self._renderer = Renderer()
        self._laid_out_for: tuple[tuple[int, int], RunInfo | None] | None = None
        self._painted: dict[Panel, tuple[object, Sketch]] = {}

    def draw(self, shot: Snapshot, size: tuple[int, int]) -> None:
        """Draw a frame of `size` pixels in the current OpenGL context."""
        if (size, shot.info) != self._laid_out_for:
            self._lay_out(size, shot.info)
        frame = Sketch()
        for panel in self.panels:
            frame.add(self._paint(panel, shot))
            panel.animate(frame, shot)
        self._renderer.draw(frame)

    def _lay_out(self, size: tuple[int, int], info: RunInfo | None) -> None:
        self._laid_out_for = (size, info)
        self.scale = min(size[0] / LEAST_SIZE[0], size[1] / LEAST_SIZE[1])
        self._renderer.resize(size, self.scale)
        page = Box(0, 0, size[0] / self.scale, size[1] / self.scale)
        layout = Layout(page, info)
        self.panels, self._painted = layout.panels, {}
        with self._pen(page, theme.PAGE) as pen:
            for card in layout.cards:
                pen.fill(card, theme.CARD, radius=9)

    def _paint(self, panel: Panel, shot: Snapshot) -> Sketch:
        content = panel.content(shot)
        if panel not in self._painted or self._painted[panel][0] != content:
            sketch = Sketch()
            with self._pen(panel.box, panel.background) as pen:
                panel.paint(pen, sketch, shot)
            self._painted[panel] = (content, sketch)
        return self._painted[panel][1]

    @contextmanager
    def _pen(self, box: Box, background: str) -> Iterator[Pen]:
        """Paint a part of the backdrop afresh."""
        edges = (box.left, box.top, box.right, box.bottom)
        left, top, right, bottom = (round(edge * self.scale) for edge in edges)
        image = QImage(right - left, bottom - top, QImage.Format.Format_RGBX8888)
        image.fill(QColor(background))
        with QPainter(image) as painter:
            painter.translate(-left, -top)
            yield Pen(painter, self.scale)
        pixels = np.frombuffer(image.constBits(), np.uint8)
        self._renderer.paste(pixels.reshape(image.height(), image.width(), 4), left, top)
