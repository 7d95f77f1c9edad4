"""A page is sections of parts. It is written as one HTML file, with its tables beside it."""

import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

import rtms
from rtms.base.cells import MISSING
from rtms.base.errors import RtmsError
from rtms.base.outputs import write_whole
from rtms.base.text import printable
from rtms.pages.figures import Picture
from rtms.pages.tables import Table, to_tsv

logger = logging.getLogger(__name__)

_SIGNATURE = b'<meta name="generator" content="rtms '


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


class Folded(NamedTuple):
    """Parts that open at a click."""

    title: str
    parts: Sequence["Part"]


Part = str | Heading | Caveat | Quotation | Tiles | Folded | Table | Picture
"""A plain string is a paragraph."""


class Section(NamedTuple):
    """One without parts is left out."""

    title: str
    parts: Sequence[Part]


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
        finalize=_inert,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda part: type(part).__name__
    sections = [section for section in page.sections if section.parts]
    template = environment.get_template("page.html")
    return template.render(page=page, sections=sections, version=rtms.__version__, missing=MISSING)


def check_replaceable(path: Path) -> None:
    """Refuse to write over anything but a page that rtms wrote."""
    if path.is_dir():
        raise RtmsError(f'"{path}" is a folder. Give --out the name of an HTML file.')
    if path.exists() and path.stat().st_size:
        with path.open("rb") as file:
            if _SIGNATURE not in file.read(1024):
                raise RtmsError(f'"{path}" exists and is not a page of rtms. Give another --out.')


def write_page(page: Page, path: Path, tables_folder: Path) -> None:
    """Write the page, and a TSV file a table. An earlier page goes, and its tables with it."""
    check_replaceable(path)
    html = render(page)
    for folder in (path.parent, tables_folder):
        folder.mkdir(parents=True, exist_ok=True)
    if path.exists():
        logger.info('Replacing the earlier "%s" and its tables.', path)
        for name in re.findall(rb'<table data-name="([\w-]+)">', path.read_bytes()):
            (tables_folder / f"{name.decode()}.tsv").unlink(missing_ok=True)
    for section in page.sections:
        for table in _tables(section.parts):
            write_whole(tables_folder / f"{table.name}.tsv", to_tsv(table.frame))
    write_whole(path, html)


def _tables(parts: Sequence[Part]) -> Iterator[Table]:
    for part in parts:
        if isinstance(part, Table):
            yield part
        elif isinstance(part, Folded):
            yield from _tables(part.parts)


def _inert(value: Any) -> Any:
    """Spell out control characters; markup that the template itself has made is left alone."""
    return printable(value) if isinstance(value, str) and not hasattr(value, "__html__") else value
