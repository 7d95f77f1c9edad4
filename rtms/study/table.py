"""The user's table of run, subject and condition, as any spreadsheet saves it."""

import logging
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from rtms.base.cells import SPREADSHEET_ERROR, from_cell, split_rows
from rtms.base.errors import RtmsError
from rtms.base.text import read_text, some_of
from rtms.study.design import ALL, Entry

logger = logging.getLogger(__name__)

_HEADS = {
    "run": ("run", "folder", "run_folder", "dir", "path", "file"),
    "subject": ("subject", "subject_id", "participant", "participant_id"),
    "condition": ("condition", "stage", "group"),
    "bold": ("bold",),
}
_MISSING = re.compile(f"|-|n/a|na|nan|null|{SPREADSHEET_ERROR}", re.IGNORECASE)


def read_design(path: Path, runs: dict[str, Path]) -> list[Entry]:
    """Return an entry for each run, in the table's order. Each run must have one row."""
    entries: dict[str, Entry] = {}
    unused: list[str] = []
    subjects: dict[str, str] = {}
    conditions: dict[str, str] = {}
    for line, row in _rows(path):
        where = f'Line {line} of "{path}"'
        names = _matches(row["run"], path.parent, runs)
        if not names:
            unused.append(row["run"] or f"line {line}")
            continue
        if len(names) > 1 or names[0] in entries:
            fault = "fits several runs" if len(names) > 1 else "has a row already"
            raise RtmsError(f'{where}: "{row["run"]}" {fault}. Give each run one row, by its path.')
        if empty := [head for head in ("subject", "condition") if row.get(head) == ""]:
            raise RtmsError(f"{where} has no {empty[0]}. Fill it in.")
        subject, condition = row["subject"], row.get("condition", ALL)
        entries[names[0]] = Entry(
            names[0],
            runs[names[0]],
            subjects.setdefault(_key(subject).lstrip("0"), subject),  # spreadsheets drop zeros
            conditions.setdefault(_key(condition), condition),
            path.parent / row["bold"].replace("\\", "/") if row.get("bold") else None,
        )
    if missing := [name for name in runs if name not in entries]:
        raise RtmsError(
            f'"{path}" has no row for {some_of(missing, 5)}. Add the rows, or leave those runs out.'
        )
    if unused:
        logger.warning('Rows of "%s" fit none of the runs given: %s.', path, some_of(unused, 5))
    return list(entries.values())


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield the rows below the header, which also tells the separator, with their line numbers."""
    text = read_text(path)
    for separator in "\t;,| ":
        rows = [(line, [*map(_clean, cells)]) for line, cells in split_rows(text, separator)]
        for index, (_, header) in enumerate(rows):
            if {"run", "subject"} <= set(columns := _columns(header)):
                for line, cells in rows[index + 1 :]:
                    if any(cells[len(header) :]):
                        raise RtmsError(
                            f'Line {line} of "{path}" has more cells than the header. '
                            "Put quotes around a cell that holds the separator."
                        )
                    if any(cells) and cells != header:
                        padded = cells + [""] * len(header)
                        yield line, {head: padded[column] for head, column in columns.items()}
                return
    raise RtmsError(
        f'"{path}" has no header with the columns run and subject. '
        "Save it as CSV or TSV with the columns run, subject and condition."
    )


def _columns(cells: list[str]) -> dict[str, int]:
    heads = [re.sub(r"[ -]", "_", cell.lower().strip("#*: ")) for cell in cells]
    return {
        head: heads.index(spelling)
        for head, spellings in _HEADS.items()
        for spelling in reversed(spellings)
        if spelling in heads
    }


def _clean(cell: str) -> str:
    cell = from_cell(re.sub("[\u200b\ufeff\x1a]", "", cell).strip())
    return "" if _MISSING.fullmatch(cell) else cell


def _key(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _matches(cell: str, beside: Path, runs: dict[str, Path]) -> list[str]:
    """Find a run by its path from the table, the end of its path, or its recording's name."""
    given = cell.replace("\\", "/").strip("/")
    if not given:
        return []
    exact = (beside / cell.replace("\\", "/")).resolve()
    found = [name for name, folder in runs.items() if folder == exact or name == given]
    for ending in (given.removeprefix("./"), Path(given).stem):
        tail = "/" + _key(ending)
        found = found or [name for name, at in runs.items() if _key(at.as_posix()).endswith(tail)]
        if not Path(given).suffix:
            break
    return found
