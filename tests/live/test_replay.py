"""Live equals file, between real processes."""

import json

import mne
import numpy as np
import pandas as pd
import pytest

import rtms
from rtms.core.source import Channel, Marker
from rtms.core.update import Reason
from rtms.io.recording import Piece, Recording
from rtms.io.simulation.sleeper import simulate_raw
from rtms.live.player import describe_recording, in_microvolts, passages_of
from tests.live.rig import (
    Client,
    ended,
    interrupt,
    list_own_streams,
    printed,
    start_monitor,
    unique,
    until,
    until_said,
)


def replay(spawn, file, *options):
    name = unique("replay")
    return name, spawn("-m", "rtms", "replay", file, "--name", name, *options)


def assert_same_run(live, offline):
    for field in ("time", "label", "peak", "reason"):
        np.testing.assert_array_equal(live.samples[field], offline.samples[field], field)
    np.testing.assert_allclose(live.samples["gfp"], offline.samples["gfp"], rtol=1e-6)
    pd.testing.assert_frame_equal(live.metrics, offline.metrics, rtol=1e-6)
    ours, theirs = (
        run.events.query("kind != 'connection'").sort_values(
            ["onset", "trial_type"], ignore_index=True
        )
        for run in (live, offline)
    )
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-6, check_dtype=False)
    assert live.info.channels == offline.info.channels
    np.testing.assert_array_equal(live.info.maps, offline.info.maps)


@pytest.fixture(scope="module")
def annotated(tmp_path_factory):
    raw, _ = simulate_raw(20, channels=19, rate=500.0)
    raw.info["bads"] = [raw.ch_names[3]]
    names = ["start", "BAD_move", "Bob's <b>é</b>", "BAD boundary", "bad_twitch", "end"]
    onsets, durations = [0, 3, 6.1234, 9, 12.002, 19.998], [0, 1.5, 2, 0, 0.05, 0]
    raw.set_annotations(mne.Annotations(onsets, durations, names))
    file = tmp_path_factory.mktemp("replay") / "annotated_raw.fif"
    raw.save(file, verbose="error")
    return file


@pytest.mark.parametrize(("chunk", "speed"), [(1, 20), (1777, 1000)])
def test_a_replay_gives_what_analyze_gives(spawn, tmp_path, annotated, chunk, speed):
    offline = rtms.analyze(annotated, out=tmp_path / "file")
    stream, player = replay(spawn, annotated, "--wait", "--chunk", chunk, "--speed", speed)
    ended(start_monitor(spawn, stream, "--duration", 20, "--out", "live"))
    ended(player)
    live = rtms.read_run(tmp_path / "live")
    assert_same_run(live, offline)
    assert (live.samples["reason"][750:1125] & Reason.MARKED).all()
    assert len(live.events.query("kind == 'marker'")) == 6
    assert np.isnan(live.summary["latency_ms"])


def test_a_plain_client_reads_the_labels_and_metrics_of_a_real_night(spawn, tmp_path, data):
    file = data / "sleep" / "S00_N2.edf"
    offline = rtms.analyze(file, rtms.Settings.preset("sleep"), out=tmp_path / "file")
    stream, player = replay(spawn, file, "--wait", "--speed", 25)
    seconds = offline.summary["seconds"]
    monitor = start_monitor(spawn, stream, "--preset", "sleep", "--duration", seconds, "--out", "a")
    states, metrics = Client(f"{monitor.name}-states"), Client(f"{monitor.name}-metrics")
    said = ended(monitor)
    assert "sleep stage" in said and "REM reads as" not in said  # the built-in model knows REM
    ended(player)
    assert_same_run(rtms.read_run(tmp_path / "a"), offline)
    labels = np.array(states.read())[:, 0]
    np.testing.assert_array_equal(labels, offline.samples["label"][-len(labels) :])
    table = pd.DataFrame(metrics.read(), columns=metrics.info.get_channel_labels())
    expected = offline.metrics[table.columns].tail(len(table))
    np.testing.assert_allclose(table, expected, rtol=1e-4, atol=1e-5)
    assert np.isfinite(table["entropy_rate"].iloc[-1])


def test_a_plain_client_reads_a_looped_replay_which_streams_lists(spawn, annotated):
    stream, player = replay(spawn, annotated, "--wait", "--loop", "--speed", 20)
    until_said(player, "Waiting for a consumer")
    listing = list_own_streams(spawn, stream)
    found = {each["name"]: each for each in json.loads(printed(listing))}
    assert found[stream]["analysable"] and len(found[stream]["used"]) == 18
    assert not found[f"{stream}-markers"]["analysable"]
    markers, eeg = Client(f"{stream}-markers"), Client(stream)
    until(lambda: len(eeg.read()) > 10_100 and len(markers.read()) > 7)
    interrupt(player)
    ended(player)
    volts = mne.io.read_raw(annotated, verbose="error").get_data().T
    np.testing.assert_allclose(eeg.rows[:10_100], 1e6 * np.vstack([volts, volts[:100]]))
    np.testing.assert_allclose(np.diff(eeg.stamps), 1 / 500, atol=1e-7)
    assert set(eeg.info.get_channel_units()) == {"microvolts"}
    assert markers.rows[1] == ["BAD_move", "1.5"]
    assert [row[0] for row in markers.rows[5:8]] == ["end", "boundary", "start"]
    assert markers.stamps[6] == pytest.approx(eeg.stamps[10_000], abs=1e-7, rel=0)


@pytest.mark.parametrize(
    ("declared", "sent", "value"), [("mV", "microvolts", 50), ("V", "V", 0.05)]
)
def test_only_a_credible_voltage_is_sent_as_microvolts(declared, sent, value):
    channels = (
        Channel("Fz", "", declared, gain=0.05),
        Channel("Cz"),
        Channel("x", "", "g", gain=2),
    )
    pieces = [Piece(np.array([[1, 1, 1], [-9, 0, 0]], np.int16), np.array([0.0, 5.0]))]
    late = Marker(9.0, "late")
    recording = in_microvolts(Recording("r", 100.0, channels, 2, lambda: iter(pieces), (late,)))
    units = [channel.unit for channel in describe_recording(recording, "r", 1).channels]
    assert units == [sent, "", "g"]
    ((samples, times, markers),) = passages_of(recording)
    assert (samples[0].tolist(), times.tolist(), markers) == ([value, 1, 2], [0, 5], [late])
