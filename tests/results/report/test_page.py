"""``rtms report``, read as a user reads it."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from rtms import Engine
from rtms.core.settings import Settings
from rtms.core.update import Event
from rtms.io.simulation.sleeper import simulate_raw
from rtms.offline.analysis import analyze
from rtms.offline.spans import union
from rtms.offline.stored_runs import read_run
from rtms.results.page import Page, render
from rtms.results.report import breakdown, closed_loop, methods, overview, quality, trends
from rtms.results.report.context import ReportContext
from rtms.results.report.rhythm import measure_rhythm
from rtms.results.report.write import report

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def page(stored_nap, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "nap.html"
    report(read_run(stored_nap.folder), path)
    return path


def table(page, name):
    path = page.with_name(f"{page.stem}-tables") / f"{name}.tsv"
    return pd.read_csv(path, sep="\t", index_col=0)


def titles(path):
    return re.findall("<h2>(.*)</h2>", path.read_text(encoding="utf-8"))


def text_of(*sections):
    return re.sub('src="[^"]*"', "", render(Page("", "", [], sections)))


def with_settings(run, **changes):
    return replace(run, info=replace(run.info, settings=run.info.settings | changes))


def test_the_page_has_every_section_and_needs_nothing_else(page):
    assert titles(page) == [
        "Overview", "Over time", "Classes", "Sleep statistics", "By stage", "By event", "Rhythm",
        "Sequence", "Trajectory", "Data quality", "Methods",
    ]  # fmt: skip
    html = page.read_text(encoding="utf-8")
    assert html.count('<details class="section">') == 8
    assert all(link.startswith(("data:", "#")) for link in re.findall('(?:src|href)="(.*?)"', html))


def test_a_markers_name_stays_text(page):
    html = page.read_text(encoding="utf-8")
    assert "&lt;b&gt;x&lt;/b&gt;" in html
    assert "<b>" not in html
    assert {"<b>x</b>", "'=1+1"} < set(table(page, "markers").index)


def test_each_stage_and_event_is_measured_from_its_own_samples(page, nap):
    by_stage, within = table(page, "stages"), table(page, "stage_events")
    deep, hypopnoea = nap.samples["label"][7500:], nap.samples["label"][11250:13750]
    assert by_stage["coverage_A"]["N3"] == pytest.approx(np.mean(deep[deep >= 0] == 0))
    assert by_stage["entropy_rate"]["N3"] < by_stage["entropy_rate"]["W"]
    assert within["seconds"].tolist() == [10, 20]
    assert within["coverage_B"].iloc[0] == pytest.approx(np.mean(hypopnoea[hypopnoea >= 0] == 1))
    assert table(page, "wiemers").loc["pps", "wiemers"].tolist() == [18.5, 11.5]


def test_the_transitions_add_up(page):
    transitions = table(page, "transitions")
    assert transitions[["observed", "expected"]].sum().tolist() == pytest.approx([1, 1])


def test_quality_names_what_was_lost(page):
    assert table(page, "unlabelled")["seconds"]["marked bad"] == pytest.approx(2, abs=0.1)
    assert table(page, "bad_channels")["seconds"]["Pz"] == pytest.approx(20, abs=2)


def test_quality_does_not_depend_on_the_wording_of_events(nap):
    events = [
        Event(10, 0, "", "channel", code="flat", subject="Pz"),
        Event(12, 0, "", "mains", 80, code="50", subject="Cz"),
        Event(15, 0, "", "channel", code="recovered", subject="Pz"),
        Event(30, 0, "", "mains", code="recovered", subject="Cz"),
        Event(50, 0, "", "channel", code="noisy", subject="Pz"),
        Event(60, 0, "", "warning", code="cut_short"),
    ]
    context = ReportContext.of(replace(nap, events=pd.DataFrame(events)))
    tables = {p.name: p.frame for p in quality.section(context).parts if hasattr(p, "frame")}
    assert tables["bad_channels"].to_numpy().tolist() == [["Pz", 15, "flat, noisy"]]
    assert tables["mains"].to_numpy().tolist() == [["Cz", 50, 80, 12, 30]]
    assert "cut short" in text_of(overview.section(context))


def test_awake_the_autoinformation_peaks_where_the_autocorrelation_turns(data, tmp_path):
    run = analyze(data / "rest/vonwegner_30ch.edf", out=tmp_path / "run")
    rhythm = measure_rhythm(run, union([0, 60]))
    assert 4 * rhythm.extrema == pytest.approx([50, 100], abs=8)
    assert rhythm.information.first_peak == pytest.approx(rhythm.extrema[0], abs=1)
    assert np.argmax(rhythm.spectrum) * 250 / 1024 == pytest.approx(10, abs=1)


def test_the_rhythm_is_the_same_in_blocks_and_for_spans_beyond_the_run(nap, monkeypatch):
    whole = measure_rhythm(nap, union([0, 60]), 0)
    monkeypatch.setattr("rtms.results.report.rhythm._BLOCK_VALUES", 19 * 4000)
    in_blocks = measure_rhythm(nap, union([0, 70]), 0)
    assert in_blocks.autocorrelation == pytest.approx(whole.autocorrelation, abs=1e-6)


def test_a_crashed_run_without_eeg_gets_a_page_and_no_trajectory(nap, cli, tmp_path):
    folder = tmp_path / "run"
    shutil.copytree(nap.folder, folder, ignore=shutil.ignore_patterns("eeg.npy", "summary.json"))
    with (folder / "samples.npy").open("r+b") as file:
        file.truncate(90_001)
    refused = cli("report", folder, "--trajectory")
    assert (refused.returncode, "no eeg.npy" in refused.stderr) == (2, True)
    assert cli("report", folder).returncode == 0
    assert "Rhythm" in titles(folder / "report.html")
    assert "was not closed" in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("seconds", "labelled"), [(0.1, False), (3.2, True)])
def test_a_very_short_run_gets_a_page_and_its_trajectory(cli, tmp_path, seconds, labelled):
    run = analyze(simulate_raw(seconds, channels=8)[0], Settings(), out=tmp_path / "run")
    assert cli("report", run.folder, "--trajectory", "--out", tmp_path / "a/b.html").returncode == 0
    html = (tmp_path / "a/b.html").read_text(encoding="utf-8")
    assert ("Too little of this run is labelled" in html) != labelled
    assert not re.search(r"\bnan\b", re.sub('src="[^"]*"', "", html))
    assert np.load(run.folder / "correlations.npy").shape == (len(run.samples), 4)


def test_a_pulse_artefact_that_is_only_reduced_is_pointed_out(nap):
    def text(**changes):
        engine = Engine([*nap.info.channels, "ECG", "CW1"], 500, Settings(**changes))
        run = replace(nap, info=replace(nap.info, notes=engine.info.notes))
        return text_of(overview.section(ReportContext.of(run)))

    assert "weaker method" in text(scanner=True)
    assert "weaker method" in text(ecg="ECG")
    assert "pulse" not in text(scanner=True, ecg="ECG", loops=["CW1"]) + text(tr=2)


def test_estimated_stages_come_with_the_caveat_about_rem(nap):
    rows = nap.metrics.assign(sleep_stage=np.where(nap.metrics["time"] > 40, 3.0, 0.0))
    context = ReportContext.of(replace(nap, metrics=rows, events=nap.events[:0]))
    assert list(context.stages) == ["W", "N3"]
    by_stage = breakdown.stages_section(context)
    for section in (trends.section(context), by_stage):
        assert "REM reads as W or N1" in text_of(section)


BLOCKS = [{"kind": "rest", "duration": 20}, {"kind": "train", "duration": 90}]


def session(nap, sham):
    shown = np.where(nap.metrics["time"] > 20, 0.75, 0.25)
    rows = nap.metrics.assign(feedback=shown, reward=1.0 * (shown > 0.5))
    events = [
        Event(0, 20, "", "block", code="rest", subject="1"),
        Event(20, 0, "", "block", code="wait", subject="2"),
        Event(20, 90, "", "block", code="train", subject="2"),
    ]
    run = replace(
        nap,
        metrics=rows.assign(feedback_real=0.123 if sham else shown),
        events=pd.DataFrame(events),
    )
    secrets = {"sham": "donor", "allocation": "arms.tsv"} if sham else {}
    return ReportContext.of(with_settings(run, feedback="coverage_D", blocks=BLOCKS, **secrets))


def test_blocks_have_their_means_and_end_with_the_run(nap):
    found = closed_loop.training_summary(session(nap, sham=False), unblind=False)[-1].frame
    expected = [["rest", 20, 0.25, 0], ["train", 40, 0.75, 1]]
    assert found[["kind", "seconds", "feedback", "reward"]].to_numpy().tolist() == expected
    labels = nap.samples["label"][5000:]
    assert found["coverage_D"][1] == pytest.approx(np.mean(labels[labels >= 0] == 3))


def test_a_session_without_blocks_is_one_block_of_training(nap):
    run = with_settings(session(nap, sham=False).run, blocks=[])
    context = ReportContext.of(replace(run, events=nap.events))
    found = closed_loop.training_summary(context, unblind=False)[-1].frame
    assert found[["kind", "seconds"]].to_numpy().tolist() == [["train", 60]]


def test_a_blinded_run_has_no_feedback_until_it_is_unblinded(nap):
    context = ReportContext.of(with_settings(session(nap, sham=True).run, participant="P02"))
    blind, unblind = (
        closed_loop.training_summary(context, each)[-1].frame for each in (False, True)
    )
    assert set(unblind) - set(blind) == {"feedback", "reward", "feedback_real"}


def test_only_unblinding_tells_the_arms_apart(nap):
    def text(sham, unblind):
        context = session(nap, sham)
        return text_of(overview.section(context, unblind), methods.section(context, unblind))

    assert text(True, False) == text(False, False)
    assert all(word in text(True, True) for word in ("saw sham", "arms.tsv", "0.123"))
    assert "saw their own" in text(False, True)
