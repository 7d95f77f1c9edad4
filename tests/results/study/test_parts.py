"""Studies by block, event and scan, with effects of a known size."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest

import rtms
from rtms.io.simulation.sleeper import simulate_raw
from rtms.offline.spans import complement, overlap, seconds_in, union
from rtms.results.regressors import convolve
from rtms.results.study.events import matched_controls
from tests.results.study.simulated import labels, night, run_of, session


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_each_arm_learns_at_its_planted_size_and_no_table_pools_them(rng, tmp_path):
    runs = [
        session(f"S{n}_ses-{day}", rng, 0.25 + 0.02 * sign * day, 0.08 * sign, 0.01 * sign, way)
        for n, (sign, way) in enumerate(4 * [(1, "up"), (-1, "down")])
        for day in (1, 2)
    ]
    tables = rtms.study(runs, tmp_path, permutations=19).tables
    learning = tables["learning"].set_index(["arm", "effect"])
    planted = {
        "training − rest": 0.08,
        "slope over blocks": 0.01,
        "slope over sessions": 0.02,
        "transfer − rest": 0.04,
    }
    for arm, sign in (("up", 1), ("down", -1)):
        for effect, size in planted.items():
            assert learning.loc[(arm, effect), "mean"] == pytest.approx(sign * size, rel=0.35)
        assert learning.loc[(arm, "training − rest"), "learners"] == 4
    assert tables["learning_arms"]["p"].iloc[0] < 1e-4
    for name in ("means", "anova", "tukey"):
        assert set(tables[name]["group"]) == {"up", "down"}
    assert list(tables["run_metrics"]["condition"][:3]) == [
        f"ses-1 {kind}" for kind in ("rest", "train", "transfer")
    ]
    page = (tmp_path / "study.html").read_text("utf-8")
    assert page.partition("<h2>")[2].startswith("Did they learn?")
    assert "trained coverage_D (up)" in page and "trained coverage_D (down)" in page


def test_a_blinded_study_tells_no_arm_until_it_is_unblinded(rng):
    blinded = {"participant": "x", "feedback": "coverage_D - coverage_C"}
    runs = [session(f"S{n}", rng, 0.25, 0.09 * (n > 1), sham=n < 2, **blinded) for n in range(4)]
    study = rtms.study(runs, permutations=19)
    assert any("--unblind" in each for each in study.caveats)
    for table in study.tables.values():
        assert not {"reward", "feedback", "feedback_real"} & set(table)
        assert "sham" not in table.to_csv()
    learning = rtms.study(runs, unblind=True, permutations=19).tables["learning"]
    means = learning.set_index(["effect", "arm"])["mean"]
    assert means["reward"].to_dict() == {"sham": 1, "real": 0}
    assert means["training − rest"].to_dict() == pytest.approx({"sham": 0, "real": 0.12}, abs=0.04)


def test_blocks_that_train_up_and_down_in_one_run_stay_apart(rng):
    runs = [session(f"S{n}", rng, 0.25, slope=0.06) for n in range(3)]
    for run in runs:
        for place in (1, 2):
            run.info.settings["blocks"][place]["direction"] = "down"
    tables = rtms.study(runs, permutations=19).tables
    means = tables["learning"].set_index(["effect", "arm"])["mean"]["training − rest"]
    assert means.to_dict() == pytest.approx({"down": -0.06, "up": 0.06}, abs=0.025)
    assert "train coverage_D down" in set(tables["run_metrics"]["condition"])


def test_events_are_found_within_each_stage_at_their_planted_size(rng, tmp_path):
    runs = [night(f"S{n}", rng, rng.uniform(0.15, 0.3), 0.06) for n in range(8)]
    tables = rtms.study(runs, tmp_path, by_stage=True, by_event="Hypopnea", permutations=19).tables
    effects = tables["event_effects"].query("metric == 'coverage_D'").set_index("condition")
    assert effects["mean"].to_dict() == pytest.approx(
        dict.fromkeys(["(all)", "N1", "N2"], 0.06), abs=0.015
    )
    tests = tables["event_anova"].query("metric == 'coverage_D'").set_index("effect")["p"]
    assert (tests < 0.01).to_dict() == {
        "condition": True,
        "event": True,
        "condition × event": False,
    }
    own = runs[0].measure(["stage", "event:Hypopnea"])
    pd.testing.assert_frame_equal(tables["run_metrics"][own.columns][:4], own)
    assert list(tables["sleep_statistics"].loc[0, ["TST", "N2"]]) == [10, 5]
    with pytest.raises(rtms.RtmsError, match=r'no event "Hypopnoea".*Hypopnea'):
        rtms.study(runs[:1], by_event="Hypopnoea")


def test_the_edges_of_short_events_make_no_effect(rng):
    runs = [night(f"S{n}", rng, 0.25, event_s=1) for n in range(12)]
    tables = rtms.study(runs, by_event="Hypopnea", permutations=19).tables
    plain = tables["run_metrics"].groupby("event")["entropy_rate_plugin"].mean()
    assert plain["during"] < 0.95 * plain["outside"]
    assert tables["event_effects"]["q"].min() > 0.05


@pytest.mark.parametrize("seed", range(20))
def test_matched_controls_lie_outside_the_events_and_are_as_long(seed):
    rng = np.random.default_rng(seed)
    starts = rng.uniform(0, 990, rng.integers(1, 20))
    during = union(np.column_stack([starts, starts + rng.uniform(1, 10, len(starts))]))
    controls = matched_controls(during, overlap(complement(during), union([0, 1000])))
    for spans in controls:
        assert (len(spans), seconds_in(spans)) == pytest.approx((len(during), seconds_in(during)))
        assert not len(overlap(spans, during))
    every = np.vstack(controls)
    assert seconds_in(union(every)) == pytest.approx(seconds_in(every), abs=1e-3)


def test_a_barely_labelled_run_is_left_out_and_other_origins_are_said(rng):
    runs = [run_of(f"S{n}", labels(rng, 120, 0.25), [], rng, no_bridge=n == 1) for n in range(3)]
    runs[0].samples["label"][1050:] = -1
    runs[2] = replace(runs[2], info=replace(runs[2].info, version="0.1.0"))
    study = rtms.study(runs, permutations=19)
    assert list(study.tables["run_metrics"]["run"]) == ["S1", "S2"]
    for words in ("S0 with 3.5 %", "0.1.0 made S2", "Only S1 had --no-bridge"):
        assert any(words in each for each in study.caveats)
    assert len(rtms.study(runs, min_valid=0, permutations=19).tables["run_metrics"]) == 3


def test_short_and_long_runs_have_one_entropy_rate_whatever_their_summary_says(rng):
    runs = [
        run_of(f"S{n}_{when}", labels(rng, seconds, 0.25), [], rng)
        for n in range(20)
        for when, seconds in (("pre", 22), ("post", 119))
    ]
    for run in runs:
        run.summary["entropy_rate"] = len(run.samples)
    p = rtms.study(runs, permutations=19).tables["anova"].set_index("metric")["p"]
    assert p["entropy_rate_plugin"] < 0.05 < p["entropy_rate"]


def test_bold_is_not_aligned_by_a_guess_with_a_longer_run(tmp_path):
    run = rtms.analyze(simulate_raw(100, channels=19)[0], out=tmp_path / "S1")
    coverage = (run.samples["label"] == 1).reshape(-1, 500).mean(axis=1)
    bold = [*map(str, convolve(coverage - coverage.mean(), 2)[10:])]
    design = pd.DataFrame({"run": ["S1"], "subject": 1, "bold": str(path := tmp_path / "b.txt")})
    path.write_text("\n".join(bold))
    with pytest.raises(rtms.RtmsError, match=r"lasts 50 volumes.*has 40.*n/a"):
        rtms.study(run, table=design, tr=2)
    path.write_text("\n".join(["n/a"] * 10 + bold))
    found = rtms.study(run, table=design, tr=2).tables["bold_within"]
    assert found.set_index("parameter").loc["coverage_B", "r"] > 0.95


def test_the_table_names_the_scan_of_a_bold_signal(tmp_path):
    onsets = np.append(2 * np.arange(36), 80 + 2 * np.arange(36))
    raw = simulate_raw(154, channels=19)[0]
    raw.set_annotations(mne.Annotations(onsets, 0, "Response/R128"))
    run = rtms.analyze(raw, out=tmp_path / "S1")
    coverage = (run.samples["label"][250 * 80 :][: 36 * 500] == 1).reshape(-1, 500).mean(axis=1)
    np.savetxt(tmp_path / "bold.txt", convolve(coverage - coverage.mean(), 2))
    design = pd.DataFrame({"run": ["S1"], "subject": 1, "bold": str(tmp_path / "bold.txt")})
    with pytest.raises(rtms.RtmsError, match=r"2 scans.*column scan"):
        rtms.study(run, table=design)
    with pytest.raises(rtms.RtmsError, match="no scan 3"):
        rtms.study(run, table=design.assign(scan=3))
    found = rtms.study(run, table=design.assign(scan=2)).tables["bold_within"]
    assert found.set_index("parameter").loc["coverage_B", "r"] > 0.95
    tables = rtms.study(run, by_scan=True).tables
    assert tables["scans"][["scan", "volumes"]].to_numpy().tolist() == [[1, 36], [2, 36]]
    rows = tables["run_metrics"]
    assert rows[["condition", "seconds"]].to_numpy().tolist() == [["scan 1", 72], ["scan 2", 72]]


def test_nights_of_one_channel_get_their_sleep_statistics(tmp_path):
    raw = simulate_raw(90, channels=19)[0].pick("Cz")
    raw.set_annotations(mne.Annotations([0, 30], [30, 60], ["Sleep stage W", "Sleep stage N2"]))
    runs = [rtms.analyze(raw, "sleep", out=tmp_path / name) for name in ("S1", "S2")]
    tables = rtms.study(runs, tmp_path / "study", by_stage=True).tables
    assert tables["sleep_statistics"][["SOL", "TST"]].to_numpy().tolist() == 2 * [[0.5, 1]]
    assert tables["run_metrics"]["power_delta"].gt(0).all()
