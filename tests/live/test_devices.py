"""What real amplifiers send, over LSL into a monitor in this process."""

import json
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pylsl
import pytest

import rtms
from rtms.core.source import Channel
from rtms.live.discovery import Description
from rtms.live.inlet import Chunk
from rtms.live.listening import listen
from rtms.live.monitor import Monitor
from tests.devices import DEVICES, EEG, SECONDS, TIMES, Device, assert_right, pulses, with_trigger
from tests.live.rig import list_own_streams, printed, unique, until


class Sender:
    """Sends a whole device at once, as soon as it has consumers."""

    def __init__(self, device):
        self.device, self.name = device, unique("device")
        info = pylsl.StreamInfo(self.name, "EEG", len(device.labels), 250, "float32", self.name)
        channels = info.desc().append_child("channels")
        for label in device.labels:
            channel = channels.append_child("channel")
            for tag, value in {"label": label, "unit": "microvolts", **device.tags}.items():
                channel.append_child_value(tag, str(value))
        self.eeg = pylsl.StreamOutlet(info)
        info = pylsl.StreamInfo(f"{self.name}-markers", "Markers", 1, 0, "string", self.name + "m")
        self.markers = pylsl.StreamOutlet(info)

    def send(self):
        until(self.eeg.have_consumers)
        start = self.device.origin or pylsl.local_clock() - 10
        for time, name in self.device.markers:
            until(self.markers.have_consumers)
            self.markers.push_sample([name], start + time)
        self.eeg.push_chunk(self.device.values, (start + self.device.times).tolist())


def monitored(device, folder, duration=SECONDS, **settings):
    sender = Sender(device)
    settings = rtms.Settings(stream=sender.name, **device.settings | settings)
    monitor = Monitor(settings, unique(), folder, duration, markers=[f"{sender.name}-markers"])
    # All the EEG is sent at once, so only chance would decide whether the monitor looks behind.
    with ThreadPoolExecutor(1) as thread, patch("rtms.live.source.BEHIND_S", np.inf):
        sending = thread.submit(sender.send)
        (finished,) = monitor.run()
        sending.result()
    assert finished.folder == folder
    return rtms.read_run(folder)


def give_markers_the_offset(monkeypatch, read):
    monkeypatch.setattr("rtms.live.markers.OFFSET_WAIT_S", 60.0)
    monkeypatch.setattr("rtms.live.markers.OffsetMeter", lambda: SimpleNamespace(read=read))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return rtms.analyze(Device().write(tmp_path_factory.mktemp("clean") / "a.xdf"))


@pytest.mark.parametrize("name", DEVICES)
def test_each_device_gives_the_result_of_the_plain_eeg(tmp_path, monkeypatch, clean, name):
    # Markers that leave with all the EEG are in time only if they wait for their clock's offset.
    give_markers_the_offset(monkeypatch, lambda inlet, _: inlet.time_correction(60))
    assert_right(name, monitored(DEVICES[name], tmp_path / "run"), clean)


def test_a_given_rate_is_obeyed_although_the_stamps_contradict_it(tmp_path):
    run = monitored(Device(markers=[(10, "go")]), tmp_path / "run", SECONDS / 2, rate=500)
    assert run.summary["seconds"] == SECONDS / 2 and run.summary["lost_s"] == 0
    warning, marker = run.events.itertuples()
    assert "Check --rate" in warning.trial_type and marker.onset == pytest.approx(5, abs=0.002)


def test_a_marker_that_still_waits_for_its_clock_when_the_run_ends_is_stored(tmp_path, monkeypatch):
    give_markers_the_offset(
        monkeypatch, lambda inlet, timeout: inlet.time_correction(timeout) if timeout else None
    )
    run = monitored(Device(markers=[(1, "go")]), tmp_path / "run", duration=5)
    assert run.events["onset"].tolist() == pytest.approx([1], abs=0.002)


def test_streams_shows_what_a_short_listen_finds(spawn):
    kept = np.arange(len(EEG)) // 5 % 50 != 17
    device = with_trigger("Trig1", pulses(65280, 65287, [5]))
    device.values, device.times = device.values[kept], TIMES[kept] / 2
    device.values[:, 1:] *= 1e-6
    sender = Sender(device)
    listing = list_own_streams(spawn, sender.name)
    sender.send()
    (found,) = (each for each in json.loads(printed(listing)) if each["name"] == sender.name)
    assert (found["rate"], found["measured_rate"]) == (250, pytest.approx(500))
    assert (found["lost_percent"], found["unit"]) == (pytest.approx(2), "V")
    assert found["triggers"] == {"Trig1": ["7"]}
    assert "500.0 Hz, not the declared 250 Hz" in found["heard"]


@pytest.mark.parametrize(
    ("step", "value", "heard"), [(4.0, 1.0, "a rate of 0.25 Hz"), (0.004, np.nan, "100 % lost")]
)
def test_listening_describes_a_stream_with_stamps_in_ms_or_without_values(step, value, heard):
    channels = tuple(map(Channel, ("Fz", "Cz", "Pz", "Oz")))
    inlet = SimpleNamespace(open=list, is_lost=False, description=Description("x", 250, channels))

    def pull(_):
        inlet.is_lost = True
        return Chunk(np.full((750, 4), value), step * np.arange(750))

    inlet.pull = pull
    assert heard in listen(inlet, 60, rtms.Settings())["heard"]
