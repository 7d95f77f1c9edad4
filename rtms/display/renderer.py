"""A frame in four vispy draw calls: the painted backdrop, scalps, areas and strokes."""

import numpy as np
from numpy.typing import NDArray
from vispy import gloo

from rtms.base.arrays import Floats
from rtms.display import shaders, theme
from rtms.display.box import Box
from rtms.display.sketch import Sketch

_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], np.float32)
_TRIANGLES = np.array([0, 1, 2, 2, 1, 3], np.uint32)
_OFF_SCREEN = np.array([-9, -9, -9, -9, 0, 0, 0, 0, 0], np.float32)


class Renderer:
    """Draws into the current OpenGL context."""

    def __init__(self) -> None:
        self._backdrop = gloo.Program(*shaders.BACKDROP)
        self._backdrop["corner"] = _CORNERS
        self._backdrop["picture"] = self._picture = gloo.Texture2D((1, 1, 4))
        self._scalps = _Quads(*shaders.SCALP, step=8)
        self._areas = _Quads(*shaders.AREA, step=512)
        self._strokes = _Quads(*shaders.STROKE, step=512)
        self._fields = gloo.Texture2D((1, 1, 4), interpolation="linear")
        self._scalps.program["fields"] = self._fields
        colours = (theme.diverging(np.linspace(-1, 1, 256)) * 255).astype(np.uint8)
        self._scalps.program["colours"] = gloo.Texture2D(colours[None], interpolation="linear")
        self._scalps.program["card"] = theme.rgba(theme.CARD)[:3]
        self._size = (1, 1)

    def resize(self, size: tuple[int, int], scale: float) -> None:
        """Set the frame's width and height in pixels, and the pixels to a point."""
        self._size = size
        self._picture.resize((size[1], size[0], 4))
        for quads in (self._scalps, self._areas, self._strokes):
            quads.program["frame"] = (*size, scale)

    def paste(self, pixels: NDArray[np.uint8], left: int, top: int) -> None:
        """Replace a part of the backdrop."""
        self._picture.set_data(pixels, offset=(top, left), copy=True)

    def draw(self, sketch: Sketch) -> None:
        gloo.set_viewport(0, 0, *self._size)
        gloo.set_state(blend=False, depth_test=False, clear_color=theme.PAGE)
        self._backdrop.draw("triangle_strip")
        # The frame stays opaque, or the desktop would show through the curves' edges.
        gloo.set_state(blend=True, blend_func=("src_alpha", "one_minus_src_alpha", "zero", "one"))
        if sketch.scalps:
            self._draw_scalps(sketch.scalps)
        self._areas.draw(sketch.areas)
        self._strokes.draw(sketch.strokes)

    def _draw_scalps(self, scalps: list[tuple[Box, Floats, float]]) -> None:
        stacked = np.concatenate([image for _, image, _ in scalps])
        self._fields.set_data(_spread(stacked))
        rows = [
            (box.left, box.top, box.right, box.bottom, light, index, len(scalps), len(image), 0)
            for index, (box, image, light) in enumerate(scalps)
        ]
        self._scalps.draw([np.array(rows, np.float32)])


def _spread(values: Floats) -> NDArray[np.uint8]:
    """Dither −1 to 1 over four bytes whose mean has ten bits: float textures need OpenGL 3."""
    levels = (np.clip(values, -1, 1) + 1) * 127.5
    return (levels[..., None] + np.array([0, 0.25, 0.5, 0.75], np.float32)).astype(np.uint8)


class _Quads:
    """A quadrilateral for each row of nine numbers; the vertex shader places its corners."""

    _VERTEX = np.dtype(
        [("ends", "f4", 4), ("extent", "f4"), ("style", "f4", 4), ("corner", "f4", 2)]
    )

    def __init__(self, vertex_shader: str, fragment_shader: str, step: int) -> None:
        self.program = gloo.Program(vertex_shader, fragment_shader)
        self._step = step
        self._allocate(step)

    def draw(self, parts: list[Floats]) -> None:
        rows = np.concatenate([np.empty((0, 9), np.float32), *parts])
        rows = rows[np.isfinite(rows.sum(axis=1))]
        if len(rows) > len(self._vertices):
            self._allocate(len(rows) + -len(rows) % self._step)
        self._vertices[: len(rows), :, :9] = rows[:, None]
        self._vertices[len(rows) :, :, :9] = _OFF_SCREEN
        self._buffer.set_subdata(self._vertices.reshape(-1).view(self._VERTEX))
        self.program.draw("triangles", self._indices)

    def _allocate(self, count: int) -> None:
        """Buffers only grow: ones of a new size in every frame would fragment the heap."""
        self._vertices = np.zeros((count, 4, 11), np.float32)
        self._vertices[..., 9:] = _CORNERS
        self._buffer = gloo.VertexBuffer(np.zeros(4 * count, self._VERTEX))
        self.program.bind(self._buffer)
        firsts = np.arange(0, 4 * count, 4, dtype=np.uint32)
        self._indices = gloo.IndexBuffer((firsts[:, None] + _TRIANGLES).ravel())
