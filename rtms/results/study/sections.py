"""The sections of a study's page, with the answers first."""

from collections.abc import Mapping, Sequence

import pandas as pd

from rtms.core.metrics import AASM_STAGES
from rtms.core.text import some_of
from rtms.offline.spans import event_name
from rtms.results.page import Caveat, Folded, Heading, Part, Quotation, Section
from rtms.results.references import references_for
from rtms.results.report.waking import SCAN_UNITS
from rtms.results.sleep import STATISTICS
from rtms.results.study import dynamics
from rtms.results.study.analyses import Results
from rtms.results.study.coupling import FEWEST_EPOCHS_ALONE, FEWEST_TO_PERMUTE
from rtms.results.study.figures import HEADLINE, class_parameters, headline
from rtms.results.study.methods import paragraph_of
from rtms.results.study.names import ALL
from rtms.results.study.statistics import FEWEST_TO_BOOTSTRAP, FEWEST_TO_CORRELATE
from rtms.results.tables import Table

_NIGHT_MIN, _MOST_ANSWERS = 30, 6

_OVER_TIME = f"two subjects, or one with a run of {FEWEST_EPOCHS_ALONE} clean epochs"
TABLES = {
    "run_metrics": ("Each run's metrics", ""),
    "epochs": ("Each epoch's vigilance and parameters", ""),
    "headline": ("", ""),
    "means": ("Means and standard deviations over subjects", ""),
    "anova": (
        "ANOVA of each metric",
        "values that vary, and conditions that are all compared within subjects or all between",
    ),
    "tukey": ("Each pair of conditions", "two subjects whose values vary"),
    "class_tests": ("", ""),
    "group_means": ("Means and standard deviations in each group", ""),
    "mixed_anova": (
        "Group × condition ANOVA of each metric",
        "values that vary, and subjects of every group in every condition",
    ),
    "simple_effects": ("Each pair of groups or conditions", "two subjects whose values vary"),
    "tanova": ("", "the maps of several subjects in each group or condition"),
    "eeg_correlations": ("Each correlation", f"{FEWEST_TO_CORRELATE} subjects with both values"),
    "vigilance_between": ("Each correlation", f"{FEWEST_TO_CORRELATE} subjects with both values"),
    "vigilance_within": ("Each correlation", _OVER_TIME),
    "granger": ("Both directions", f"{FEWEST_TO_BOOTSTRAP} subjects with vigilance over time"),
    "prediction": ("", f"{FEWEST_TO_PERMUTE} subjects with vigilance over time"),
    "prediction_across": ("", "two subjects in the tested set"),
    "amplitude_within": ("Each correlation", _OVER_TIME),
    "left_out": ("What is left out", ""),
    "learning": ("", ""),
    "learning_arms": ("Differences between the arms", ""),
    "learning_subjects": ("Each subject's effects", ""),
    "blocks": ("Each block", ""),
    "event_effects": ("During minus outside, for each metric", "two subjects with events"),
    "event_anova": ("Condition × event ANOVA of each metric", ""),
    "matched_controls": ("The matched time outside the events", ""),
    "scans": ("", ""),
    "sleep_statistics": ("", ""),
    "sleep_means": ("Means and standard deviations over subjects", ""),
    "sleep_anova": ("ANOVA of each statistic", ""),
    "rhythm": ("", ""),
    "markov": ("", ""),
    "spectrum": ("The mean spectra", ""),
    "autoinformation": ("The mean curves", ""),
    "complexity_tests": ("", ""),
    "words": ("Each run's words", ""),
    "word_means": ("Means and standard deviations over subjects", ""),
    "word_anova": ("ANOVA of each word", ""),
    "bold_within": ("Each correlation", _OVER_TIME),
}
"""Each table's title, and the data that its tests need."""


Pictures = Mapping[str, list[Part]]
"""Each figure by its name, as a list so that one which is absent adds nothing to a section."""


def sections_of(
    results: Results, pictures: Pictures, design: str, caveats: Sequence[str]
) -> list[Section]:
    """Return the page's sections, with the folded ones last."""
    methods = paragraph_of(results)
    sleep = results.tables.get("sleep_statistics")
    are_nights = sleep is not None and sleep["TIB"].median() >= _NIGHT_MIN
    sections = [
        Section("Did they learn?", _learning(results, pictures)),
        Section("Do the events matter?", _events(results, pictures)),
        Section("Were they awake?", _scans(results)),
        Section("Sleep", _nights(results), is_folded="scans" in results.tables or not are_nights),
        Section("The whole field", _whole_field(results, pictures)),
        Section("Classes", _classes(results, pictures)),
        Section("BOLD", _bold(results, pictures)),
        Section("Runs", _runs(results, design, caveats)),
        Section("Maps", _maps(results, pictures), is_folded=True),
        Section("All metrics", _all_metrics(results), is_folded=True),
        Section("Rhythm and syntax", _sequences(results, pictures), is_folded=True),
        Section("The EEG", _eeg(results, pictures) if results.common else [], is_folded=True),
        Section(
            "Vigilance", _vigilance(results, pictures) if results.common else [], is_folded=True
        ),
        Section(
            "Methods",
            [Quotation(methods), Folded("References", references_for(methods))],
            is_folded=True,
        ),
    ]
    return sorted(sections, key=lambda section: section.is_folded)


def _runs(results: Results, design: str, caveats: Sequence[str]) -> list[Part]:
    shown = ["run", "subject", "condition", "group", "seconds", "valid", *HEADLINE[:6]]
    return [
        design,
        "The subject is the unit of every test: a subject's runs are averaged first. q is p after "
        "Benjamini and Hochberg's control of the false discovery rate, and low and high bound a "
        "95 % interval. Each table is also stored in full as a TSV file beside this page.",
        *map(Caveat, caveats),
        *_table(results, "run_metrics", shown),
        *_table(results, "left_out"),
    ]


def _learning(results: Results, pictures: Pictures) -> list[Part]:
    if "blocks" not in results.tables:
        return []
    shown = ["run", "arm", "block", "kind", "name", "seconds", "valid", "value", "reward"]
    if "learning" not in results.tables:
        return _table(results, "blocks", shown)
    columns = ["effect", "subjects", "mean", "low", "high", "p", "learners"]
    tests = results.tables["learning"]
    caption = (
        "In the trained value's own unit; slopes are per block or session, and reward is a share "
        "of the time. A learner's own effect has the trained direction with p < 0.05, which 1 in "
        "20 reaches by chance."
    )
    arms = ["arm"] if tests["arm"].nunique() > 1 else ["direction"]
    return [
        *pictures["learning"],
        Table("learning", tests, caption, [*arms, *columns]),
        *_table(results, "learning_arms"),
        *_table(results, "learning_subjects"),
        *_table(results, "blocks", shown),
    ]


def _events(results: Results, pictures: Pictures) -> list[Part]:
    if "event_effects" not in results.tables:
        return []
    effects = results.tables["event_effects"]
    answers = []
    for condition, tests in effects.dropna(subset="p").groupby("condition", sort=False):
        changed = tests[tests["q"] < 0.05].sort_values("p")
        listed = some_of([f"{row.metric} by {row.mean:+.2g}" for row in changed.itertuples()], 3)
        answers.append(
            f"{'Overall' if condition == ALL else f'In {condition}'}, {len(changed)} of "
            f"{len(tests)} metrics change with q < 0.05{f': {listed}' if listed else ''}."
        )
    return [
        *answers[:_MOST_ANSWERS],
        *pictures["events"],
        f'The events are "{event_name(results.options.by)}". Short spans bias several metrics, so '
        "the time outside them is cut into spans of the same number and mean length.",
        *_table(results, "event_effects"),
        *_table(results, "event_anova"),
        *_table(results, "matched_controls", ["run", "condition", *HEADLINE[:6]]),
    ]


def _whole_field(results: Results, pictures: Pictures) -> list[Part]:
    is_alone = len(results.conditions) * len(results.groups) == 1
    return [
        *(["There is one condition, so nothing is compared."] if is_alone else []),
        *pictures["whole_field"],
        *_main_tests(results, "headline", headline(results)),
    ]


def _scans(results: Results) -> list[Part]:
    if "scans" not in results.tables:
        return []
    scans = results.tables["scans"]
    shown = [name for name in scans if name not in ("subject", "condition", "onset")]
    caption = "One row per scan, as in each run's report. The stages are scored, or else estimated."
    return [Table("scans", scans, caption, shown, SCAN_UNITS)]


def _nights(results: Results) -> list[Part]:
    if "sleep_statistics" not in results.tables:
        return []
    shown = ["run", "group", "hypnogram", "TIB", "TST", "SE", "SOL", "WASO", *AASM_STAGES[1:]]
    units = {name: unit for name, (unit, _) in STATISTICS.items()}
    caption = "As each run's report defines them. An estimated hypnogram is for research only."
    return [
        Table("sleep_statistics", results.tables["sleep_statistics"], caption, shown, units, 12),
        *_table(results, "sleep_means"),
        *_table(results, "sleep_anova"),
    ]


def _sequences(results: Results, pictures: Pictures) -> list[Part]:
    if "rhythm" not in results.tables:
        return []
    return [
        *pictures["rhythm"],
        "As in Wiemers et al., p asks whether the autoinformation exceeds that of Markov "
        "surrogates at the first two extrema of the mean autocorrelation. Lags are in ms.",
        *_table(results, "rhythm"),
        "In so many subjects, a Markov chain of each order is rejected after Bonferroni's "
        "correction. The paper's test is that by χ².",
        *_table(results, "markov"),
        *_table(results, "spectrum", most_rows=10),
        *_table(results, "autoinformation", most_rows=10),
        Heading("Complexity and words"),
        "These follow Haydock et al., with one label per segment. A word's value is its share, "
        "minus its share in a first-order Markov chain.",
        *_main_tests(results, "complexity_tests", list(dynamics.COMPLEXITY)),
        *(part for name in ("word_anova", "word_means") for part in _table(results, name)),
        *_table(results, "words", ["run", "condition", *results.tables["words"].columns[-8:]], 10),
    ]


def _maps(results: Results, pictures: Pictures) -> list[Part]:
    if "tanova" not in results.tables:
        return pictures["maps"]
    maps = (
        "the maps that labelled each run"
        if results.tests_own_maps
        else "each run's mean map at the GFP peaks of the class"
    )
    return [
        *pictures["maps"],
        f"TANOVA tests whether a class's map differs, by {results.options.permutations} shuffles "
        f"of {maps}. Explained is the effect's share of the variance between those maps, and q is "
        "over the classes. Where a map differs, its parameters describe different things.",
        *_table(results, "tanova"),
    ]


def _classes(results: Results, pictures: Pictures) -> list[Part]:
    effects = [Folded("Effect sizes", pictures["effects"])] if pictures["effects"] else []
    tests = _main_tests(results, "class_tests", class_parameters(results.info.classes))
    return [*pictures["parameters"], *tests, *effects]


def _all_metrics(results: Results) -> list[Part]:
    pooled = [part for name in ("means", "anova", "tukey") for part in _table(results, name)]
    if "mixed_anova" in results.tables:
        names = ("group_means", "mixed_anova", "simple_effects")
        return [
            "The ANOVA has sums of squares of type III and Huynh and Feldt's epsilon, and its q is "
            "over all metrics. Groups are also compared within each condition, and conditions "
            "within each group, with Tukey's correction for the pairs of one metric there.",
            *(part for name in names for part in _table(results, name)),
            Heading("Within each arm" if results.has_arms else "With the groups pooled"),
            "The correlations below are also taken in this way.",
            *pooled,
        ]
    if "anova" not in results.tables:
        return pooled
    return [
        "The method follows Wiemers et al. If most subjects repeat the conditions, the ANOVA has "
        "repeated measures, with Huynh and Feldt's epsilon; otherwise it is one-way, among those "
        "who do not. Its q is over all metrics. Tukey's p is corrected for the pairs of one "
        "metric.",
        *pooled,
    ]


def _main_tests(results: Results, name: str, metrics: Sequence[str]) -> list[Part]:
    """Return these metrics' tests, with the conditions' means if there are no groups."""
    tables = results.tables
    if "mixed_anova" in tables:
        tests = tables["mixed_anova"].dropna(subset="p")
        frame = tests[tests["metric"].isin(metrics)].drop(columns=["test", "epsilon"])
    elif "anova" in tables:
        tests = tables["anova"].set_index("metric").loc[list(metrics)].dropna(subset="p")
        means = tables["means"].set_index(["metric", "condition"])["mean"].unstack()
        frame = means.loc[tests.index, results.conditions].add_prefix("mean ")
        frame = frame.join(tests[["subjects", "F", "p", "q", "partial_eta_squared"]]).reset_index()
    else:
        return []
    return [Table(name, frame, "q is over all metrics.", most_rows=120)] if len(frame) else []


def _eeg(results: Results, pictures: Pictures) -> list[Part]:
    return [
        "As in Xiong et al., the class parameters are correlated with relative band power, sample "
        "entropy and the DFA exponent, across the subjects of each condition. q is within a "
        "condition.",
        *_grid(results, pictures, "eeg_correlations"),
    ]


def _vigilance(results: Results, pictures: Pictures) -> list[Part]:
    return [
        "The method follows Krylova et al. Vigilance is a ratio for closed eyes. Within each "
        "condition, q is computed separately for the class parameters and the transitions.",
        Heading("Between subjects"),
        *_grid(results, pictures, "vigilance_between"),
        Heading("Within subjects"),
        f"Over disjoint epochs of {results.epoch_s:g} s, each run's r becomes a z by the xDF "
        "correction for autocorrelation, and the subjects' z are tested against zero. With one "
        "subject, p comes from z itself and describes only that subject.",
        *_grid(results, pictures, "vigilance_within"),
        *_grid(results, pictures, "amplitude_within"),
        *_table(results, "epochs", most_rows=10),
        Heading("Granger causality"),
        "The test is of order 1, with a wild bootstrap of the difference between the directions. "
        "Of two measures of one process, the less noisy seems to lead: this is no proof of a "
        "cause.",
        *_grid(results, pictures, "granger"),
        Heading("Prediction"),
        "A linear support vector regression predicts vigilance within each run from the "
        "parameters, in subjects that it was not trained on. For the null distribution, vigilance "
        "is swapped among the subjects.",
        *_table(results, "prediction"),
        *_table(results, "prediction_across"),
    ]


def _bold(results: Results, pictures: Pictures) -> list[Part]:
    if "bold_within" not in results.tables:
        return []
    return [
        "Vigilance and the parameters, one value per volume, are convolved with SPM's haemodynamic "
        "response, averaged over three volumes, and tested as within subjects above.",
        *_grid(results, pictures, "bold_within"),
    ]


def _grid(results: Results, pictures: Pictures, name: str) -> list[Part]:
    return [*pictures[name], *_table(results, name)]


def _table(
    results: Results, name: str, show: Sequence[str] = (), most_rows: int = 200
) -> list[Part]:
    if name not in results.tables:
        return []
    frame, (title, need) = results.tables[name], TABLES[name]
    table = Table(name, frame, show=show, most_rows=most_rows)
    return [*_untested(frame, need), Folded(title, [table]) if title else table]


def _untested(frame: pd.DataFrame, need: str) -> list[Part]:
    if not need or not (missing := frame["p"].isna().sum()):
        return []
    if missing == len(frame):
        return [Caveat(f"Nothing could be tested here: a test needs {need}.")]
    return [f"{missing} of {len(frame)} rows below have no p, since a test needs {need}."]
