"""Messages to the user. They go to stderr, and whatever they quote stays plain text."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rtms.base.text import printable


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def show_log() -> Iterator[None]:
    """Show what the library logs under ``rtms``, from INFO up."""
    logger, handler = logging.getLogger("rtms"), _Say()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class _Say(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())
