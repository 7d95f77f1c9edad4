"""Pictures of maps: seen from above, nose up, red positive."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape
from math import ceil
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Circle

from rtms.core.arrays import Floats
from rtms.core.palette import class_colours
from rtms.montage.sphere import flatten, topography_matrix

SMOOTH_DPI = 100
"""Enough for heads in a vector image. It keeps all their pixels, and a viewer interpolates."""

_PIXELS = 96
_HEAD_INCHES = 1.45
_MOST_COLUMNS = 10
_INK, _WARNING_INK = "#222222", "#B3261E"


class NotebookFigure(Figure):
    """A figure that a notebook shows by itself. It stays out of pyplot, and so opens no window."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=100)
        return content.getvalue()

    def as_html(self, title: str) -> str:
        """Return the title and the picture, for the ``_repr_html_`` of what it shows."""
        source = "data:image/png;base64," + base64.b64encode(self._repr_png_()).decode()
        return f'<p><b>{escape(title)}</b></p><img src="{source}" alt="{escape(title)}">'


class MapRow(NamedTuple):
    """A set of maps to draw side by side, each with a caption; a flagged caption is red."""

    title: str
    maps: Floats
    positions: Floats
    captions: Sequence[str]
    flagged: Sequence[bool] = ()


def draw_maps(maps: Floats, positions: Floats, classes: Sequence[str]) -> NotebookFigure:
    """Draw classes × channels as heads, each ringed in its class's colour."""
    return draw_rows([MapRow("", maps, positions, classes)])


def draw_rows(rows: Sequence[MapRow]) -> NotebookFigure:
    """Draw several sets, one under the other."""
    figure = NotebookFigure(figsize=_inches(rows), layout="constrained")
    fill(figure, rows)
    return figure


def draw_choice(
    rows: Sequence[MapRow],
    counts: Sequence[int],
    curves: Mapping[str, Sequence[float]],
    chosen: int,
) -> Figure:
    """Draw the solutions with different numbers of classes beside the criteria that judge them."""
    width, height = _inches(rows)
    figure = Figure(figsize=(width + 3.2, max(height, 5.5)), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[3.2, width], squeeze=False)[0]
    fill(right, rows)
    for axes, (title, values) in zip(left.subplots(len(curves)), curves.items(), strict=True):
        axes.axvline(chosen, color="#DDDDDD", linewidth=10)
        axes.plot(counts, values, "o-", color=_INK)
        axes.set_xticks(counts[:: ceil(len(counts) / 10)])
        axes.set_title(title, fontsize=10, loc="left")
        axes.spines[["top", "right"]].set_visible(False)
    left.supxlabel("classes", fontsize=10)
    return figure


def _grid(rows: Sequence[MapRow]) -> tuple[int, list[int]]:
    """Return the number of columns, and the lines that each row wraps into."""
    columns = min(max(len(row.maps) for row in rows), _MOST_COLUMNS)
    return columns, [ceil(len(row.maps) / columns) for row in rows]


def _inches(rows: Sequence[MapRow]) -> tuple[float, float]:
    columns, lines = _grid(rows)
    titles = sum(bool(row.title) for row in rows)
    return columns * _HEAD_INCHES, sum(lines) * (_HEAD_INCHES + 0.25) + titles * 0.25


def fill(figure: Figure | SubFigure, rows: Sequence[MapRow]) -> None:
    """Draw the sets into a figure, or into a part of one."""
    columns, lines = _grid(rows)
    panels = figure.subfigures(len(rows), height_ratios=lines, squeeze=False)[:, 0]
    for row, panel, height in zip(rows, panels, lines, strict=True):
        if row.title:
            panel.suptitle(row.title, x=0.01, ha="left", fontsize=11, parse_math=False)
        cells = panel.subplots(height, columns, squeeze=False).ravel()
        for axes in cells:
            axes.set(xlim=(-1.1, 1.1), ylim=(-1.08, 1.18), aspect="equal")
            axes.set_axis_off()
        matrix, _ = topography_matrix(row.positions, _PIXELS)
        for index, colour in enumerate(class_colours(len(row.maps))):
            field = (matrix @ row.maps[index]).reshape(_PIXELS, _PIXELS)
            _draw_head(cells[index], field / np.abs(row.maps[index]).max(), row.positions, colour)
            ink = _WARNING_INK if row.flagged and row.flagged[index] else _INK
            cells[index].set_title(
                row.captions[index], loc="center", color=ink, pad=2, parse_math=False
            )


def _draw_head(axes: Axes, field: Floats, positions: Floats, colour: str) -> None:
    outline = Circle((0, 0), 0.98, fill=False, edgecolor=colour, linewidth=2.5, zorder=3)
    axes.add_patch(outline)
    square = (-1, 1, -1, 1)
    image = axes.imshow(
        field,
        "RdBu_r",
        vmin=-1.15,
        vmax=1.15,
        origin="lower",
        extent=square,
        interpolation="bilinear",
    )
    image.set_clip_path(outline)
    axes.plot([-0.14, 0, 0.14], [0.98, 1.14, 0.98], color=colour, linewidth=2)
    x, y = flatten(positions).T
    dots = axes.scatter(x, y, s=1.5, color=_INK, linewidths=0)
    dots.set_clip_path(outline)
