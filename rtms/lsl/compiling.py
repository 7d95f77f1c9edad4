"""Telling the user why a first run takes longer."""

import logging
from contextlib import AbstractContextManager

from numba.core import event

_log = logging.getLogger(__name__)


def announcing_compilation() -> AbstractContextManager[object]:
    """Say so, once, if a kernel is compiled in this block and not loaded from the cache."""
    return event.install_listener("numba:compile", _Announcer())


class _Announcer(event.Listener):
    _has_spoken = False

    def on_start(self, _: event.Event) -> None:
        if not self._has_spoken:
            self._has_spoken = True
            _log.info("Compiling for this computer. Only the first run has to wait for it.")

    def on_end(self, _: event.Event) -> None:
        pass
