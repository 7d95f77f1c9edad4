import os
import shutil
import subprocess

import psutil
import pytest

import rtms
from tests.lsl.rig import Amplifier, Client, ended, unique, until, until_said


@pytest.fixture
def screen():
    if not shutil.which("Xvfb"):
        pytest.skip("needs Xvfb")
    with subprocess.Popen(
        ["Xvfb", "-displayfd", "1", "-nolisten", "tcp"], stdout=subprocess.PIPE
    ) as server:
        yield os.environ | {"DISPLAY": f":{int(server.stdout.readline())}"}
        server.terminate()


def test_killing_the_window_loses_no_sample(spawn, screen, tmp_path):
    amplifier, name = Amplifier(unique("amplifier")), unique("monitor")
    options = ("--stream", amplifier.name, "--name", name, "--duration", 10, "--out", "run")
    monitor = spawn("-m", "rtms", "monitor", *options, env=screen)
    amplifier.send(3)
    Client(f"{name}-notes")  # the window is up
    (window,) = until(psutil.Process(monitor.pid).children)
    amplifier.send(3)
    window.kill()
    amplifier.send(3)
    until_said(monitor, "Going on in the terminal")
    amplifier.send(2)
    assert "ended unexpectedly" in ended(monitor)
    run = rtms.read_run(tmp_path / "run")
    assert len(run.samples) == 2500 and "gap" not in set(run.events["kind"])
