"""The study as one HTML page, with a TSV file for each of its tables."""

import logging
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from rtms.base import metrics
from rtms.base.errors import RtmsError
from rtms.pages.page import (
    Caveat,
    Folded,
    Heading,
    Page,
    Part,
    Section,
    check_replaceable,
    write_page,
)
from rtms.pages.tables import Table
from rtms.study.coupling import FEWEST_EPOCHS_ALONE
from rtms.study.figures import draw_conditions, draw_grid
from rtms.study.inference import FEWEST_TO_BOOTSTRAP, FEWEST_TO_CORRELATE
from rtms.study.prediction import FEWEST_TO_PERMUTE
from rtms.study.results import Results

PAGE = "study.html"

_HEADLINE = (
    "entropy_rate", "pps", "duration", "relaxation_time",
    "gev", "vigilance", "eeg_sample_entropy", "eeg_dfa",
)  # fmt: skip
_OTHER_UNITS = {"eeg_sample_entropy": "nats", "eeg_dfa": "exponent"}
_OVER_TIME = f"two subjects, or one with a run of {FEWEST_EPOCHS_ALONE} clean epochs"
_TABLES = {
    "run_metrics": ("Each run's metrics", ""),
    "epochs": ("Each epoch's vigilance and parameters", ""),
    "headline": ("", ""),
    "means": ("Means and standard deviations over subjects", ""),
    "anova": (
        "ANOVA of each metric",
        "values that vary, and conditions that are all compared within subjects or all between",
    ),
    "tukey": ("Each pair of conditions", "two subjects whose values vary"),
    "eeg_correlations": ("Each correlation", f"{FEWEST_TO_CORRELATE} subjects with both values"),
    "vigilance_between": ("Each correlation", f"{FEWEST_TO_CORRELATE} subjects with both values"),
    "vigilance_within": ("Each correlation", _OVER_TIME),
    "granger": ("Both directions", f"{FEWEST_TO_BOOTSTRAP} subjects with vigilance over time"),
    "prediction": ("", f"{FEWEST_TO_PERMUTE} subjects with vigilance over time"),
    "bold_within": ("Each correlation", _OVER_TIME),
}
"""Each table's title, and what a p in it needs."""

_log = logging.getLogger(__name__)


def check_free(folder: Path) -> None:
    """Refuse, before the work is done, to write over anything but an earlier study."""
    if folder.is_file():
        raise RtmsError(f'"{folder}" is a file. Give --out a folder.')
    check_replaceable(page := folder / PAGE)
    earlier = page.read_bytes() if page.exists() else b""
    for name in _TABLES:
        if (path := folder / f"{name}.tsv").exists() and f'-name="{name}"'.encode() not in earlier:
            raise RtmsError(f'"{path}" exists and is not from a study. Give another --out.')
    if earlier:
        _log.info('The earlier "%s" and its tables will be replaced.', page)
    folder.mkdir(parents=True, exist_ok=True)


def write_study(results: Results, folder: Path, design: str) -> Path:
    """Write the page and its tables. ``design`` says where subjects and conditions came from."""
    runs, settings = results.tables["run_metrics"], results.info.settings
    facts = [
        _count(len(runs), "run"),
        _count(runs["subject"].nunique(), "subject"),
        _count(len(results.conditions), "condition"),
        _count(len(results.info.channels), "channel"),
        f"maps {settings['templates']}",
        "{:g}–{:g} Hz".format(*settings["band"]),
    ]
    sections = [
        Section("Runs", _runs(results, design)),
        Section("Conditions", _conditions(results)),
        Section("The EEG", _eeg(results)),
        Section("Vigilance", _vigilance(results)),
        Section("BOLD", _bold(results)),
    ]
    write_page(Page("Study", folder.resolve().name, facts, sections), folder / PAGE, folder)
    return folder / PAGE


def _runs(results: Results, design: str) -> list[Part]:
    return [
        design,
        "The subject is the unit of every test: a subject's runs are averaged first. q is p after "
        "Benjamini and Hochberg's control of the false discovery rate, and low and high bound a "
        "95 % interval. Each table is whole in a TSV file beside this page.",
        *map(Caveat, results.caveats),
        *_table(results, "run_metrics", ["run", "subject", "condition", "valid", *_HEADLINE[:6]]),
    ]


def _conditions(results: Results) -> list[Part]:
    runs, known = results.tables["run_metrics"], metrics.by_name(results.info.classes)
    shown = [name for name in _HEADLINE if runs[name].notna().any()]
    units = {name: _OTHER_UNITS.get(name) or known[name].unit for name in shown}
    parts: list[Part] = [draw_conditions(runs, units, results.conditions)] if shown else []
    if "anova" not in results.tables:
        return [
            "There is one condition, so nothing is compared.",
            *parts,
            *_table(results, "means"),
        ]
    return [
        "After Wiemers et al. Where most subjects repeat, the ANOVA is of repeated measures, with "
        "Huynh and Feldt's epsilon; otherwise it is one-way, among those who do not. Its q is over "
        "all metrics. Tukey's p is corrected for the pairs of one metric.",
        *parts,
        *_headline_tests(results),
        *_table(results, "means"),
        *_table(results, "anova"),
        *_table(results, "tukey"),
    ]


def _headline_tests(results: Results) -> list[Part]:
    anovas = results.tables["anova"].set_index("metric").loc[list(_HEADLINE)].dropna()
    means = results.tables["means"].set_index(["metric", "condition"])["mean"].unstack()
    frame = means.loc[anovas.index, results.conditions].add_prefix("mean ")
    frame = frame.join(anovas[["subjects", "F", "p", "q"]]).reset_index()
    return [Table("headline", frame)] if len(frame) else []


def _eeg(results: Results) -> list[Part]:
    return [
        "After Xiong et al.: class parameters against relative band power, sample entropy and the "
        "DFA exponent, across the subjects of each condition. q is within a condition.",
        *_grid(results, "eeg_correlations", "r", "Pearson's r.", ["condition", "measure"]),
    ]


def _vigilance(results: Results) -> list[Part]:
    return [
        "After Krylova et al. q is within a condition, for class parameters and transitions apart.",
        Heading("Between subjects"),
        *_grid(results, "vigilance_between", "r", "Pearson's r of whole-run values."),
        Heading("Within subjects"),
        f"Over disjoint epochs of {results.epoch_s:g} s, each run's r becomes a z by the xDF "
        "correction for autocorrelation, and the subjects' z are tested against zero. With one "
        "subject, p comes from z itself and speaks of that subject alone.",
        *_grid(results, "vigilance_within", "r", "The mean r over time."),
        *_table(results, "epochs", most_rows=10),
        Heading("Granger causality"),
        "Of order 1, with a wild bootstrap of the difference between the directions. Of "
        "two measures of one process, the less noisy seems to lead: this is no proof of a cause.",
        *_grid(results, "granger", "difference", "Red is where vigilance leads."),
        Heading("Prediction"),
        "A linear support vector regression predicts vigilance within each run from the "
        "parameters, in subjects that it was not trained on. The null swaps their vigilance.",
        *_table(results, "prediction"),
    ]


def _bold(results: Results) -> list[Part]:
    if "bold_within" not in results.tables:
        return []
    return [
        "Vigilance and the parameters, a value a volume, are convolved with SPM's haemodynamic "
        "response, averaged over three volumes, and tested as within subjects above.",
        *_grid(results, "bold_within", "r", "The mean r with the BOLD signal."),
    ]


def _grid(
    results: Results, name: str, value: str, caption: str, rows: Sequence[str] = ("condition",)
) -> list[Part]:
    table = results.tables[name]
    picture = [draw_grid(table, list(rows), value, caption)] if table[value].notna().any() else []
    return [*picture, *_table(results, name)]


def _table(
    results: Results, name: str, show: Sequence[str] = (), most_rows: int = 300
) -> list[Part]:
    frame, (title, need) = results.tables[name], _TABLES[name]
    table = Table(name, frame, show=show, most_rows=most_rows)
    return [*_untested(frame, need), Folded(title, [table]) if title else table]


def _untested(frame: pd.DataFrame, need: str) -> list[Part]:
    if not need or not (missing := frame["p"].isna().sum()):
        return []
    if missing == len(frame):
        return [Caveat(f"Nothing could be tested here: a test needs {need}.")]
    return [f"{missing} of {len(frame)} rows below have no p, since a test needs {need}."]


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
