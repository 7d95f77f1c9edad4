import json
from itertools import combinations

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import zscore

from rtms import RtmsError
from rtms.core.files import to_json
from rtms.io.allocation import allocation_of
from rtms.io.simulation.sleeper import simulate_raw
from tests.driving import simulated
from tests.pipeline.respond.sessions import BLOCKS, between, store, train, training


def test_sham_plays_the_other_run_and_keeps_the_real_value(baseline, donor):
    real = train(baseline, blocks=BLOCKS)[1].metrics
    sham = train(baseline, blocks=BLOCKS, sham=donor.folder)[1].metrics
    theirs = donor.metrics["feedback"].to_numpy()
    both = np.isfinite(theirs + sham["feedback"])
    assert both.sum() > 150
    np.testing.assert_allclose(sham["feedback"][both], theirs[both])
    np.testing.assert_array_equal(sham["feedback_real"], real["feedback"])
    np.testing.assert_array_equal(real["feedback_real"], real["feedback"])


def test_only_the_participants_own_artefacts_pause_the_sham(baseline, donor):
    markers = [(20.0, "BAD_own", 1.0)]
    real, sham = (
        train(baseline, markers=markers, sham=folder)[1].metrics for folder in (None, donor.folder)
    )
    np.testing.assert_array_equal(np.isnan(sham["feedback"]), np.isnan(real["feedback"]))
    assert not between(sham, 20, 22.1)["reward"].any()
    assert between(donor.metrics, 9, 12.1)["feedback"].isna().all()
    filled = between(sham, 8.8, 12.4)["feedback"]
    assert np.abs(np.diff(filled)).max() <= donor.metrics["feedback"].diff().abs().max()
    assert (
        np.abs(np.diff(filled, 2)).mean()
        > 0.3 * donor.metrics["feedback"].diff().diff().abs().mean()
    )


def test_the_threshold_and_the_reward_follow_what_is_shown(baseline, donor):
    options = {"sham": donor.folder, "reward_rate": 0.4}
    one, other = (train(baseline, seed=seed, **options)[1].metrics for seed in (1, 0))
    assert not np.allclose(one["feedback_real"], other["feedback_real"], equal_nan=True)
    for name in ("feedback", "reward", "reward_threshold"):  # up to the other run's pause
        np.testing.assert_array_equal(between(one, 0, 9)[name], between(other, 0, 9)[name])


def likeness(one, other):
    """The highest correlation of any 10 s of one curve with any of the other, played either way."""
    ours, theirs = (
        zscore(sliding_window_view(np.diff(each[np.isfinite(each)]), 100), axis=1)
        for each in map(np.asarray, (one, other))
    )
    return max(np.nanmax(np.abs(ours @ each.T)) for each in (theirs, theirs[:, ::-1])) / 100


def test_a_shorter_run_goes_on_with_a_new_curve_of_the_same_pace(baseline, donor):
    rows = train(baseline, 60, seed=0, sham=donor.folder)[1].metrics
    assert np.isfinite(between(rows, 4, 59)["feedback"]).all()
    played, new = between(rows, 2, 28)["feedback"], between(rows, 27.9, 59)["feedback"]
    assert likeness(played, donor.metrics["feedback"]) > 0.999 > 0.95 > likeness(played, new)
    assert np.diff(new).std() == pytest.approx(donor.metrics["feedback"].diff().std(), rel=0.3)


def test_an_allocation_without_partners_never_shows_a_curve_twice(baseline, donor, allocation):
    options = {"allocation": allocation, "participant": "P02"}
    curves = [train(baseline, seed=s, **options)[1].metrics["feedback"] for s in (0, 1)]
    for one, other in combinations([*curves, donor.metrics["feedback"]], 2):
        assert likeness(one, other) < 0.95
    again = train(baseline, cuts=range(0, 7500, 33), **options)[1].metrics["feedback"]
    np.testing.assert_array_equal(again, curves[1])


def test_a_yoked_participant_sees_their_partners_sessions_in_turn(baseline, tmp_path):
    (table := tmp_path / "arms.csv").write_text("participant,arm,yoked_to\nA,real,\nB,sham,a\n")
    options = {"sham": tmp_path, "allocation": table}
    real = training(baseline, participant="A", **options)
    theirs = [store(tmp_path / f"a/{n}", *simulated(30, seed=n), **real, session=n) for n in (1, 2)]
    store(tmp_path / "a/aborted", *simulated(8), **real, session=2)
    for session in (1, 2, 3):
        shown = train(baseline, seed=0, participant="B", session=session, **options)[1].metrics
        seen = [likeness(shown["feedback"], run.metrics["feedback"]) > 0.95 for run in theirs]
        assert seen == [session == 1, session == 2]
    for code in "AB":
        with pytest.raises(RtmsError, match="number of this --session"):
            train(baseline, participant=code, **options)


def test_blocks_are_matched_by_kind_and_order(baseline, donor):
    blocks = [("rest", 4), ("train", 3), ("train", 8), ("transfer", 4), ("train", 2)]
    rows = train(baseline, blocks=blocks, sham=donor.folder)[1].metrics
    for ours, theirs, length in [(4, 6, 3), (7, 20, 8), (15, 16, 4)]:
        np.testing.assert_allclose(
            between(rows, ours, ours + length)["feedback"],
            between(donor.metrics, theirs, theirs + length)["feedback"],
        )


def test_the_arms_look_alike(baseline, donor, allocation):
    options = {"sham": donor.folder, "allocation": allocation, "blocks": BLOCKS}
    (one, real), (other, sham) = (train(baseline, participant=p, **options) for p in ("P01", "P02"))
    np.testing.assert_array_equal(real.metrics["feedback"], real.metrics["feedback_real"])
    assert np.nanmean(np.abs(sham.metrics["feedback"] - sham.metrics["feedback_real"])) > 0.1
    assert to_json(one.info.to_dict()).replace("P01", "P02") == to_json(other.info.to_dict())
    ours, theirs = ([e for e in run.events if e.kind != "reward"] for run in (real, sham))
    assert repr(ours) == repr(theirs)
    assert to_json(one.status()) == to_json(other.status())
    assert to_json(one.summary()) == to_json(other.summary())


def test_a_faulty_sham_run_is_refused_in_the_same_words_in_both_arms(
    baseline, allocation, tmp_path
):
    slow = store(tmp_path, *simulated(30), **training(baseline, feedback_smoothing=2))
    faults = {baseline.folder: "less than 5 s", slow.folder: "pace", tmp_path / "no": "There is no"}
    for folder, words in faults.items():
        messages = set()
        for code in ("P01", "P02"):
            with pytest.raises(RtmsError, match=words) as error:
                train(baseline, sham=folder, allocation=allocation, participant=code)
            messages.add(str(error.value))
        assert len(messages) == 1


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("participant\tarm\r\n007\tSham\r\nÅsa\tReal\r\n", "utf-16"),
        ("sep=;\nStudy 4;;\n;;\nSite;Arm;Participant ID\nx;sham;7\n;;\ny;real;åsa\n", "cp1252"),
        ('"subject", "group"\n" 007 ", "placebo "\n"Åsa", "active"', "utf-8-sig"),
        ("007,sham\nÅsa,real\n", "utf-8"),
    ],
)
def test_an_allocation_is_read_as_spreadsheets_save_it(tmp_path, text, encoding):
    (path := tmp_path / "arms.csv").write_bytes(text.encode(encoding))
    assert allocation_of(path, "007").is_sham and not allocation_of(path, "Åsa").is_sham


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("participant,arm\nP01,real\nP02,shma\n", "Line 3 of"),
        ("participant,arm\nP01,real\nP02\n", "Line 3 of"),
        ("participant,arm\nP01,real\n,real\n", "Line 3 of"),
        ("participant,arm\nP01,real\nP02,sham\np02,real\n", "Lines 3 and 4"),
        ("participant,arm\nP011,real\n", 'no participant "P01"'),
        ("participant,arm,yoked to\nP01,real\nP02,sham,P3\n", "somebody is yoked"),
        ("name,age\nP01,23\n", "not an allocation table"),
        ("", "not an allocation table"),
    ],
)
def test_the_whole_allocation_is_checked_and_no_cell_is_quoted(tmp_path, text, words):
    (path := tmp_path / "arms.csv").write_text(text, encoding="utf-8")
    with pytest.raises(RtmsError, match=words) as error:
        allocation_of(path, "P01")
    assert "shma" not in str(error.value).replace(str(path), "")


def test_analyze_prints_nothing_of_a_blinded_brain(baseline, allocation, cli, tmp_path):
    simulate_raw(10, channels=19)[0].save(file := tmp_path / "session_raw.fif", verbose="error")
    options = training(baseline, allocation=allocation, participant="P01")
    words = [word for name, value in options.items() for word in (f"--{name}", value)]
    summary = json.loads(cli("analyze", file, "--json", *words).stdout)
    assert summary["valid"] > 0.5
    assert summary["gev"] is summary["coverage_D"] is None
