import gc
import os
import shutil
import subprocess
import sys

import pytest


@pytest.fixture(scope="session")
def x_display():
    """The name of a virtual screen's display, or None where the real screen serves."""
    if not shutil.which("Xvfb"):
        if sys.platform == "linux" and not os.environ.get("DISPLAY"):
            (pytest.fail if os.environ.get("CI") else pytest.skip)("no screen, and no Xvfb")
        yield None
        return
    command = ["Xvfb", "-displayfd", "1", "-screen", "0", "1400x900x24", "-nolisten", "tcp"]
    with subprocess.Popen([*command, "-noreset"], stdout=subprocess.PIPE, text=True) as server:
        yield f":{server.stdout.readline().strip()}"
        server.terminate()


@pytest.fixture
def screen(x_display, monkeypatch):
    """Give this test, and the processes that it starts, a screen."""
    if x_display:
        monkeypatch.setenv("DISPLAY", x_display)
        monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")


@pytest.fixture
def no_screen(monkeypatch):
    if sys.platform != "linux":
        pytest.skip("only Linux can be without a screen")
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session")
def application(x_display):
    """Qt in this process. It has to let go of the virtual screen before that ends."""
    from PySide6.QtWidgets import QApplication

    arguments = ["-platform", "xcb", "-display", x_display] if x_display else []
    application = QApplication(["rtms", *arguments])
    yield application
    application.shutdown()


@pytest.fixture
def qt(screen, application):
    gc.collect()  # an old canvas that is freed in the middle of a frame takes the context with it
    return application
