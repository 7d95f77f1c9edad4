"""Reading, labelling and measuring overlap, and nothing shows it but the time."""

import threading
from dataclasses import replace

import numpy as np
import pytest

import rtms
from rtms.core.source import Channel, Marker
from rtms.core.update import Update
from rtms.io.recording import Piece, Recording
from rtms.io.simulation.sleeper import simulate_raw, sleep_cycle
from rtms.offline import analysis
from tests.driving import assert_same, drive, simulated
from tests.pipeline.test_engine import SET_UPS


def in_seconds(names, eeg, rate, stamps, markers=()):
    def pieces():
        return (
            Piece(eeg[at : at + rate], stamps[at : at + rate]) for at in range(0, len(eeg), rate)
        )

    channels = tuple(Channel(name, unit="uV") for name in names)
    return Recording("night", rate, channels, len(eeg), pieces, markers)


@pytest.mark.parametrize(("rate", "options"), SET_UPS)
def test_playing_a_recording_gives_what_one_chunk_gives(rate, options):
    names, eeg = simulated(40, rate)
    stamps = np.arange(len(eeg)) / rate
    stamps[27 * rate :] += 20
    eeg[21 * rate :, 5] = 0
    markers = (Marker(3.0, "BAD_x", 0.2), Marker(24.5, "lights"))
    engine = rtms.Engine(names, rate, rtms.Settings(**options))
    played = analysis.run_engine(in_seconds(names, eeg, rate, stamps, markers), engine)
    _, expected = drive(names, eeg, rate, stamps=stamps, markers=markers, **options)
    assert_same(expected, Update.join(list(played)))


@pytest.mark.parametrize("channels", [["C4"], ["C3", "C4"], ["F3", "F4", "C3", "C4", "O1", "O2"]])
def test_a_long_file_of_few_channels_gives_what_its_stream_gives(channels):
    raw = simulate_raw(1200, channels=6, rate=128.0, depth=sleep_cycle(1200))[0].pick(channels)
    run, engine = rtms.analyze(raw, "sleep"), rtms.Engine(raw.info, settings="sleep")
    updates = [engine.process(chunk) for chunk in np.array_split(raw.get_data().T, 700)]
    live = Update.join([*updates, engine.finish()])
    assert run.samples.tobytes() == live.samples.tobytes()
    assert run.metrics["aasm_stage"].nunique() > 2
    np.testing.assert_array_equal(run.metrics.to_numpy(), live.metrics.tolist())


@pytest.mark.parametrize("fault", [rtms.RtmsError, KeyboardInterrupt])
def test_a_fault_in_mid_file_keeps_the_part_before_it(fault, tmp_path, monkeypatch):
    names, eeg = simulated(40)
    recording = in_seconds(names, eeg, 250, np.arange(len(eeg)) / 250)
    calls, before = [], set(threading.enumerate())

    def damaged():
        yield from list(recording.pieces())[:20]
        raise rtms.RtmsError("damaged")

    def interrupt(share):
        calls.append(share)
        if len(calls) == 15 and fault is KeyboardInterrupt:
            raise KeyboardInterrupt

    monkeypatch.setattr(analysis, "open_recording", lambda *_: replace(recording, pieces=damaged))
    with pytest.raises(fault):
        rtms.analyze("night", out=tmp_path, progress=interrupt)
    assert set(threading.enumerate()) <= before
    run = rtms.read_run(tmp_path)
    assert round(run.summary["seconds"]) == (20 if fault is rtms.RtmsError else 15)
    assert f"about {run.metrics['time'].max():.0f} of 40 s" in run.events["trial_type"].iloc[-1]
    whole = drive(names, eeg)[1].samples["label"]
    np.testing.assert_array_equal(run.samples["label"], whole[: len(run.samples)])
