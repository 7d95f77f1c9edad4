"""Builds an HTML page from sections of text, figures and tables, and saves the tables beside it."""

import base64
import hashlib
import io
import json
import logging
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine

import rtms
from rtms.core.delimited import MISSING
from rtms.core.errors import RtmsError
from rtms.core.files import drafted_together, write_whole
from rtms.core.text import printable
from rtms.maps.plots import NotebookFigure
from rtms.results.tables import Table, to_tsv

INK, MUTED, FAINT, ACCENT, WARM = "#1F2933", "#66727F", "#E3E7EB", "#2B6A99", "#C2571A"
WIDTH = 9.6
"""Inches that fill the page's column."""

_PIXELS_PER_INCH, _POINTS_PER_INCH = 100, 72
_STYLE: dict[str, Any] = {
    "axes.edgecolor": "#B8C0C8",
    "axes.labelcolor": MUTED,
    "axes.linewidth": 0.7,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,  # looking for a free place takes a sixth of a figure's time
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

logger = logging.getLogger(__name__)

_SIGNATURE = b'<meta name="generator" content="rtms '
_DIGESTS = "<!-- digests "
_COPYING_S = 2.0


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


def new_figure(height: float, width: float = WIDTH) -> NotebookFigure:
    return NotebookFigure(figsize=(width, height), layout="constrained")


def embed(figure: Figure, caption: str, dpi: int = 2 * _PIXELS_PER_INCH) -> Picture:
    """Turn the figure into SVG. Pass users' text in it through `printable`, as XML needs."""
    _lay_out(figure)
    content = io.BytesIO()
    figure.savefig(content, format="svg", dpi=dpi, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()
    return Picture(source, round(figure.get_figwidth() * _PIXELS_PER_INCH), caption)


def _lay_out(figure: Figure) -> None:
    """Place the axes now, because `savefig` would draw the figure twice for that."""
    figure.set_layout_engine(None)
    FigureCanvasSVG(figure).figure.set_dpi(_POINTS_PER_INCH)
    for axes in figure.axes:  # Matplotlib works out all ticks anew to place a spine or a label
        axes.spines[:].set_in_layout(False)
        for axis in (axes.xaxis, axes.yaxis):
            if not axis.get_label_text():
                axis.set_label_coords(0.5, 0.5)
    grids = {axes.get_gridspec() for axes in figure.axes}
    if len(grids) == 1 and not (figure.subfigs or figure.legends):
        TightLayoutEngine(pad=0.5, h_pad=0.8, w_pad=1.2).execute(figure)  # in half the time
    else:
        ConstrainedLayoutEngine().execute(figure)


class Heading(NamedTuple):
    text: str


class Caveat(NamedTuple):
    """A paragraph that the reader must not miss."""

    text: str


class Quotation(NamedTuple):
    """A paragraph to copy."""

    text: str


class Tiles(NamedTuple):
    """Headline figures, each a label, a value and a unit."""

    tiles: Sequence[tuple[str, str, str]]


def tile(label: str, value: float, decimals: int, unit: str) -> tuple[str, str, str]:
    """Format a number for `Tiles`. An unknown one is shown without its unit."""
    return (label, MISSING, "") if math.isnan(value) else (label, f"{value:.{decimals}f}", unit)


class Folded(NamedTuple):
    """Parts that open at a click."""

    title: str
    parts: Sequence["Part"]


Part = str | Heading | Caveat | Quotation | Tiles | Folded | Table | Picture
"""A plain string is a paragraph."""

Attachments = Mapping[str, Callable[[Path], None]]
"""Further files beside the tables: each one's name and writer."""


class Section(NamedTuple):
    """A titled part of a page. A section without parts is left out."""

    title: str
    parts: Sequence[Part]
    is_folded: bool = False


class Page(NamedTuple):
    """``kind`` stands above the title, and the ``facts`` in a line below it."""

    kind: str
    title: str
    facts: Sequence[str]
    sections: Sequence[Section]


def render(page: Page) -> str:
    """Return the HTML, which loads nothing and runs no script."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        finalize=_printable_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda part: type(part).__name__
    sections = [section for section in page.sections if section.parts]
    template = environment.get_template("page.html")
    return template.render(page=page, sections=sections, version=rtms.__version__, missing=MISSING)


def check_replaceable(path: Path) -> None:
    """Refuse to write over anything but a page that is as rtms wrote it."""
    if path.is_dir():
        raise RtmsError(f'"{path}" is a folder. Give --out the name of an HTML file.')
    if not (path.exists() and (content := path.read_bytes())):
        return
    if _SIGNATURE not in content[:1024]:
        raise RtmsError(f'"{path}" exists and is not a page of rtms. Give another --out.')
    body, digests = _with_digests(content)
    if digests and digests.get("") != _digest(body):
        raise RtmsError(f'"{path}" has been edited, so it is kept. Give another --out.')


def write_page(
    page: Page, path: Path, tables_folder: Path, attachments: Attachments | None = None
) -> None:
    """Write the page, one TSV file per table, and the attachments, in place of the earlier ones.

    A file that the user has changed is kept, and the new one gets ``-new`` in its name. To tell
    them apart, the page ends with a digest of itself and of each file.
    """
    check_replaceable(path)
    html = render(page)
    for folder in (path.parent, tables_folder):
        folder.mkdir(parents=True, exist_ok=True)
    if path.exists():
        logger.info('Replacing the earlier "%s" and its tables.', path)
    ours = _unchanged_files(path, tables_folder)
    with drafted_together(path.parent, obsolete=ours) as drafts:
        (tables := drafts / tables_folder.relative_to(path.parent)).mkdir(exist_ok=True)
        for section in page.sections:
            for table in _tables(section.parts):
                write_whole(tables / f"{table.name}.tsv", to_tsv(table.frame))
        for name, write in (attachments or {}).items():
            write(tables / name)
        digests = {"": _digest(html.encode())}
        for draft in sorted(filter(Path.is_file, tables.iterdir())):
            content, place = draft.read_bytes(), tables_folder / draft.name
            while place.exists() and place not in ours and place.read_bytes() != content:
                kept, place = place, place.with_stem(f"{place.stem}-new")
                logger.warning(
                    '"%s" has been changed, so it is kept beside "%s".', kept, place.name
                )
            digests[draft.rename(tables / place.name).name] = _digest(content)
        write_whole(drafts / path.name, f"{html}{_DIGESTS}{json.dumps(digests)} -->\n")


def _unchanged_files(page: Path, folder: Path) -> list[Path]:
    """Return the files of an earlier page that are still as rtms wrote them."""
    if not page.exists():
        return []
    body, digests = _with_digests(page.read_bytes())
    files = [file for file in folder.iterdir() if file.is_file()]
    if digests:
        files = [file for file in files if file.name in digests]
        return [file for file in files if digests[file.name] == _digest(file.read_bytes())]
    # A page of rtms 0.2 has no digests, but it was written last.
    stems = re.findall(r'<table data-name="([\w-]+)">', body.decode(errors="replace"))
    files = [file for file in files if file.stem in stems and file.suffix == ".tsv"]
    return [file for file in files if file.stat().st_mtime <= page.stat().st_mtime + _COPYING_S]


def _with_digests(content: bytes) -> tuple[bytes, dict[str, str]]:
    body, _, end = content.partition(_DIGESTS.encode())
    return body, dict(re.findall(r'"([^"]*)": "(\w+)"', end.decode(errors="replace")))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _tables(parts: Sequence[Part]) -> Iterator[Table]:
    for part in parts:
        if isinstance(part, Table):
            yield part
        elif isinstance(part, Folded):
            yield from _tables(part.parts)


def _printable_text(value: Any) -> Any:
    """Spell out control characters; markup that the template itself has made is left alone."""
    return printable(value) if isinstance(value, str) and not hasattr(value, "__html__") else value
