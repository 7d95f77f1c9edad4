"""Spell the options in a message as its reader types them.

Messages are written with the command line's flags, such as ``--staging-model``. Errors and log
records are respelt as Python's arguments on their way out, unless a command is running. The events
and notes of a run keep the flags, so that a run is the same whoever has made it.
"""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUOTED = r"""(?<!\w)(?:".*?"|'.*?')(?!\w)"""
_VALUE = r'".*?"|(?:(?!EEG)[A-Z]+|yasa|[\w,.:-]*(?:\d|\.\.\.))(?![\w-])'
_COMMAND = rf"\brtms [a-z-]+(?: (?:{_VALUE}))*(?: --[a-z-]+(?: (?:{_VALUE}))?)+"
_FLAG = rf"(?<![^\s(])--(?P<name>[a-z]+(?:-[a-z]+)*)(?:[ =](?P<value>{_VALUE}))?"
_PARTS = re.compile(f"{_QUOTED}|{_COMMAND}|{_FLAG}")

_SWITCHES = re.compile(
    r"no_\w+|by_(stage|block|scan)|scanner|pulse|staging|sound|trigger_control"
    r"|overwrite|unblind|trajectory|sleep_waves"
)
_UNLIKE_THEIR_FLAGS = {"no_eeg": "`eeg=False`", "own_maps": "each recording's own maps"}

_keeps_flags = False


def respell(text: str, spell: Callable[[str, str | None], str]) -> str:
    """Replace each flag with ``spell(name, value)``. Quotations and whole commands stay.

    Examples
    --------
    >>> respell('"a --b.edf" needs --min-corr 0.5.', lambda name, value: f"{name} at {value}")
    '"a --b.edf" needs min_corr at 0.5.'
    """

    def replace(part: re.Match[str]) -> str:
        return spell(part["name"].replace("-", "_"), part["value"]) if part["name"] else part[0]

    return _PARTS.sub(replace, text)


def as_argument(name: str, value: str | None) -> str:
    """Spell an option as an argument in Python."""
    if name in _UNLIKE_THEIR_FLAGS or _SWITCHES.fullmatch(name):
        switch = _UNLIKE_THEIR_FLAGS.get(name, f"`{name}=True`")
        return f"{switch} {value}" if value else switch
    if value is None:
        return f"`{name}`"
    needs_no_quotes = re.fullmatch(r'".*"|[A-Z]+|-?[\d.]+', value)
    return f"`{name}={value}`" if needs_no_quotes else f'`{name}="{value}"`'


def for_the_reader(text: str) -> str:
    """Return a message as it is written for a command, and respelt for a caller in Python."""
    return text if _keeps_flags else respell(text, as_argument)


@contextmanager
def keeping_flags(keep: bool = True) -> Iterator[None]:
    """Leave the flags in all messages, on every thread, as a command and its workers do."""
    global _keeps_flags
    before, _keeps_flags = _keeps_flags, keep
    try:
        yield
    finally:
        _keeps_flags = before


class _Respeller(logging.Handler):
    """Respells a record for the handlers after it. A filter would miss those of child loggers."""

    def emit(self, record: logging.LogRecord) -> None:
        record.msg, record.args = for_the_reader(record.getMessage()), None
        # Python prints a warning itself only if it finds no handler, and it has now found this one.
        is_alone = _LOGGER.handlers == [self] and not (_LOGGER.propagate and logging.root.handlers)
        if is_alone and logging.lastResort and record.levelno >= logging.lastResort.level:
            logging.lastResort.handle(record)


_LOGGER = logging.getLogger("rtms")
_LOGGER.handlers.insert(0, _Respeller())
