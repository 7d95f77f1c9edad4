import shutil
from contextlib import suppress
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rtms
from rtms.core.update import Event
from rtms.io.run_folder import event_table
from rtms.io.simulation.sleeper import simulate_raw
from rtms.offline.spans import complement, overlap, seconds_in, union
from rtms.offline.stored_runs import measure, open_run
from tests import oracles

SECONDS = 60
SPANS = st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), max_size=6)
EDGES = st.lists(st.integers(1, 250 * SECONDS - 1), min_size=5, max_size=5, unique=True).map(sorted)


def mean_label(window):
    return window.labels.mean()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    raw = simulate_raw(SECONDS, channels=19)[0].set_annotations(mne.Annotations(21, 2, "BAD"))
    chosen = rtms.Settings("classic", staging=True, window=4, extra_metrics={"own": mean_label})
    return rtms.analyze(raw, chosen, out=tmp_path_factory.mktemp("spans") / "run")


def with_events(run, *events):
    return replace(run, events=event_table(list(events)))


def seconds_of(spans):
    return {second for start, stop in spans for second in range(int(start), int(stop))}


@given(SPANS, SPANS)
def test_spans_behave_as_sets_of_seconds(first, second):
    one, other = union(first), union(second)
    assert seconds_in(one) == len(seconds_of(first))
    assert seconds_of(overlap(one, other)) == seconds_of(first) & seconds_of(second)
    assert seconds_of(overlap(one, complement(other))) == seconds_of(first) - seconds_of(second)


def laid_out(kind, edges):
    """Return events that cut the run at these samples, and the level that each sample is in."""
    bounds = np.array([0, *edges, 250 * SECONDS])
    starts, lengths = bounds[:-1] / 250, np.diff(bounds) / 250
    levels, event = {
        "stage": (["N2", "N3"] * 3, lambda i, level: (f"Sleep stage {level}",)),
        "block": (range(1, 7), lambda i, level: ("", "block", np.nan, "rest", str(level))),
        "scan": ([1, 0, 2, 0, 3, 0], lambda i, level: ("", "volume", 1) if level else ("",)),
        "event": (["outside", "during"] * 3, lambda i, level: ("apnoea" if i % 2 else "x",)),
    }[kind]
    events = [Event(starts[i], lengths[i], *event(i, level)) for i, level in enumerate(levels)]
    return events, np.repeat(levels, np.diff(bounds))


@pytest.mark.parametrize("by", ["stage", "block", "scan", "event:apnoea"])
@settings(max_examples=4, deadline=None, derandomize=True)
@given(edges=EDGES)
def test_each_kind_of_span_equals_a_computation_from_scratch_on_its_own_samples(run, by, edges):
    edges = np.array(edges) // 3 + 1500 * np.arange(1, 6) + 37 * np.arange(5) ** 2
    kind = by.partition(":")[0]
    events, levels = laid_out(kind, edges)
    table = with_events(run, *events).measure(by=by)
    assert set(table[kind]) == set(levels.tolist()) - {0}
    for row in table.to_dict("records"):
        inside, own = levels == row[kind], run.samples.copy()
        own["label"][~inside] = -1
        expected = oracles.microstate_metrics(own, "ABCD", inside.sum())
        of_b = own[own["label"] == 1]
        expected |= {"gfp_B": of_b["gfp"].mean(), "corr_B": of_b["corr"].mean()}
        after_b = own["label"][1:][own["label"][:-1] == 1]
        expected["probability_B_D"] = np.sum(after_b == 3) / np.isin(after_b, [0, 2, 3]).sum()
        expected["seconds"] = inside.sum() / 250
        assert {name: row[name] for name in expected} == pytest.approx(expected, 1e-5, 1e-9)

    # Nothing outside a span bears on it: neither labels, nor EEG, nor windows that reach out.
    inside = levels == table[kind][0]
    samples, rows = run.samples.copy(), run.metrics.copy()
    samples["label"][~inside], samples["gfp"][~inside] = 2, 1e3
    ends = (250 * rows["time"]).round().astype(int)
    rows.loc[[not inside[max(end - 1000, 0) : end].all() for end in ends], "own"] = 1e3
    spoilt = replace(run, samples=samples, metrics=rows, eeg=run.eeg * inside[:, None].astype("f4"))
    pd.testing.assert_series_equal(with_events(spoilt, *events).measure(by).iloc[0], table.iloc[0])


def test_spans_that_touch_count_nothing_across_their_edge(run):
    apart = np.concatenate([run.samples[1000:2000], run.samples[:1], run.samples[2000:2750]])
    apart["label"][1000] = -1
    expected = oracles.microstate_metrics(apart, "ABCD", 1750)
    measured = measure(run, [[(4, 8), (8, 11)]], list(expected))
    assert measured.iloc[0].to_dict() == pytest.approx(expected)


def test_an_epoch_has_its_own_spectrum_and_a_span_past_the_end_has_nothing(run):
    table = measure(run, [(4, 6), (SECONDS - 0.1, SECONDS + 5)])
    assert table["vigilance"][0] == pytest.approx(
        oracles.epoch_spectrum(run.eeg[1000:1500])[0], 1e-5
    )
    assert table.loc[1, ["entropy_rate", "vigilance", "gfp_A"]].isna().all()


def test_the_whole_run_is_its_summary_in_every_column(run):
    row = run.measure().iloc[0]
    expected = {name: run.summary[name] for name in ("seconds", *run.info.metrics)}
    assert row[list(expected)].to_dict() == pytest.approx(expected, nan_ok=True)


def test_a_run_that_is_read_in_small_parts_has_the_same_samples_and_metrics(run, monkeypatch):
    groups = [[(0, SECONDS)], [(3, 17.5), (30, 50)]]
    expected = measure(rtms.read_run(run.folder), groups)
    monkeypatch.setattr("rtms.io.recording.PIECE_VALUES", 99)
    opened = open_run(run.folder)
    pd.testing.assert_frame_equal(measure(opened, groups), expected, check_exact=True)
    np.testing.assert_array_equal(opened.samples["gfp"], run.samples["gfp"])
    np.testing.assert_array_equal(opened.eeg[1000:9000], run.eeg[1000:9000])


def test_a_run_keeps_its_own_eeg_when_the_file_is_replaced(run, tmp_path):
    read = rtms.read_run(shutil.copytree(run.folder, tmp_path / "run"))
    expected = read.measure()
    (read.folder / "samples.npy").unlink()
    with suppress(PermissionError):  # on Windows, the mapped file stays
        (read.folder / "eeg.npy").unlink()
        np.save(read.folder / "eeg.npy", np.zeros_like(read.eeg))
    pd.testing.assert_frame_equal(read.measure(), expected, check_exact=True)
    assert replace(run, eeg=run.eeg[::-1]).measure()["vigilance"][0] != expected["vigilance"][0]


def test_without_stored_eeg_the_spectrum_comes_from_the_windows_inside(run):
    cut = with_events(replace(run, eeg=None), Event(30, 20, "task"))
    rows = run.metrics[run.metrics["time"].between(34, 50)]
    during = cut.measure("event:task").iloc[0]
    assert during["power_alpha"] == pytest.approx(rows["power_alpha"].mean())
    assert during["own"] == pytest.approx(rows["own"].mean())


def test_factors_cross_and_a_scoring_gives_stages_and_events(run, tmp_path):
    lines = ["onset\tduration\ttrial_type", "0\t30\tN2", "30\t30\tN3", "25\t10\tHypopnea"]
    (tmp_path / "scoring.tsv").write_text("\n".join(lines))
    table = run.measure(["stage", "event:hypo*"], scoring=tmp_path / "scoring.tsv")
    assert table.iloc[:, :3].to_numpy().tolist() == [
        ["N2", "during", 5],
        ["N2", "outside", 25],
        ["N3", "during", 5],
        ["N3", "outside", 25],
    ]


@pytest.mark.parametrize(
    ("by", "words"),
    [
        ("stages", 'Give "stage"'),
        ("block", "has no blocks"),
        ("scan", "--tr"),
        ("event:BAAD", 'no event "BAAD".*BAD'),
        (["event:BAD", "event:BAD"], "each kind once"),
    ],
)
def test_a_split_that_the_run_cannot_give_is_refused(run, by, words):
    with pytest.raises(rtms.RtmsError, match=words):
        run.measure(by)


def test_the_scoring_of_a_report_serves_spans_studies_and_regressors(run, tmp_path):
    folder = shutil.copytree(run.folder, tmp_path / "S1")
    (tmp_path / "scoring.txt").write_text("N3\nREM\n")
    rtms.report(folder, events=tmp_path / "scoring.txt")
    assert list(rtms.read_run(folder).measure("stage")["stage"]) == ["N3", "REM"]
    assert list(rtms.study(folder, by_stage=True).tables["run_metrics"]["stage"]) == ["N3", "REM"]
    assert list(rtms.regressors(folder, tr=30, start=0)["stage"]) == [3, 4]


def test_a_short_span_of_many_classes_has_the_entropy_rates_of_its_own_words(run):
    samples = run.samples.copy()
    samples["label"] = np.repeat(np.random.default_rng(0).integers(-1, 12, 3000), 5)
    names = list("ABCDEFGHIJKL")
    many = replace(run, samples=samples, info=replace(run.info, classes=names, maps=np.eye(12, 19)))
    expected = oracles.microstate_metrics(samples[1000:3000], names, 2000)
    measured = measure(many, [(4, 12)], ["entropy_rate", "entropy_rate_plugin"]).iloc[0].to_dict()
    assert measured == pytest.approx({name: expected[name] for name in measured})
