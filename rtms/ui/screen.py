"""Starting Qt, which aborts the process where it finds no screen, and running it to the end."""

import logging
import os
import signal
import sys
from typing import Any

from rtms.core.errors import RtmsError

try:
    from PySide6.QtCore import QRect, QtMsgType, qInstallMessageHandler
    from PySide6.QtGui import QOpenGLContext
    from PySide6.QtWidgets import QApplication, QWidget
except ImportError as error:
    raise RtmsError(
        f"There is no window, because Qt cannot be loaded ({error}). "
        + (
            "Install the system libraries listed in docs/display.md."
            if sys.platform == "linux"
            else "Install PySide6-Essentials again with pip, and update the system."
        )
    ) from None

_log = logging.getLogger(__name__)
_OLDEST_OPENGL = (2, 1)
_TITLE_BAR = 64
_ADVICE = {
    "linux": "Check DISPLAY, and the system libraries listed in docs/display.md.",
    "win32": "Update the graphics driver, and run it at the computer and not by Remote Desktop.",
    "darwin": "Run it in a terminal on the Mac's own desktop, and not through ssh.",
}


def has_screen() -> bool:
    """Say whether Qt has a screen to try."""
    if os.environ.get("QT_QPA_PLATFORM", "").startswith(("offscreen", "minimal")):
        return False
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def start_qt(on_screen: bool = True) -> None:
    """Make the application; off screen it can still paint pictures."""
    if on_screen and not has_screen():
        raise RtmsError("There is no screen for a window. Run rtms view on a computer with one.")
    if QApplication.instance() is None:
        qInstallMessageHandler(_hear_qt)
        native = on_screen or sys.platform != "linux"  # elsewhere only the native one has fonts
        QApplication(["rtms"] if native else ["rtms", "-platform", "offscreen"])


def has_opengl() -> bool:
    """Load vispy's part for Qt, and say whether there is an OpenGL for it to draw with."""
    from vispy import app

    app.Application("pyside6")
    qInstallMessageHandler(_hear_qt)  # in place of vispy's, with which a fatal error aborts
    context = QOpenGLContext()
    return context.create() and context.format().version() >= _OLDEST_OPENGL


def show(window: QWidget, size: tuple[int, int], screen: int = 1, full: bool = False) -> None:
    """Open the window on a screen, counted from 1, and no larger than that."""
    screens = QApplication.screens()
    if screen > len(screens):
        raise RtmsError(f"There is no screen {screen}. Give a --screen from 1 to {len(screens)}.")
    room, place = screens[screen - 1].availableGeometry(), QRect(0, 0, *size)
    place.moveCenter(room.center())
    window.setScreen(screens[screen - 1])
    window.setGeometry(place & room)
    if full:
        window.showFullScreen()
    elif place.width() < room.width() and place.height() + _TITLE_BAR < room.height():
        window.show()
    else:
        window.showMaximized()


def run_until_closed(window: QWidget) -> None:
    """Run Qt. An error closes the window and is raised, where Qt would leave it frozen."""
    errors: list[BaseException] = []

    def end(kind: Any, error: BaseException, traceback: Any) -> None:
        errors.append(error)
        QApplication.exit()

    hook, sys.excepthook = sys.excepthook, end
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: end(None, KeyboardInterrupt(), None))
    try:
        QApplication.exec()
    finally:
        sys.excepthook = hook
        signal.signal(signal.SIGINT, handler)
    window.close()
    if errors:
        raise errors[0]


def _hear_qt(kind: QtMsgType, context: Any, message: str) -> None:
    if kind != QtMsgType.QtFatalMsg:
        _log.debug("Qt: %s", message)
        return
    # Qt aborts as soon as this returns, and no exception passes through it.
    cause = "cannot open the screen" if "platform plugin" in message else f"says {message!r}"
    print(
        f"Error: There is no window, because Qt {cause}. "
        + _ADVICE.get(sys.platform, _ADVICE["linux"]),
        file=sys.stderr,
        flush=True,
    )
    os._exit(2)
