import shlex
from subprocess import PIPE

import numpy as np
import pylsl
import pytest

import rtms
from rtms import Engine, RtmsError, Settings
from rtms.io.run_writer import RunWriter
from rtms.io.source_writer import SourceBatch, StreamPart, Turn
from rtms.live.calibration import judge, refit
from tests.driving import drive, simulated
from tests.live.rig import Amplifier, Client, ended, log_of, printed, unique, until, until_said
from tests.pipeline.clean.faults import add_blink, add_clench
from tests.pipeline.respond.sessions import store


def problems(run, metric="coverage_D"):
    return " ".join(str(finding) for finding in judge(run, metric, 0.3) if not finding.is_good)


def recorded_run(folder, names, eeg, rate):
    engine = Engine(names, rate, Settings("feedback"))
    writer = RunWriter(folder, engine.info)
    info = pylsl.StreamInfo("amplifier", "EEG", len(names), rate, "double64", "")
    info.set_channel_labels(names)
    info.set_channel_units("uV")
    for rows in np.array_split(np.arange(len(eeg)), 7):
        turn = Turn(eeg[rows].astype(float), rows / rate, rows / rate)
        source = SourceBatch(0.0, StreamPart(info.as_xml(), 0.0), [turn])
        writer.append(engine.process(turn.samples, turn.stamps), source)
    writer.append(engine.finish())
    writer.close(engine.summary() | {"latency_ms": {"median": 1.0}})
    return rtms.read_run(folder), engine.settings


def test_a_clean_minute_is_good_enough(baseline):
    assert not problems(baseline)
    assert "Did you mean coverage_D" in problems(baseline, "coverageD")


def test_a_real_minute_of_rest_is_good_enough(data, tmp_path):
    file = data / "rest/eegmmidb/S001R02.edf"
    assert not problems(rtms.analyze(file, Settings("feedback"), out=tmp_path))


def test_each_fault_of_a_baseline_is_named(tmp_path):
    names, eeg = simulated(60)
    blinking, flat = eeg.copy(), eeg.copy()
    for time in np.arange(5, 59, 0.35):  # too many to correct
        add_blink(names, blinking, time)
    flat[:, [2, 5, 9, 12, 16]] = 0
    noise = 10 * np.random.default_rng(0).standard_normal(eeg.shape)
    faults = {
        "18 s are usable, and 30 s are needed": eeg[:5000],
        "mostly for blink": blinking,
        "5 of 19 channels were bad": flat,
        "should have 30 s": eeg[:300],
    }
    for number, (words, faulty) in enumerate(faults.items()):
        assert words in problems(store(tmp_path / str(number), names, faulty))
    assert "wrongly named" in problems(store(tmp_path / "noise", names, noise, no_reject=True))


def test_a_refitted_baseline_is_the_run_that_its_maps_would_have_given(tmp_path):
    names, eeg = simulated(20, 500)
    add_clench(eeg, 8, 9, 500, size=10, low=100)
    run = refit(*recorded_run(tmp_path, names, eeg, 500), [3])
    engine, update = drive(names, eeg, 500, preset="feedback", templates=tmp_path / "maps.json")
    assert len(run.info.classes) == 3 and run.info.metrics == engine.info.metrics
    for field in ("label", "reason"):
        np.testing.assert_array_equal(run.samples[field], update.samples[field])
    np.testing.assert_array_equal(run.eeg, update.eeg)
    assert set(run.summary) == {*engine.summary(), "latency_ms"}
    assert all(path.is_file() for path in tmp_path.iterdir())


def test_a_fit_that_fails_leaves_the_recording_as_it_was(tmp_path):
    run, settings = recorded_run(tmp_path, *simulated(3), 250)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(RtmsError, match="clean GFP peaks"):
        refit(run, settings, [4])
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_calibrate_prints_a_command_that_trains_with_the_fitted_maps(spawn, tmp_path):
    (tmp_path / "study.toml").write_text(
        'feedback = "gev_A"\nbaseline = "later"\nblocks = [{kind = "train", duration = 8}]\n',
        encoding="utf-8",
    )
    amplifier, name = Amplifier(unique("amplifier")), unique("monitor")
    amplifier.sleeper = type(amplifier.sleeper)(19, depth=0.0)
    rooms = {
        room: pylsl.StreamOutlet(
            pylsl.StreamInfo(f"{amplifier.name}-{room}", "Markers", 1, 0, "string", room)
        )
        for room in ("here", "next-door")
    }
    options = ["--stream", amplifier.name, "--name", name, "--config", "study.toml"]
    options += ["--out", "my baseline", "--duration", 40, "--band", 2, 18, "--fit"]
    options += ["--markers", f"{amplifier.name}-here"]
    calibrate = spawn("-m", "rtms", "calibrate", "--no-window", *options, stdout=PIPE)
    until_said(calibrate, 'Listening to "')
    amplifier.send(10)
    until_said(calibrate, " s left")
    until(rooms["here"].have_consumers)
    for room, outlet in rooms.items():
        outlet.push_sample([room], amplifier.start + 5)
    Client(f"{name}-status").until_status(lambda now: "here" in str(now["events"]))
    amplifier.send(31)
    command, log = printed(calibrate), log_of(calibrate)
    assert "The baseline is good enough." in log and "gev_A has a median" in log

    amplifier.switch_off()  # the old outlet may still count the calibration as its consumer
    amplifier.switch_on("serial")
    monitor = spawn("-m", *shlex.split(command), "--no-window", "--out", "training")
    until_said(monitor, 'Listening to "')
    amplifier.send(9)
    ended(monitor)
    baseline, run = (rtms.read_run(tmp_path / name) for name in ("my baseline", "training"))
    np.testing.assert_array_equal(run.info.maps, baseline.info.maps)
    assert run.info.settings["templates"].endswith("maps.json") and baseline.info.start_utc
    assert baseline.summary["seconds"] == 40 and run.summary["seconds"] == 8
    assert run.metrics["feedback"].notna().sum() > 40
    assert list(baseline.events.query("kind == 'marker'")["trial_type"]) == ["here"]
    assert list(baseline.events.query("kind == 'block'")["duration"]) == [40]
    assert f"--markers {amplifier.name}-here" in command


@pytest.mark.parametrize("options", [["coverage_E"], ["coverageD", "--fit"]])
def test_a_wrong_metric_is_refused_before_anything_is_recorded(cli, tmp_path, options):
    done = cli("calibrate", "--no-window", "--out", tmp_path / "new", "--feedback", *options)
    assert done.returncode == 2 and "Did you mean coverage_" in done.stderr
    assert not (tmp_path / "new").exists()


def test_ctrl_c_during_the_fit_says_where_the_recording_is(cli, baseline, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("rtms.live.monitor.Monitor.run", lambda *_: [baseline])
    monkeypatch.setattr("rtms.live.calibration.refit", interrupt)
    done = cli("calibrate", "--no-window", "--fit", "--out", tmp_path / "new")
    assert done.returncode == 130
    assert f'The recording is kept in "{baseline.folder}"' in done.stderr
