"""What a panel is."""

from abc import ABC, abstractmethod

from rtms.display import theme
from rtms.display.box import Box
from rtms.display.pen import Pen
from rtms.display.sketch import Sketch
from rtms.display.snapshot import Snapshot


class Panel(ABC):
    """A part of the window. It lasts as long as the window's size and the run do."""

    background = theme.CARD

    def __init__(self, box: Box) -> None:
        self.box = box

    def content(self, shot: Snapshot) -> object:
        """Return what `paint` depends on. The panel is painted again only when this changes."""
        return shot.values

    @abstractmethod
    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        """Draw what stays for many frames. The sketch lies over what the pen paints."""

    def animate(self, sketch: Sketch, shot: Snapshot) -> None:  # noqa: B027
        """Draw what moves in every frame."""
