"""``Run.to_raw`` and ``rtms export``, read back by MNE; and runs of files, analysed again."""

import shutil
from datetime import UTC, date, datetime

import edfio
import mne
import numpy as np
import pytest

import rtms
from rtms import RtmsError, Settings
from rtms.io.scoring import read_scoring, remember_scoring
from rtms.io.simulation.sleeper import simulate_raw
from tests.driving import simulated

START = datetime(2024, 3, 5, 22, 30, 15, tzinfo=UTC)
MARKS = {"lights off, é": (1.5, 0.0), "task": (8.116, 3.0)}


def write_recording(path, seconds=20.3, rate=500.0):
    labels, eeg = simulated(seconds, rate)
    eeg += 300
    eeg[len(eeg) // 2 :, 4] = 0
    others = np.random.default_rng(0).normal(0, 30e-6, (3, len(eeg)))
    others[2] = 200 * (np.arange(len(eeg)) // 50 == 30)
    types = ["eeg"] * len(labels) + ["eog", "emg", "stim"]
    info = mne.create_info([*labels, "EOG", "EMG", "Trigger"], rate, types)
    info["subject_info"] = {"last_name": "Mustermann", "birthday": date(1964, 8, 12)}
    raw = mne.io.RawArray(np.vstack((1e-6 * eeg.T, others)), info, verbose="error")
    raw.set_meas_date(START).set_annotations(
        mne.Annotations(*zip(*MARKS.values(), strict=True), list(MARKS))
    )
    raw.save(path, fmt="double", verbose="error")
    return raw


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    raw = write_recording(folder / "night_raw.fif")
    return raw, rtms.analyze(folder / "night_raw.fif", out=folder / "run")


@pytest.mark.parametrize("cleaned", [False, True])
@pytest.mark.parametrize("suffix", [".edf", ".vhdr", ".fif", ".set"])
def test_mne_reads_an_export_back(stored, tmp_path, cli, suffix, cleaned):
    (raw, run), out = stored, tmp_path / "new" / f"night{suffix}"
    assert cli("export", run.folder, "--out", out, *["--cleaned"] * cleaned).returncode == 0
    read = mne.io.read_raw(out, verbose="error")
    assert read.ch_names == (run.info.channels if cleaned else raw.ch_names)
    assert read.info["sfreq"] == (250 if cleaned else 500)
    assert suffix == ".set" or read.info["meas_date"] == START  # EEGLAB has no start
    expected = 1e-6 * np.nan_to_num(run.eeg.T) if cleaned else raw.get_data()
    assert read.n_times == expected.shape[1] or suffix == ".edf"  # which has whole records
    values = read.get_data(stop=expected.shape[1])
    np.testing.assert_allclose(values[:21], expected[:21], rtol=0, atol=1e-8)
    if not cleaned and suffix != ".set":  # EEGLAB takes every channel for microvolts
        np.testing.assert_allclose(values[21], expected[21], atol=1e-9)
    found = {
        each["description"].removeprefix("Comment/"): (each["onset"], each["duration"])
        for each in read.annotations
    }
    assert set(run.events["trial_type"]) <= set(found)
    assert ("missing: Fz" in found) == cleaned
    for name, times in (MARKS | {"200": (3.0, 0.0)}).items():
        np.testing.assert_allclose(found[name], times, atol=0.0041 if times[1] == 0 else 1e-4)
    for file in (*out.parent.iterdir(), *run.folder.iterdir()):
        assert b"Mustermann" not in file.read_bytes() and b"-1964" not in file.read_bytes()


@pytest.mark.parametrize("cleaned", [False, True])
def test_a_remembered_scoring_takes_the_place_of_the_recordings_stages(tmp_path, cli, cleaned):
    def marks(raw):
        return {(each["description"], each["onset"], each["duration"]) for each in raw.annotations}

    def remember(*rows):
        (tmp_path / "scoring.tsv").write_text("\n".join(["onset\tduration\ttrial_type", *rows]))
        remember_scoring(run, read_scoring(tmp_path / "scoring.tsv", run))

    raw = simulate_raw(60, channels=8)[0]
    raw.set_annotations(mne.Annotations([0, 5], [60, 1], ["Sleep stage 4", "task"]))
    raw.save(tmp_path / "night_raw.fif", verbose="error")
    run = rtms.analyze(tmp_path / "night_raw.fif", out=tmp_path / "run")
    own = marks(run.to_raw(cleaned))
    remember("40\t3\tarousal", "5\t1\ttask")
    assert len(run.to_raw(cleaned).annotations) == len(own) + 1
    remember("0\t30\tN2", "30\t30\tREM")
    scored = {("Sleep stage N2", 0, 30), ("Sleep stage R", 30, 30), ("arousal", 40, 3)}
    assert marks(run.to_raw(cleaned)) ^ own == {("Sleep stage 4", 0, 60), *scored}
    out = tmp_path / "night.edf"
    assert cli("export", run.folder, "--out", out, *["--cleaned"] * cleaned).returncode == 0
    assert scored <= marks(mne.io.read_raw(out, verbose="error"))


def test_a_long_edf_at_an_odd_rate_keeps_its_times(tmp_path, cli):
    raw = write_recording(tmp_path / "odd_raw.fif", 60, rate=511.75)
    rtms.analyze(tmp_path / "odd_raw.fif", out=tmp_path / "run")
    assert cli("export", tmp_path / "run", "--out", tmp_path / "odd.EDF").returncode == 0
    edf = edfio.read_edf(tmp_path / "odd.EDF")
    assert edf.is_continuous and edf.signals[0].sampling_frequency == pytest.approx(511.75, 1e-8)
    for signal, row in zip(edf.signals[:21], raw.get_data(), strict=False):
        np.testing.assert_allclose(signal.data[: len(row)], 1e6 * row, atol=0.01)


@pytest.mark.parametrize("suffix", [".csv", ".edf", ".fif"])
def test_any_stretch_of_the_source_is_read_by_itself(tmp_path, suffix):
    labels, eeg = simulated(130)
    path, rows = tmp_path / f"night_raw{suffix}", np.arange(len(eeg))
    raw = mne.io.RawArray(1e-6 * eeg.T, mne.create_info(labels, 250, "eeg"), verbose="error")
    if suffix == ".csv":
        is_kept = (rows < 3000) | (rows >= 3500)
        table = np.column_stack((rows / 250, eeg))[is_kept]
        np.savetxt(path, table, "%.3f", ",", header=",".join(["time", *labels]), comments="")
        eeg[3000:3500] = eeg[2999]
    else:
        (raw.save if suffix == ".fif" else raw.export)(path, verbose="error")
    source = rtms.analyze(path).to_raw()
    assert not source.preload and source.n_times == len(eeg)
    gaps = [each for each in source.annotations if each["description"] == "BAD_ACQ_SKIP"]
    assert [(each["onset"], each["duration"]) for each in gaps] == [(12, 2)] * (suffix == ".csv")
    for first, stop in ((27_001, 32_500), (2990, 3333), (3400, 30_000), (0, 1)):
        values = source.copy().pick([5, 2]).get_data(start=first, stop=stop)
        np.testing.assert_allclose(1e6 * values.T, eeg[first:stop, [5, 2]], atol=0.01)


def test_the_run_of_a_file_always_has_its_cleaned_eeg(stored, tmp_path):
    _, run = stored
    expected = run.to_raw(cleaned=True).get_data()
    for out in (None, tmp_path / "small"):
        small = rtms.analyze(run.info.paths["recording"], out=out, eeg=False)
        np.testing.assert_array_equal(small.to_raw(cleaned=True).get_data(), expected)


def test_a_runs_settings_are_the_starting_point(stored, tmp_path):
    raw, _ = stored
    write_recording(file := tmp_path / "night_raw.fif")
    rtms.fit(raw, k=3, restarts=2, out=tmp_path / "maps.json")
    settings = Settings("fmri", tr=2, exclude="O1", templates=tmp_path / "maps.json")
    first = rtms.analyze(file, settings, out=tmp_path / "run")
    rtms.fit(raw, k=5, restarts=2, out=tmp_path / "maps.json", overwrite=True)
    again = rtms.analyze(first.folder)
    np.testing.assert_array_equal(again.samples["label"], first.samples["label"])
    for changes, window, lookahead in ((Settings(tr=3), 9, 500), ("sleep", 30, 1000)):
        info = rtms.analyze(first.folder, changes).info
        assert (info.setting("window"), info.setting("lookahead")) == (window, lookahead)
        assert "O1" not in info.channels and len(info.classes) == 3
    refitted = rtms.fit(first.folder, settings=Settings(exclude="O2"), restarts=2)
    assert "O1" in refitted.channels and "O2" not in refitted.channels


def test_what_cannot_be_exported_is_refused(stored, tmp_path, cli):
    raw, run = stored
    (tmp_path / "taken.vmrk").touch()
    for out, words in (("a.mat", "no format"), ("taken.vhdr", "--overwrite")):
        assert words in cli("export", run.folder, "--out", tmp_path / out).stderr
    original = run.info.paths["recording"]
    assert "is kept" in cli("export", run.folder, "--out", original, "--overwrite").stderr
    with pytest.raises(RtmsError, match="does not hold its source"):
        rtms.analyze(raw).to_raw()
    copied = rtms.analyze(file := shutil.copy(original, tmp_path))
    write_recording(tmp_path / "short_raw.fif", 12)
    (tmp_path / "short_raw.fif").replace(file)
    with pytest.raises(RtmsError, match="not the recording"):
        copied.to_raw()
    (tmp_path / "night_raw.fif").unlink()
    with pytest.raises(RtmsError, match="which is gone"):
        copied.to_raw()
