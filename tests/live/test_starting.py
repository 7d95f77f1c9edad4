"""What a monitor refuses, and what the library offers other commands."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pylsl
import pytest

from rtms import Engine, RtmsError, Settings
from rtms.core.update import Update
from rtms.live.discovery import OUTLET_ID, Directory, eeg_among
from rtms.live.markers import MarkerListener
from rtms.live.monitor import Monitor
from rtms.live.outlets import Outlets
from tests.live import rig
from tests.live.rig import Amplifier, Client, ended, start_monitor, unique, until_said
from tests.live.sender import LABELS


def stream(name, kind="EEG", channels=32, rate=500, form="float32", source_id="id"):
    return pylsl.StreamInfo(name, kind, channels, rate, form, source_id)


def refusal(name, **options):
    with pytest.raises(RtmsError) as caught:
        Monitor(Settings(stream=name), unique("monitor"), **options).run()
    return str(caught.value)


def test_the_eeg_is_told_from_other_streams():
    def choose(*streams, wanted=None):
        return [each.name() + each.type() for each in eeg_among(list(streams), wanted)]

    ours = stream("rtms-eeg", source_id=f"{OUTLET_ID}1")
    others = stream("gaze", "Gaze"), stream("tags", "", 1, 0, "string"), ours
    assert choose(*others) == choose(ours, wanted="rtms-eeg") == []
    assert choose(*others, stream("a", "eeg"), stream("b", "Data")) == ["aeeg"]
    assert choose(*others, stream("b", "Data")) == ["bData"]
    assert choose(stream("Muse", "PPG"), stream("Muse"), wanted="Muse") == ["MuseEEG"]
    assert choose(stream("a", source_id="7"), stream("b"), wanted="7") == ["aEEG"]


def test_a_missing_stream_is_refused_with_the_nearest_visible_name():
    amplifier = Amplifier(unique("amplifier"))
    message = refusal(amplifier.name.upper(), timeout=1)
    assert f"Did you mean {amplifier.name}?" in message and "--timeout" in message


def test_several_streams_are_listed():
    name = unique("twins")
    twins = [Amplifier(name, source_id=side) for side in ("left", "right")]
    message = refusal(twins[0].name)
    assert '"left"' in message and '"right"' in message and "--stream" in message


def test_on_windows_an_int64_stream_is_refused_or_left_out(monkeypatch, caplog):
    monkeypatch.setattr("rtms.live.discovery.sys", SimpleNamespace(platform="win32"))
    outlet = pylsl.StreamOutlet(stream(unique("wide"), form="int64"))
    assert "int64" in refusal(outlet.get_info().name())
    listener = MarkerListener(Directory(), ["codes"], "notes")
    listener.add(stream("codes", "Markers", 1, 0, "int64"))
    assert listener.missing() == ["codes"] and "int64" in caplog.text


@pytest.mark.parametrize(
    ("shape", "words"),
    [({"channels": 2000}, "2000 channels"), ({"rate": 0}, "--rate"), ({}, "--channels")],
)
def test_a_stream_that_cannot_be_analysed_is_refused(shape, words):
    outlet = pylsl.StreamOutlet(stream(unique("odd"), **shape))
    assert words in refusal(outlet.get_info().name())


def test_an_unusable_folder_is_refused_before_waiting(tmp_path):
    (tmp_path / "run.json").write_text("{}", encoding="utf-8")
    assert str(tmp_path) in refusal("absent", out=tmp_path)
    assert "--out" in refusal("absent", out=tmp_path / "run.json" / "below")


def test_a_name_is_taken_even_while_its_monitor_waits_and_ctrl_c_ends_the_wait(spawn, tmp_path):
    first = start_monitor(spawn, unique("absent"))
    until_said(first, "There is no stream")
    with pytest.raises(RtmsError, match="already running"):
        Monitor(Settings(), first.name).run()
    rig.interrupt(first)
    ended(first, status=rig.INTERRUPTED)
    assert not (tmp_path / "runs").exists()


def test_outlets_do_not_give_a_sham_arm_away():
    engine, name = Engine(LABELS, 250.0), unique("monitor")
    settings = Settings(feedback="gev", baseline="baseline", sham="the-donor")
    metrics = [*engine.info.metrics, "feedback", "feedback_real"]
    outlets = Outlets(
        name, replace(engine.info, settings=settings.to_dict(), metrics=metrics), settings
    )
    client = Client(f"{name}-metrics")
    assert client.info.get_channel_labels()[-1] == "feedback"
    assert not any(secret in client.info.as_xml() for secret in ("the-donor", "feedback_real"))
    del client
    outlets.close(0)


def test_capture_yields_the_duration_that_was_asked_for(spawn):
    name = unique("amplifier")
    spawn("-m", "tests.live.sender", name, cwd=rig.ROOT)
    monitor = Monitor(Settings(stream=name), duration=1.0, markers=[f"{name}-markers"])
    engine, updates = monitor.capture()
    whole = Update.join(list(updates))
    np.testing.assert_allclose(whole.samples["time"], np.arange(250) / 250)
    assert whole.filtered.shape == (250, len(engine.info.channels))
