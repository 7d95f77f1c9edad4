import json
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import compute_regressor, make_first_level_design_matrix
from nilearn.glm.first_level import spm_hrf as nilearn_hrf
from scipy import signal

from rtms.core.errors import RtmsError
from rtms.core.settings import Settings
from rtms.core.update import Event
from rtms.io.simulation.in_scanner import ScannedSleeper
from rtms.io.simulation.sleeper import simulate_raw
from rtms.offline.analysis import analyze
from rtms.offline.scans import find_scans
from rtms.results.regressors import convolve, spm_hrf
from rtms.results.regressors import regressors as compute
from rtms.results.report import quality
from rtms.results.report.context import ReportContext
from tests import oracles

ONSETS = np.append(5 + 2 * np.arange(40), 100.5 + 2 * np.arange(9))


def store(folder, annotations=None, **settings):
    raw = simulate_raw(120, channels=19)[0]
    return analyze(raw.set_annotations(annotations), Settings(**settings), out=folder / "run")


@pytest.fixture(scope="module", params=[{}, {"preset": "fmri", "tr": 2}], ids=["marked", "counted"])
def run(request, tmp_path_factory):
    annotations = mne.Annotations(np.delete(ONSETS, 7), 0, "Response/R128")
    annotations.append(45, 4, "BAD_movement")
    return store(tmp_path_factory.mktemp("marked"), annotations, **request.param)


@pytest.fixture(scope="module")
def unmarked(tmp_path_factory):
    return store(tmp_path_factory.mktemp("unmarked"), mne.Annotations([9, 12, 15], 0, "MR"))


@pytest.fixture
def regressors(cli, tmp_path):
    def write(run, *options):
        done = cli("regressors", run.folder, "--out", tmp_path / "r.tsv", "--overwrite", *options)
        assert done.returncode == 0, done.stderr
        sidecar = json.loads((tmp_path / "r.json").read_text(encoding="utf-8"))
        return pd.read_csv(tmp_path / "r.tsv", sep="\t"), sidecar, done.stderr

    return write


def test_each_volume_of_each_scan_has_a_row_from_its_own_samples(run, regressors):
    table, sidecar, _ = regressors(run)
    assert table["onset"].tolist() == pytest.approx(ONSETS)
    assert table["scan"].tolist() == [1] * 40 + [2] * 9
    assert table["volume"].tolist() == [*range(1, 41), *range(1, 10)]
    for row in table[table["invalid"] == 0].itertuples():
        labels = run.samples["label"][round(row.onset * 250) :][:500]
        assert row.coverage_B == pytest.approx(np.mean(labels[labels >= 0] == 1))
    assert all(sidecar[column]["Description"] for column in table)
    assert sidecar["RepetitionTime"] == 2


def test_invalid_volumes_are_flagged_and_left_empty(run, regressors):
    table, sidecar, said = regressors(run)
    invalid = table[table["invalid"] == 1]
    assert invalid["onset"].tolist() == [45, 47]
    assert invalid[["vigilance", "entropy_rate", "coverage_A"]].isna().all(axis=None)
    assert sidecar["entropy_rate"]["MissingVolumes"] == 2
    assert "2 of 49 volumes" in said


@pytest.mark.parametrize("reference", [0, 0.5])
def test_nilearn_convolves_alike_and_builds_a_design_matrix(run, regressors, reference):
    table = regressors(run, "--scan", 1, "--slice-time-ref", reference)[0]
    times, values = table["frame_time"].to_numpy(), table["entropy_rate"]
    blocks = 2.0 * np.arange(40), np.full(40, 2.0), (values - values.mean()).fillna(0)
    theirs = compute_regressor(np.array(blocks), "spm", times)[0][:, 0]
    assert np.abs(table["entropy_rate_hrf"] - theirs).max() < 0.03 * np.ptp(theirs)
    chosen = table[["vigilance_hrf", "entropy_rate_hrf", "coverage_A_hrf", "invalid"]]
    design = make_first_level_design_matrix(times, add_regs=chosen)
    assert np.linalg.matrix_rank(design) == design.shape[1] > 4


def test_the_function_gives_what_the_command_writes(run, regressors):
    written = regressors(run, "--dummies", 2)[0]
    for given in (run, str(run.folder)):
        pd.testing.assert_frame_equal(compute(given, dummies=2), written, check_dtype=False)


def test_band_powers_are_those_of_the_volume_itself(run):
    row = compute(run).iloc[30]
    eeg = run.eeg[round(row["onset"] * 250) :][:500]
    hz, power = signal.periodogram(
        eeg - eeg.mean(axis=1, keepdims=True), 250, "hamming", detrend="linear", axis=0
    )
    alpha = power[(hz >= 8) & (hz < 12)].sum() / power[(hz >= 0.5) & (hz < 32)].sum()
    assert row["power_alpha"] == pytest.approx(alpha, rel=0.01)


def test_metrics_of_a_longer_window_are_centred_on_the_volume(run):
    times, settings = run.metrics["time"], run.info.settings | {"extra_metrics": ["own"]}
    info = replace(run.info, settings=settings, metrics=[*run.info.metrics, "own"])
    clocks = replace(run, info=info, metrics=run.metrics.assign(sleep_depth=times, own=times))
    table = compute(clocks, scan=1).dropna(subset="entropy_rate")
    middles, half_window = table["onset"] + 1, run.info.settings["window"] / 2
    assert (table["sleep_depth"] - 16 - middles).abs().max() <= 1
    assert (table["own"] - half_window - middles).abs().max() <= 1


def test_spm_and_fsl_get_only_numbers_that_can_share_a_model(run, cli, tmp_path):
    done = cli("regressors", run.folder, "--scan", 1, "--out", tmp_path / "r.txt")
    numbers = np.loadtxt(tmp_path / "r.txt")
    names = json.loads((tmp_path / "r.txt.json").read_text(encoding="utf-8"))["Columns"]
    assert ", ".join(names) in " ".join(done.stderr.split())
    assert numbers == pytest.approx(compute(run, scan=1)[names].to_numpy())
    assert {"power_delta_hrf", "invalid"} < set(names)
    assert np.linalg.matrix_rank(np.column_stack([numbers, np.ones(40)]), 1e-7) == len(names) + 1


def test_chosen_columns_hold_their_mean_in_place_of_n_a(run, tmp_path):
    compute(run, tmp_path / "r.txt", scan=1, columns=["vigilance", "volume"])
    vigilance = compute(run, scan=1)["vigilance"]
    assert vigilance.isna().any()
    filled, volumes = np.loadtxt(tmp_path / "r.txt").T
    assert filled == pytest.approx(vigilance.fillna(vigilance.mean()).to_numpy())
    assert volumes.tolist() == list(range(1, 41))


def test_numbers_alone_need_one_scan_and_some_values(run, tmp_path):
    with pytest.raises(RtmsError, match="Choose one with --scan"):
        compute(run, tmp_path / "r.txt")
    with pytest.raises(RtmsError, match="No volume has a value of vigilance"):
        compute(replace(run, eeg=None), tmp_path / "r.txt", scan=1, columns=["vigilance"])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("pulse", [False, True])
def test_the_sidecar_and_the_report_say_how_much_heartbeat_is_left(tmp_path, regressors, pulse):
    sleeper = ScannedSleeper(19, 250, tr=1, scans=[(2, 32)])
    info = mne.create_info(list(sleeper.channels[:19]), 250, "eeg")
    raw = mne.io.RawArray(1e-6 * sleeper.read(9000)[0].T[:19], info, verbose="error")
    run = analyze(
        raw,
        Settings("fmri", tr=1, scanner=True, no_pulse=not pulse, no_reject=True),
        out=tmp_path / "run",
    )
    table, sidecar, said = regressors(run)
    left = sidecar["PulseArtefact"]
    assert left["Residual"] == pytest.approx(table["pulse_residual"].mean())
    assert (left["Residual"] < 0.1) == ("spatial" in left["Correction"]) == pulse
    context = ReportContext.of(run)
    for text in (said, str(left["Warnings"])):
        assert ("may describe the pulse artefact" in text) != pulse
    assert f"average {100 * run.summary['pulse_residual']:.1f} %" in str(quality.section(context))


def test_no_response_reaches_from_one_scan_into_the_next(run, regressors):
    both, second = regressors(run)[0], regressors(run, "--scan", 2)[0]
    pd.testing.assert_frame_equal(both[40:].reset_index(drop=True), second, check_dtype=False)
    assert second["vigilance_hrf"][0] == 0


def test_dummies_get_no_row_but_still_drive_the_response(run, regressors):
    table, sidecar, _ = regressors(run, "--dummies", 3, "--volumes", 5)
    assert table["onset"].tolist() == [11, 13, 15, 17, 19, 106.5, 108.5, 110.5, 112.5, 114.5]
    assert table["volume"].tolist() == 2 * [1, 2, 3, 4, 5]
    assert table["entropy_rate_hrf"][0] != 0
    assert sidecar["Scans"][1]["DummyVolumes"] == 3


def test_gradients_before_the_first_marker_are_dummies(tmp_path, regressors):
    sleeper = ScannedSleeper(6, 500, tr=1, scans=[(2, 12)])
    info = mne.create_info(list(sleeper.channels), 500, "eeg")
    raw = mne.io.RawArray(1e-6 * sleeper.read(8000)[0].T, info, verbose="error")
    raw.set_annotations(mne.Annotations([m.time for m in sleeper.take_markers()[3:]], 0, "R128"))
    table, sidecar, _ = regressors(analyze(raw, Settings(**sleeper.settings), out=tmp_path / "run"))
    assert table["onset"].tolist() == pytest.approx(5 + np.arange(9))
    assert sidecar["Scans"][0]["DummyVolumes"] == 3


def test_without_markers_the_start_of_the_scan_must_be_given(unmarked, regressors):
    with pytest.raises(RtmsError, match=r"start is unknown. Give --start SECONDS.*: MR"):
        compute(unmarked, tr=1.95)
    table, sidecar, _ = regressors(unmarked, "--tr", 1.95, "--start", 0)
    assert table["onset"].tolist() == pytest.approx(1.95 * np.arange(61))
    assert table["vigilance"][1:].notna().all()
    assert "as given" in sidecar["VolumeTimingSource"]


def test_a_start_or_a_marker_can_be_given_afterwards(unmarked, regressors):
    assert regressors(unmarked, "--tr", 2, "--start", 113)[0]["onset"].tolist() == [113, 115, 117]
    assert regressors(unmarked, "--volume-marker", "MR")[0]["onset"].tolist() == [9, 12, 15]


def test_volumes_beyond_the_run_are_invalid(unmarked, regressors):
    table = regressors(unmarked, "--tr", 2, "--start", 115.5, "--volumes", 4)[0]
    assert table["invalid"].tolist() == [0, 0, 1, 1]


def test_a_tr_that_the_volumes_contradict_is_pointed_out(run, regressors):
    table, _, said = regressors(run, "--tr", 2.1)
    assert table["onset"].tolist() == pytest.approx(ONSETS)
    assert "not 2.1 s" in said


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "Give --tr SECONDS and --start"),
        (["--start", 0], "Give --tr"),
        (["--tr", 2], "start is unknown"),
        (["--tr", 0], "from 0.1 to 60"),
        (["--tr", 2, "--start", 0, "--scan", 2], "no scan 2"),
        (["--tr", 2, "--start", 0, "--dummies", 60], "only 60 volumes"),
        (["--tr", 2, "--start", 500], "No volume"),
        (["--volume-marker", "R1"], "it has: MR"),
        (["--tr", 2, "--start", 0, "--columns", "vigilance_hfr"], "Did you mean vigilance_hrf"),
        (["--tr", 2, "--start", 0, "--columns", "sleep_depth_hrf"], "with --staging"),
    ],
)
def test_bad_options_are_refused_with_a_remedy(unmarked, cli, tmp_path, options, words):
    done = cli("regressors", unmarked.folder, "--out", tmp_path / "r.tsv", *options)
    assert done.returncode == 2
    assert words in done.stderr
    assert not list(tmp_path.iterdir())


def test_nothing_that_exists_is_replaced(unmarked, cli):
    command = ("regressors", unmarked.folder, "--tr", 2, "--start", 0)
    assert cli(*command).returncode == 0
    assert "--overwrite" in cli(*command).stderr
    assert cli(*command, "--overwrite", "--out", unmarked.folder / "run.tsv").returncode == 2


def test_more_volumes_never_reach_into_the_next_scan(cli, run, regressors):
    assert len(regressors(run, "--scan", 1, "--volumes", 48)[0]) == 48
    done = cli("regressors", run.folder, "--scan", 1, "--volumes", 49)
    assert done.returncode == 2 and "would reach into the next" in done.stderr


def test_unevenly_spaced_volumes_are_pointed_out(run, caplog):
    volumes = [Event(onset, 2, "volume", "volume", n) for n, onset in enumerate([1, 3, 9], 1)]
    find_scans(run)
    assert "unevenly" not in caplog.text
    find_scans(replace(run, events=pd.DataFrame(volumes)))
    assert "unevenly" in caplog.text


@pytest.mark.parametrize("tr", [0.8, 2.0])
def test_the_hrf_is_the_spm_one_of_nilearn(tr):
    theirs = nilearn_hrf(tr, oversampling=50)
    times = np.linspace(0, 32, len(theirs)) - tr / 50  # nilearn's starts a step late
    ours = spm_hrf(tr / 50)
    ours = np.interp(times, np.arange(len(ours)) * tr / 50, ours)
    print(largest := np.abs(ours - theirs).max() / theirs.max())
    assert largest < 0.003


def test_an_impulse_gives_the_hrf_and_a_level_is_kept():
    values = np.column_stack([np.eye(100)[0], np.full(100, 3.0)])
    response = convolve(values, 0.5)
    assert response[:65, 0] == pytest.approx(spm_hrf(0.5))
    assert response[65:, 1] == pytest.approx(3)


def test_each_volume_has_its_scored_stage_and_its_own_transitions(run, tmp_path):
    stages = [Event(0, 30, "Sleep stage W"), Event(30, 30, "Sleep stage N2")]
    events = pd.concat([run.events, pd.DataFrame(stages)], ignore_index=True)
    table = compute(replace(run, events=events), tmp_path / "r.tsv", scan=1)
    assert table["stage"].fillna(-1).tolist() == [0] * 12 + [2] * 15 + [-1] * 13
    assert table["stage_N2"].sum() == 15
    assert table["stage_N2_hrf"].idxmax() in range(14, 27)
    assert json.loads((tmp_path / "r.json").read_text("utf-8"))["stage"]["Levels"]["2"] == "N2"
    expected = oracles.microstate_metrics(run.samples[1750:2250], "ABCD", 500)
    assert table["transition_A_C"][1] == pytest.approx(expected["transition_A_C"])
