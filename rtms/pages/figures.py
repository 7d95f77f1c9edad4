"""Figures in the page's style, embedded in it."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.figure import Figure

INK, MUTED, FAINT, ACCENT, WARM = "#1F2933", "#66727F", "#E3E7EB", "#2B6A99", "#C2571A"
WIDTH = 9.6
"""Inches that fill the page's column."""

_PIXELS_AN_INCH = 100
_STYLE: dict[str, Any] = {
    "axes.edgecolor": "#B8C0C8",
    "axes.labelcolor": MUTED,
    "axes.linewidth": 0.7,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 9.5,
    "font.sans-serif": ["Helvetica Neue", "Arial", "Liberation Sans", "DejaVu Sans"],
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "svg.fonttype": "none",  # the browser sets the text, and has a font for any script
    "svg.hashsalt": "rtms",
    "text.color": INK,
    "text.parse_math": False,
    **{f"{axis}tick.color": "#B8C0C8" for axis in "xy"},
    **{f"{axis}tick.labelcolor": MUTED for axis in "xy"},
}


class Picture(NamedTuple):
    """An image as a data address, and its width in pixels."""

    source: str
    width: int
    caption: str


@contextmanager
def page_style() -> Iterator[None]:
    """Make, draw and `embed` figures inside this; it also serves as a decorator."""
    with matplotlib.style.context(_STYLE, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def embed(figure: Figure, caption: str) -> Picture:
    """Turn the figure into SVG. Pass users' text in it through `printable`, as XML needs."""
    content = io.BytesIO()
    figure.savefig(content, format="svg", dpi=2 * _PIXELS_AN_INCH, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()
    return Picture(source, round(figure.get_figwidth() * _PIXELS_AN_INCH), caption)
