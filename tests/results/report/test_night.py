"""The sleep parts of the report, and the hypnograms that it exports."""

import base64
import re
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest

import rtms
from rtms.core import metrics
from rtms.core.errors import RtmsError
from rtms.core.settings import Settings
from rtms.io.scoring import read_scoring, remember_scoring, remembered_scoring
from rtms.io.simulation.sleeper import simulate_raw
from rtms.offline.analysis import analyze
from rtms.results.page import Page, new_figure, page_style, render, write_page
from rtms.results.report import breakdown, night, overview, trends
from rtms.results.report.context import ReportContext
from rtms.results.report.trends import label_time
from rtms.results.report.write import report
from tests.io.scoring.writers import START, run_of

SCORED = ["W", "W", "N1", "N2", "N2", "N2", "N3", "N3", "R", "R", "W", "W"]
ESTIMATED = [np.nan, 0, 0, 2, 2, 3, 3, 3, 4, 4, 0, 0]


def text_of(*sections):
    return re.sub('src="[^"]*"', "", render(Page("", "", [], sections)))


def export(context, folder):
    files = night.hypnogram_files(context)
    write_page(Page("", "", [], []), folder / "page.html", folder, files)


def tables_of(section):
    return {part.name: part.frame for part in section.parts if hasattr(part, "frame")}


@pytest.fixture
def run(nap):
    """Six minutes with an estimate of five stages, and the lights off from 30 s to 330 s."""
    markers = [(30, "Lights off", 0), (100.5, "Zoë\x14turns", 2), (330, "Lights on", 0)]
    made = run_of(360, markers=markers)
    rows = pd.DataFrame({"time": np.arange(30, 361, 30.0), "aasm_stage": ESTIMATED})
    info = replace(nap.info, start_utc=made.info.start_utc)
    samples = np.tile(nap.samples, 6)
    events = made.events.assign(code="", subject="")
    return replace(nap, info=info, samples=samples, metrics=rows, events=events, eeg=None)


@pytest.fixture
def scored(run, tmp_path):
    (tmp_path / "night.txt").write_text("\n".join(SCORED), encoding="utf-8")
    return ReportContext.of(run, read_scoring(tmp_path / "night.txt", run))


def test_the_top_of_the_page_says_how_the_night_went_and_who_says_so(run, scored):
    top = overview.section(scored).parts
    assert [value for _, value, _ in top[0].tiles] == ["5.0", "4.0", "80.0", "0.5", "3.0", "0.0"]
    assert "come from the scoring" in top[1]
    assert "9 of 11 epochs (82 %, κ = 0.76)" in top[1]
    assert "lights off (23:57) to lights on (00:02)" in top[2].caption
    assert "automatic estimate" in overview.section(ReportContext.of(run)).parts[1]


def test_the_estimate_is_set_against_the_scoring(scored):
    tables = tables_of(night.section(scored))
    statistics = tables["sleep_statistics"].set_index("statistic")
    assert statistics.loc["SOL", ["scored", "estimated"]].tolist() == [0.5, 1]
    assert tables["confusion"].set_index("scored").loc["N2", ["N2", "N3"]].tolist() == [2, 1]
    assert tables["agreement"].iloc[0, :2].tolist() == [11, 1]


def test_only_an_estimate_without_rem_has_the_caveat_and_leaves_rem_out(run, scored):
    context = ReportContext.of(run)
    by_stage = breakdown.stages_section(context)
    assert "REM reads as" not in text_of(trends.section(context), by_stage)
    rows = run.metrics.rename(columns={"aasm_stage": "sleep_stage"}).replace({4: 1})
    old = ReportContext.of(replace(run, metrics=rows), scored.scoring)
    tables = tables_of(night.section(old))
    assert tables["agreement"]["epochs"][0] == 9
    assert np.isnan(tables["sleep_statistics"].set_index("statistic")["estimated"]["REM"])


def test_mne_and_rtms_read_the_exported_hypnograms(scored, tmp_path):
    export(scored, tmp_path)
    notes = mne.read_annotations(tmp_path / "hypnogram-scored.edf")
    found = list(zip(notes.onset, notes.duration, notes.description, strict=True))
    assert found[:2] == [(0, 60, "Sleep stage W"), (30, 0, "Lights off")]
    assert {(100.5, 2, "Zoë\\x14turns"), (240, 60, "Sleep stage R")} < set(found)
    assert (tmp_path / "hypnogram-scored.edf").read_bytes()[168:184] == b"01.03.2123.57.00"
    for name in ("hypnogram-estimated.txt", "hypnogram-estimated.edf"):
        stages = read_scoring(tmp_path / name, scored.run).hypnogram.epochs()
        assert stages.tolist() == np.nan_to_num(ESTIMATED, nan=-1).tolist()


@pytest.mark.parametrize(
    ("start", "ticks", "labels"),
    [(START, [180, 3780], ["00:00", "01:00"]), (None, [0, 3600], ["0", "1"])],
)
def test_a_nights_axis_has_the_clock_if_the_run_knows_it(start, ticks, labels):
    axes = new_figure(1).subplots()
    label_time(axes, ReportContext.of(run_of(8 * 3600, start)))
    shown = [(label.get_position()[0], label.get_text()) for label in axes.get_xticklabels()]
    assert [pair for pair in shown if pair[0] >= 0][:2] == list(zip(ticks, labels, strict=True))


def test_a_metric_with_a_trend_is_drawn(run, monkeypatch):
    toy = metrics.Metric("toy", "µV", "", trend=metrics.Trend("Toy", "µV", limits=(0, 7)))
    monkeypatch.setattr(metrics, "ALL", (*metrics.ALL, toy))
    rows = run.metrics.assign(toy=1.0, feedback=0.5)
    with page_style():
        info = replace(run.info, metrics=[*run.info.metrics, "toy"])
        picture = trends.section(ReportContext.of(replace(run, info=info, metrics=rows))).parts[0]
    svg = base64.b64decode(picture.source.partition(",")[2]).decode()
    texts = re.findall(">([^<]+)</text>", svg)
    assert texts[texts.index("Toy, µV") - 1] == "6"  # the highest tick below the limit of 7
    assert not any("Feedback" in text for text in texts)


def test_a_scoring_replaces_the_runs_stages_and_its_names_stay_text(nap, cli, tmp_path):
    text = "onset,duration,label\n0,60,7\n45,10,Hypopnea\n3,4,<i>y</i>\n9,4,=2+2\n"
    (tmp_path / "a&b.csv").write_text(text, encoding="utf-8")
    options = "--events", tmp_path / "a&b.csv", "--stage-codes", "7=N1"
    done = cli("report", nap.folder, "--out", tmp_path / "nap.html", *options)
    assert (done.returncode, "Codes: 7 = N1." in done.stderr) == (0, True)
    html = (tmp_path / "nap.html").read_text(encoding="utf-8")
    assert "&lt;i&gt;y" in html and "a&amp;b.csv" in html and "<i>" not in html
    counts = pd.read_csv(tmp_path / "nap-tables/markers.tsv", sep="\t", index_col=0)["count"]
    assert counts[["Hypopnea", "<i>y</i>", "'=2+2"]].tolist() == [1, 1, 1]
    assert (tmp_path / "nap-tables/hypnogram-scored.txt").read_bytes() == b"N1\nN1\n"


def test_a_run_of_one_channel_has_its_stages_and_spectra_but_no_microstates(tmp_path):
    raw = simulate_raw(90, channels=19)[0].pick("C3")
    run = analyze(raw, Settings("sleep"), out=tmp_path / "run")
    html = re.sub('src="[^"]*"', "", report(run).read_text(encoding="utf-8"))
    assert "Microstates need at least 4" in html and "<h2>Sleep statistics</h2>" in html
    assert not re.search(r"\bnan\b|Microstates were computed|Too little|The maps", html)
    by_stage = pd.read_csv(run.folder / "report-tables/stages.tsv", sep="\t")
    assert by_stage["power_delta"].notna().all() and by_stage["gev"].isna().all()


def test_the_function_says_what_it_lacks(nap):
    with pytest.raises(RtmsError, match="Give the path of the page"):
        report(replace(nap, folder=None))
    with pytest.raises(RtmsError, match="--events"):
        report(nap, epoch_length=20)


def test_a_run_remembers_its_scoring_and_corrections_are_kept(tmp_path):
    run = rtms.analyze(simulate_raw(90, channels=6)[0], "sleep", out=tmp_path / "run")
    tables = rtms.report(run).with_name("report-tables")
    (corrected := tables / "hypnogram-estimated.txt").write_text("N3\nN2\nN3\n", encoding="utf-8")
    rtms.report(run, events=corrected)
    scored = (tables / "hypnogram-scored.txt").read_text("utf-8")
    rtms.report(tmp_path / "run")
    assert corrected.read_text("utf-8") == "N3\nN2\nN3\n"
    assert (tables / "hypnogram-scored.txt").read_text("utf-8") == scored
    assert remembered_scoring(run).hypnogram.epochs().tolist() == [3, 2, 3]


def test_a_run_that_is_analysed_again_keeps_its_scoring(tmp_path):
    simulate_raw(60, channels=6)[0].save(tmp_path / "nap_raw.fif")
    run = rtms.analyze(tmp_path / "nap_raw.fif", out=tmp_path / "run")
    (tmp_path / "scoring.txt").write_text("REM\nN3\n", encoding="utf-8")
    remember_scoring(run, read_scoring(tmp_path / "scoring.txt", run))
    again = rtms.analyze(run.folder, Settings(window=5), out=tmp_path / "again")
    assert set(again.measure("stage")["stage"]) == {"REM", "N3"}
    assert not remembered_scoring(
        rtms.analyze(run.folder, Settings(rate=256), out=tmp_path / "256")
    )
