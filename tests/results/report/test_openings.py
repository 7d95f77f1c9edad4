"""The page opens with what the run was for."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.signal import welch

import rtms
from rtms.core.source import Marker
from rtms.io.scoring import Hypnogram
from rtms.io.simulation.sleeper import simulate_raw
from rtms.offline.sleep_eeg import HERTZ, epoch_spectra
from rtms.results.report import breakdown, methods, overview
from rtms.results.report.breakdown import shares_around
from rtms.results.report.context import ReportContext
from rtms.results.report.waking import lapses
from rtms.results.sleep import Lights, sleep_statistics


def opening_table(run, name):
    parts = overview.section(ReportContext.of(run)).parts
    return next(part.frame for part in parts if getattr(part, "name", "") == name)


def test_a_lapse_lasts_three_seconds_and_is_timed_by_its_eeg():
    rows = pd.DataFrame({"time": np.arange(1, 41) / 2, "wakefulness": 0.9})
    rows.loc[[*range(4, 9), *range(19, 25)], "wakefulness"] = 0.2  # 2.5 s, and 3 s from 10 s on
    assert lapses(rows, 0.5).to_numpy().tolist() == [[7, 3, 0.2]]


def test_a_scanner_run_opens_with_one_row_per_scan():
    raw = simulate_raw(130, channels=8, depth=lambda time: 0.0 if time < 60 else 3.0)[0]
    onsets = [*range(10, 50, 2), *range(90, 120, 2)]
    raw.set_annotations(mne.Annotations([0, 60, *onsets], [60, 70] + [0] * 35,
        ["Sleep stage W", "Sleep stage 3"] + ["R128"] * 35))  # fmt: skip
    scans = opening_table(rtms.analyze(raw, rtms.Settings("fmri", tr=2)), "scans")
    assert scans[["volumes", "W", "N3"]].to_numpy().tolist() == [[20, 1, 0], [15, 0, 1]]
    assert np.isnan(scans["first_sleep"][0]) and scans["first_sleep"][1] == 0
    assert scans["wakefulness"][0] > 0.5 > scans["wakefulness"][1]


def test_a_session_opens_with_blocks_that_are_measured_on_their_own_labels(tmp_path):
    raw = simulate_raw(40, channels=19)[0]
    rtms.analyze(raw, "feedback", out=tmp_path / "baseline")
    blocks = [{"kind": kind, "duration": 5} for kind in ("rest", "train") * 3]
    trained = "coverage_D - coverage_C"
    options = {"baseline": tmp_path / "baseline", "blocks": blocks, "reward_rate": 0.6}
    run = rtms.analyze(raw, rtms.Settings("feedback", feedback=trained, **options))
    labels = [block[block >= 0] for block in run.samples["label"].reshape(6, -1)]
    expected = [np.mean(block == 3) - np.mean(block == 2) for block in labels]
    np.testing.assert_allclose(opening_table(run, "blocks")[trained], expected, atol=1e-12)
    words = " ".join(methods.feedback_sentences(run.info))
    assert all(each in words for each in (f"{trained} (up)", "reward 60 %", "3 × 5 s of train"))


def test_the_spectrogram_is_scipys(nap):
    unflagged = nap.samples.copy()
    unflagged["reason"] = 0
    eeg = nap.eeg[:7500, nap.info.channels.index("C4")].astype(float)
    expected = welch(eeg, 250, nperseg=1000)[1][1 : len(HERTZ)]
    np.testing.assert_allclose(epoch_spectra(replace(nap, samples=unflagged))[0, 1:], expected)


def test_the_shares_around_a_marker_begin_before_it():
    labels = np.zeros(10_000, int)
    markers = [Marker(time, "tone") for time in range(4, 36, 4)]
    for marker in markers:
        labels[250 * marker.time + 25 : 250 * marker.time + 50] = 1
    shares = shares_around(labels, ["A", "B"], markers)["B"]
    assert shares.index[0] == pytest.approx(-0.49)
    np.testing.assert_array_equal(shares, (shares.index > 0.1) & (shares.index < 0.2))


def test_the_final_waking_is_given_beside_waso():
    values = sleep_statistics(Hypnogram.of_epochs([0, 2, 0, 2, *[0] * 180]), Lights())
    assert (values["WASO"], values["final_wake"]) == (0.5, 90)


def test_another_labelling_rule_is_not_compared_with_wiemers(nap):
    info = replace(nap.info, settings=nap.info.settings | {"labelling": "peak"})
    context = ReportContext.of(replace(nap, info=info))
    section = breakdown.stages_section(context)
    assert "cannot be compared" in section.parts[-1]


def test_planted_spindles_and_slow_waves_are_events_like_any_other(tmp_path):
    pytest.importorskip("yasa")
    raw = simulate_raw(60, channels=6)[0]
    since = raw.times % 10 - 5
    spindles = 40 * np.sin(26 * np.pi * since) * np.exp(-((since / 0.4) ** 2))
    slow = -90 * np.sin(1.6 * np.pi * (since + 3)) * (np.abs(since + 2.375) < 0.625)
    raw.apply_function(lambda eeg: 0.3 * eeg + 1e-6 * (spindles + slow), picks="C4")
    raw.set_annotations(mne.Annotations([0], [60], ["Sleep stage 2"]))
    run = rtms.analyze(raw, rtms.Settings("sleep", no_reject=True), out=tmp_path / "run")
    context = ReportContext.of(run)
    for name, first in (("spindle", 4.5), ("slow wave", 2)):
        onsets = [marker.time for marker in context.events_named(name)]
        np.testing.assert_allclose(onsets, np.arange(first, 60, 10), atol=0.4)
    assert run.measure(["stage", "event:spindle"])["event"].tolist() == ["during", "outside"]
