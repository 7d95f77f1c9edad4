"""Text from outside: reading it in any encoding, and keeping it inert where it is shown."""

import codecs
import os
import re
import shlex
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path

from rtms.core.errors import RtmsError

_CONTROLS = re.compile(
    "[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def printable(text: str) -> str:
    """Spell out control characters, so that the text is one line and safe in terminals and XML."""
    if text.isprintable():  # as a trigger's name is, which has no time to lose
        return text
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def some_of(names: Iterable[str], most: int = 12) -> str:
    """List names for a message.

    Examples
    --------
    >>> some_of(["Fz", "Cz", "Pz"], 2), some_of(["Fz", "Cz"], 2)
    ('Fz, Cz and 1 more', 'Fz, Cz')
    """
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def counted(number: int, noun: str) -> str:
    """Put a number before a noun that has a regular plural.

    Examples
    --------
    >>> counted(1, "channel"), counted(19, "channel")
    ('1 channel', '19 channels')
    """
    return f"{number} {noun}{'s' * (number != 1)}"


def command_line(words: Sequence[str]) -> str:
    """Quote a command for this system's shell."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def encoding_of(start: bytes) -> str:
    """Tell a file's encoding from its first bytes; what is not Unicode is read as Latin-1."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start[1::2].count(0) > len(start) // 4:
        return "utf-16-le"
    if start[0::2].count(0) > len(start) // 4:
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "latin-1"
    return "utf-8"


def read_text(path: Path) -> str:
    """Read a small text file as any editor or spreadsheet saved it, with ``\\n`` line ends."""
    try:
        content = path.read_bytes()
        text = content.decode(encoding_of(content))
    except OSError as error:
        raise RtmsError(f'Cannot read "{path}": {error.strerror}. Check the path.') from None
    except UnicodeDecodeError:
        raise RtmsError(f'"{path}" is not a text file. Save it as UTF-8.') from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
