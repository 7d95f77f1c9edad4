"""The table that gives each participant an arm, and the run that a sham replays.

No error may depend on the participant's arm, and no message quotes an arm, even a misspelt one.
"""

import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from rtms.core.delimited import Rows, best_separator, split_rows
from rtms.core.errors import RtmsError
from rtms.core.settings import Settings
from rtms.core.text import read_text
from rtms.io.run import Run
from rtms.io.run_folder import INFO, METRICS, load_run, read_info
from rtms.pipeline.respond.sham import check_sham

_IS_SHAM = {
    "real": False, "active": False, "verum": False,
    "sham": True, "placebo": True, "yoked": True,
}  # fmt: skip
_CODE_TITLES = (
    "participant", "participantid", "participantcode", "subject", "subjectid", "code", "id",
)  # fmt: skip
_ARM_TITLES = ("arm", "group", "condition", "allocation")
_PARTNER_TITLES = ("yokedto", "yokedwith", "yoked", "yoke", "partner")


def find_sham(settings: Settings) -> tuple[bool, Run | None]:
    """Return whether sham is shown, and which run is replayed: with an allocation, a partner's."""
    if settings.feedback and settings.participant and not settings.allocation:
        # A whole study would run in one arm.
        raise RtmsError("--participant needs --allocation. Give both, or neither.")
    folder = Path(settings.sham or "").expanduser()
    is_one_run = settings.sham and (not settings.allocation or (folder / INFO).exists())
    given = _checked(folder, settings) if is_one_run else None
    if not settings.allocation:
        return given is not None, given
    arm = allocation_of(Path(settings.allocation), str(settings.participant))
    if arm.has_partners and (given or not (settings.sham and settings.session)):
        raise RtmsError(
            "The allocation yokes participants. Give the number of this --session, and as --sham "
            "the folder that holds all runs of the study."
        )
    return arm.is_sham, _session_of(arm.partner, folder, settings) if arm.partner else None


def _checked(folder: Path, settings: Settings) -> Run:
    try:
        run = load_run(folder)
    except RtmsError as error:
        raise RtmsError(f"--sham: {error}") from None
    check_sham(settings, run)
    return run


def _session_of(partner: str, folder: Path, settings: Settings) -> Run | None:
    """Of several runs of one session take the longest, since the others were broken off."""
    for table in sorted(folder.rglob(METRICS), key=lambda file: (-file.stat().st_size, file)):
        with suppress(RtmsError):
            setting = read_info(table.parent).setting
            if (code_of(setting("participant") or ""), setting("session")) == (
                partner,
                settings.session,
            ):
                return _checked(table.parent, settings)
    return None


class Allocation(NamedTuple):
    is_sham: bool
    partner: str
    """The code of the real participant to whom this one is yoked, if any."""
    has_partners: bool
    """Whether anybody in the table is yoked."""


def allocation_of(path: Path, participant: str) -> Allocation:
    """Look a code up. The whole table is checked first, so an error says nothing of this code."""
    arms, partners = _read(path.expanduser())
    if (code := code_of(participant)) not in arms:
        raise RtmsError(
            f'"{path}" has no participant "{participant}". Check --participant, or ask whoever '
            "keeps the allocation."
        )
    if any(arms.get(partner, True) for partner in partners.values()):
        raise RtmsError(  # naming the line would name somebody's arm
            f'In "{path}", somebody is yoked to a code that is not a participant of the real arm. '
            "Ask whoever keeps the allocation to correct it."
        )
    return Allocation(arms[code], partners.get(code, ""), bool(partners))


def _read(path: Path) -> tuple[dict[str, bool], dict[str, str]]:
    """Return for each code whether it gets sham, and the partners of those who do."""
    text = read_text(path, most_mb=1)
    separator = best_separator(lambda each: _table(split_rows(text, each)) is not None, "\t;,|")
    if (table := _table(split_rows(text, separator))) is None:
        raise RtmsError(
            f'"{path}" is not an allocation table. Save it as CSV or TSV, with the columns '
            "participant and arm."
        )
    rows, columns = table
    arms: dict[str, bool] = {}
    lines: dict[str, int] = {}
    partners: dict[str, str] = {}
    for line, cells in rows:
        padded = cells + [""] * max(columns)
        code, arm, *partner = (code_of(padded[column]) for column in columns)
        if not code or arm not in _IS_SHAM:
            raise RtmsError(
                f'Line {line} of "{path}" needs a participant, and an arm that is real or sham. '
                "Ask whoever keeps the allocation to correct it."
            )
        if code in arms:
            raise RtmsError(
                f'Lines {lines[code]} and {line} of "{path}" name the same participant. Ask '
                "whoever keeps the allocation to remove one."
            )
        arms[code], lines[code] = _IS_SHAM[arm], line
        if arms[code] and partner and partner[0] not in ("", "-", "na", "n/a"):
            partners[code] = partner[0]
    return arms, partners


def _table(rows: Rows) -> tuple[Rows, list[int]] | None:
    """Return the rows below the header, and the columns of the code, the arm and any partner."""
    rows = [(line, cells) for line, cells in rows if any(map(code_of, cells))]
    for index, (_, cells) in enumerate(rows):
        titles = [re.sub(r"[\W_]", "", code_of(cell)) for cell in cells]
        codes = [titles.index(title) for title in _CODE_TITLES if title in titles]
        arms = [titles.index(title) for title in _ARM_TITLES if title in titles]
        partners = [titles.index(title) for title in _PARTNER_TITLES if title in titles]
        if codes and arms:
            below = [row for row in rows[index + 1 :] if row[1] != cells]
            return below, [codes[0], arms[0], *partners[:1]]
    if rows and len(rows[0][1]) == 2 and code_of(rows[0][1][1]) in _IS_SHAM:  # no header
        return rows, [0, 1]
    return None


def code_of(cell: str) -> str:
    """Ignore case and spaces, and the leading zeros that a spreadsheet drops from a number."""
    text = unicodedata.normalize("NFKC", cell)
    text = "".join(each for each in text if unicodedata.category(each) not in ("Cf", "Cc"))
    text = text.strip().removeprefix("'").casefold()
    number = re.fullmatch(r"0*(\d+)([.,]0+)?", text)
    return number[1] if number else text
