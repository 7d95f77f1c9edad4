"""A plain pylsl amplifier and client, and a monitor process to put between them."""

import json
import shutil
import signal
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pylsl

from rtms.io.simulation.sleeper import Sleeper
from rtms.live.discovery import find_outlet
from tests import wine

ROOT = Path(__file__).parents[2]
PATIENCE_S = 240
"""Only a failing test waits this long; a cold cache on a busy machine needs much of it."""
INTERRUPTED = 0 if wine.IS_WINE else 0xC000013A if sys.platform == "win32" else 130
"""The status after `interrupt` outside a run, where Windows or Wine 8 itself answers Ctrl-Break."""


def unique(word="test"):
    return f"{word}-{uuid.uuid4().hex[:8]}"


def until(condition, explain=str):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, explain()
        time.sleep(0.01)
    return result


def can_run(command):
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode


def log_of(process):
    return process.log.read_text(encoding="utf-8", errors="replace")


def until_said(process, words, times=1):
    def has_said():
        has_ended = process.poll() is not None
        said = log_of(process).count(words) >= times
        assert said or not has_ended, log_of(process)
        return said

    until(has_said, lambda: log_of(process))


def ended(process, status=0):
    """Wait for a process, check how it ended, and return what it said."""
    process.wait(PATIENCE_S)
    log = log_of(process)
    assert process.returncode == status and "Traceback" not in log, log
    return log


def printed(process):
    """Return the result of a process spawned with ``stdout=PIPE``, free of what liblsl logs."""
    output, _ = process.communicate(timeout=PATIENCE_S)
    ended(process)
    return output.decode("utf-8", "replace")


def list_own_streams(spawn, name):
    """Start ``rtms streams --json``, which is shown only the streams that start with this name.

    If it listened to all, another test's sender would take it for its monitor, and start too soon.
    """
    script = (
        "import sys, rtms.cli.main, rtms.live.discovery as found; every = found.Directory.streams\n"
        f"is_own = lambda stream: stream.name().startswith({name!r})\n"
        "found.Directory.streams = lambda self: list(filter(is_own, every(self)))\n"
        "sys.exit(rtms.cli.main.main(['streams', '--json', '--timeout', '2']))"
    )
    return spawn("-c", script, stdout=subprocess.PIPE)


def interrupt(process):
    if wine.IS_WINE:
        wine.send_console_event(process, wine.CTRL_BREAK)
        return
    process.send_signal(signal.CTRL_BREAK_EVENT if sys.platform == "win32" else signal.SIGINT)


def family_of(process):
    """On Windows a virtual environment's Python is a launcher, and the real one is its child."""
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


def suspend(process):
    for member in family_of(process):
        member.suspend()


def resume(process):
    for member in family_of(process):
        member.resume()


def window_of(process, name):
    """Wait until the window's process has got as far as LSL, and return it."""
    until(lambda: find_outlet(f"{name}-notes", 1), lambda: log_of(process))
    threads = {}
    for member in family_of(process):
        with suppress(psutil.NoSuchProcess):  # libraries start brief helpers while they load
            if "view" in member.cmdline():
                threads[member] = member.num_threads()
    return max(threads, key=threads.get)  # not a launcher, nor a helper that is still a fork


class Amplifier:
    """Sends simulated EEG when told to, stamped from `start` by counting samples."""

    def __init__(self, name, channels=19, rate=250.0, start=None, source_id="serial"):
        self.name, self.rate, self.count = name, rate, 0
        self.start = pylsl.local_clock() if start is None else start
        self.sleeper = Sleeper(channels, rate)
        self.switch_on(source_id)

    def switch_on(self, source_id):
        labels = list(self.sleeper.channels)
        info = pylsl.StreamInfo(self.name, "EEG", len(labels), self.rate, "float32", source_id)
        info.set_channel_labels(labels)
        info.set_channel_units("microvolts")
        self.outlet = pylsl.StreamOutlet(info)

    def switch_off(self):
        self.outlet = None

    @property
    def seconds(self):
        return self.count / self.rate

    def skip(self, seconds):
        self.count += round(seconds * self.rate)

    def send(self, seconds, restamp=None):
        until(self.outlet.have_consumers)
        samples, _ = self.sleeper.read(round(seconds * self.rate))
        stamps = self.start + (self.count + np.arange(len(samples))) / self.rate
        self.outlet.push_chunk(samples, (restamp(stamps) if restamp else stamps).tolist())
        self.count += len(samples)


class Client:
    """Collects all that a stream sends from now on."""

    def __init__(self, name):
        self.inlet = pylsl.StreamInlet(find_outlet(name, PATIENCE_S))
        self.info = self.inlet.info(PATIENCE_S)
        self.inlet.open_stream(PATIENCE_S)
        self.rows, self.stamps = [], []

    def read(self):
        while (chunk := self.inlet.pull_chunk(0.0))[1]:
            self.rows += chunk[0]
            self.stamps += chunk[1]
        return self.rows

    def until_status(self, condition):
        """Wait until the newest status, which is JSON, meets the condition."""

        def newest():
            status = self.read() and json.loads(self.rows[-1][0])
            return status and condition(status) and status

        return until(newest, lambda: self.rows[-1:])


def start_monitor(spawn, stream, *options):
    """Start a monitor with a name of its own, which hears only this stream's markers."""
    name = unique("monitor")
    arguments = ["--stream", stream, "--markers", f"{stream}-markers", "--name", name]
    process = spawn("-m", "rtms", "monitor", "--no-window", *arguments, *options)
    process.name = name
    return process
