"""What stands in for the panels until a monitor is found."""

from rtms.display import theme
from rtms.display.box import Box
from rtms.display.panels.panel import Panel
from rtms.display.pen import CENTRE, Pen
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Snapshot


class Waiting(Panel):
    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        title, hint = Box.around(self.box.x, self.box.y, self.box.width, 84).rows([1, 1])
        pen.text(f'Waiting for the monitor "{shot.name}"', title, 28, theme.INK, CENTRE)
        words = "The display fills in once rtms monitor has found its EEG stream."
        pen.text(words, hint, 16, theme.MUTED, CENTRE)
