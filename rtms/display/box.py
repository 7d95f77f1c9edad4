"""Rectangles, in points: a 1280×720 window has one to a pixel, a larger one scales them."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple


class Box(NamedTuple):
    """The origin is at the top left, and y grows downward."""

    left: float
    top: float
    width: float
    height: float

    @classmethod
    def around(cls, x: float, y: float, width: float, height: float) -> "Box":
        return cls(x - width / 2, y - height / 2, width, height)

    @property
    def right(self) -> float:
        return self.left + self.width

    @property
    def bottom(self) -> float:
        return self.top + self.height

    @property
    def x(self) -> float:
        """The centre's x."""
        return self.left + self.width / 2

    @property
    def y(self) -> float:
        """The centre's y."""
        return self.top + self.height / 2

    def holds(self, x: float, y: float) -> bool:
        return self.left <= x <= self.right and self.top <= y <= self.bottom

    def inset(self, left: float = 0, top: float = 0, right: float = 0, bottom: float = 0) -> "Box":
        width, height = self.width - left - right, self.height - top - bottom
        return Box(self.left + left, self.top + top, width, height)

    def cut_top(self, height: float, gap: float = 0) -> tuple["Box", "Box"]:
        """Return a strip of this height, and what is left below it."""
        return self._replace(height=height), self.inset(top=height + gap)

    def cut_bottom(self, height: float, gap: float = 0) -> tuple["Box", "Box"]:
        return self.inset(top=self.height - height), self.inset(bottom=height + gap)

    def cut_left(self, width: float, gap: float = 0) -> tuple["Box", "Box"]:
        return self._replace(width=width), self.inset(left=width + gap)

    def cut_right(self, width: float, gap: float = 0) -> tuple["Box", "Box"]:
        return self.inset(left=self.width - width), self.inset(right=width + gap)

    def rows(self, weights: Sequence[float], gap: float = 0) -> list["Box"]:
        """Share the height out in these proportions."""
        shares = _share(self.top, self.height, weights, gap)
        return [self._replace(top=top, height=height) for top, height in shares]

    def columns(self, weights: Sequence[float], gap: float = 0) -> list["Box"]:
        shares = _share(self.left, self.width, weights, gap)
        return [self._replace(left=left, width=width) for left, width in shares]


def _share(
    start: float, length: float, weights: Sequence[float], gap: float
) -> list[tuple[float, float]]:
    unit = (length - gap * (len(weights) - 1)) / sum(weights)
    sizes = [weight * unit for weight in weights]
    starts = accumulate((size + gap for size in sizes), initial=start)
    return list(zip(starts, sizes, strict=False))
