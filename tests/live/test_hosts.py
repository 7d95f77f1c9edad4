"""A monitor and amplifiers on several computers: network namespaces with no route out."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest

import rtms
from tests.live import rig
from tests.live.rig import ended, interrupt, until, until_said

CONFIG = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1, 192.0.2.2, 192.0.2.6}
[log]
level = -2
"""
AHEAD = ["unshare", "--time", "--fork", "--kill-child", "--monotonic", "60"]


class Computer:
    def __init__(self, spawn, name):
        self.spawn = spawn
        script = f"hostname {name} && ip link set lo up && echo up && exec sleep 900"
        self.process = spawn("--net", "--uts", "sh", "-c", script, program="unshare")
        until_said(self.process, "up")
        self.inside = ["--target", str(self.process.pid), "--net", "--uts"]

    def ip(self, words):
        subprocess.run(["nsenter", *self.inside, "ip", *words.split()], check=True)

    def link(self, other, wire):
        self.ip(f"link add wire{wire} type veth peer name wire netns {other.process.pid}")
        for computer, name, end in ((self, f"wire{wire}", 1), (other, "wire", 2)):
            computer.ip(f"address add 192.0.2.{4 * wire + end}/30 dev {name}")
            computer.ip(f"link set {name} up")

    def python(self, *arguments, before=()):
        command = [*self.inside, *before, sys.executable, "-m", *arguments]
        return self.spawn(*command, program="nsenter", cwd=rig.ROOT)


class Lab:
    """A monitor's computer, wired to one on which an amplifier sends."""

    def __init__(self, spawn, folder):
        self.folder = folder
        self.desk, self.bedside = Computer(spawn, "desk"), Computer(spawn, "bedside")
        self.desk.link(self.bedside, 0)
        self.sender = self.bedside.python("tests.live.sender", "amp")
        options = "--no-window", "--no-reject", "--stream", "amp", "--out", folder
        self.monitor = self.desk.python("rtms", "monitor", *options)
        self.until_markers(4)  # the first may come before the first sample, and so be at no row

    def until_markers(self, count):
        events = self.folder / "events.tsv"
        until(
            lambda: events.exists() and events.read_text("utf-8").count("spike") >= count,
            lambda: rig.log_of(self.monitor),
        )

    def end(self):
        """Return the run, in which every marker must be at its spike."""
        interrupt(self.monitor)
        ended(self.monitor)
        run = rtms.read_run(self.folder)
        rows = (250 * run.events.query("trial_type == 'spike'")["onset"]).round().astype(int)
        heights = np.abs(run.eeg[rows[(rows >= 0) & (rows < len(run.eeg))], 0])
        assert len(heights) >= 3 and not (heights < 1000).any(), run.events
        return run


@pytest.fixture
def lab(spawn, tmp_path, monkeypatch):
    wired = "hostname x && ip link add wire0 type veth peer name wire && nsenter --version"
    if not rig.can_run([*AHEAD, "--net", "--uts", "sh", "-c", wired]):
        pytest.skip("needs network and time namespaces")
    (tmp_path / "lsl.cfg").write_text(CONFIG, encoding="utf-8")
    # Only for the processes in the namespaces: this one never loads liblsl with it.
    inside = os.environ | {"LSLAPICFG": str(tmp_path / "lsl.cfg")}
    return Lab(lambda *words, **options: spawn(*words, env=inside, **options), tmp_path / "run")


def test_an_amplifier_of_the_same_name_on_another_computer_is_not_taken(lab):
    other = Computer(lab.desk.spawn, "next-door")
    lab.desk.link(other, 1)
    lab.sender.kill()
    other.python("tests.live.sender", "amp")
    until_said(lab.monitor, "keeps waiting")
    said = " ".join(lab.end().events["trial_type"])
    assert "appeared on next-door" in said and "source back" not in said


def test_an_outage_has_its_true_length_when_the_monitors_computer_has_slept(lab):
    """Our clock stops in a sleep, so afterwards the amplifier's is further ahead of it."""
    lab.sender.kill()
    later = lab.bedside.python("tests.live.sender", "amp", before=AHEAD)
    until_said(lab.monitor, "source back")
    lab.until_markers((lab.folder / "events.tsv").read_text("utf-8").count("spike") + 4)
    run = lab.end()
    assert run.events.query("kind == 'gap'")["duration"].max() > 60
    before, after = (float(rig.log_of(each).split()[0]) for each in (lab.sender, later))
    onsets = run.events.query("trial_type == 'spike'")["onset"].to_numpy()
    beats = onsets[-1] - onsets[0] - (after - before)  # both senders mark whole seconds
    assert beats == pytest.approx(round(beats), abs=0.004)


def test_markers_that_the_network_holds_up_keep_their_time(lab):
    lab.bedside.ip("link set wire down")
    time.sleep(33)
    lab.bedside.ip("link set wire up")
    until_said(lab.monitor, "source back")
    lab.until_markers((lab.folder / "events.tsv").read_text("utf-8").count("spike") + 4)
    assert lab.end().summary["seconds"] > 33
