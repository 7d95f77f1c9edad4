"""The sequence of labels: each class's segments and transitions, and the measures of syntax."""

from collections.abc import Iterable
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rtms import sequence
from rtms.core.arrays import Floats, Ints
from rtms.core.limits import RATE
from rtms.core.palette import class_colours
from rtms.core.text import in_words
from rtms.offline.spans import Spans, joined
from rtms.results.page import (
    ACCENT,
    FAINT,
    INK,
    WARM,
    Folded,
    Heading,
    Part,
    Section,
    embed,
    new_figure,
)
from rtms.results.report.context import WHOLE, ReportContext, excerpt
from rtms.results.report.rhythm import EXCERPT_S, SURROGATES
from rtms.results.tables import Table
from rtms.sequence.labels import count_words

PER_CLASS = ("coverage", "duration", "occurrence", "gev")
_MS = 1000 / RATE

_HISTORY = 8
_MOST_UNIQUE = 0.05
_ORDERS = (0, 1, 2)
_LEMPEL_ZIV_EPOCH = 250  # labels
_SHORT_SCALES = np.geomspace(10, 500, 16).round()
_WORD_LENGTH = 5
_MOST_WORDS = 500
_MODE_COLOURS = {"clock": INK, "event": ACCENT, "peak": WARM}

Modes = dict[str, Ints]


def classes_section(context: ReportContext) -> Section:
    if not context.is_labelled:
        return Section("Classes", [])
    classes, summary = context.run.info.classes, context.run.summary
    labels = context.run.samples["label"]
    lengths = dict.fromkeys(classes, np.empty(0, int))
    lengths |= zip(classes, sequence.durations(labels), strict=False)
    rows = (
        {
            "class": name,
            **{key: summary[f"{key}_{name}"] for key in PER_CLASS},
            **_duration_percentiles(found),
        }
        for name, found in lengths.items()
    )
    caption = "The median and the 95th percentile are those of whole segments."
    transitions = _transitions(context)

    figure = new_figure(3.1)
    left, right = figure.subplots(1, 2, width_ratios=[1.5, 1])
    _draw_durations(left, lengths)
    _draw_transitions(right, transitions, classes)
    picture = embed(
        figure,
        "Left: a chain without memory would give straight lines. Right: the share of all changes "
        "that go from one class to another, minus the share expected from how often each occurs.",
    )
    tables: list[Part] = [
        Table("transitions", transitions, "Shares of all changes of label."),
        Table("durations", _histogram(lengths), "Whole segments of each length.", most_rows=15),
    ]
    parts: list[Part] = [context.table("classes", rows, caption), picture]
    return Section("Classes", [*parts, Folded("Transitions and durations as tables", tables)])


def _duration_percentiles(lengths: Ints) -> dict[str, float]:
    median, long = np.percentile(lengths, [50, 95]) * _MS if len(lengths) else (np.nan, np.nan)
    return {"segments": len(lengths), "median_ms": median, "95th_percentile_ms": long}


def _transitions(context: ReportContext) -> pd.DataFrame:
    classes = context.run.info.classes
    events = sequence.in_mode(context.run.samples["label"], "event")
    counts = {gram.word: gram.occurrences for gram in sequence.ngrams(events, 2)}
    table = pd.DataFrame(
        {"from": first, "to": second, "count": counts.get((row, column), 0)}
        for (row, first), (column, second) in permutations(enumerate(classes), 2)
    )
    table["observed"] = table["count"] / table["count"].sum()
    excess = [context.run.summary[f"transition_{x}_{y}"] for x, y in permutations(classes, 2)]
    return table.assign(expected=table["observed"] - excess, difference=excess)


def _histogram(lengths: dict[str, Ints]) -> pd.DataFrame:
    counts = {
        f"segments_{name}": pd.Series(found).value_counts() for name, found in lengths.items()
    }
    table = pd.DataFrame(counts).fillna(0).astype(int).sort_index()
    return table.set_axis(table.index * _MS).reset_index(names="duration_ms")


def _draw_durations(axes: Axes, lengths: dict[str, Ints]) -> None:
    for (name, found), colour in zip(lengths.items(), class_colours(len(lengths)), strict=True):
        values, counts = np.unique(found, return_counts=True)
        at_least = np.cumsum(counts[::-1])[::-1] / max(len(found), 1)
        shown = at_least >= 1e-3
        axes.plot(values[shown] * _MS, 100 * at_least[shown], color=colour, label=name)
    axes.set(ylim=(0.1, 110), yscale="log", xlabel="duration, ms")
    axes.set_yticks([0.1, 1, 10, 100], ["0.1", "1", "10", "100"])
    axes.set_title("Segments that last at least this long, %")
    axes.grid(axis="y", color=FAINT, linewidth=0.6)
    axes.legend(ncols=-(-len(lengths) // 7), handlelength=1)


def _draw_transitions(axes: Axes, transitions: pd.DataFrame, classes: list[str]) -> None:
    table = transitions.pivot(index="from", columns="to", values="difference")
    points = 100 * table.loc[classes, classes].to_numpy()
    limit = max(np.abs(np.nan_to_num(points)).max(), 0.5) * 1.7
    image = axes.imshow(points, "RdBu_r", vmin=-limit, vmax=limit, interpolation="none")
    axes.set_xticks(range(len(classes)), classes)
    axes.set_yticks(range(len(classes)), classes)
    axes.set(xlabel="to", ylabel="from", title="Transitions above expectation, points")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    if len(classes) > 7:
        axes.tick_params(axis="x", rotation=90)
        axes.figure.colorbar(image, ax=axes)
        return
    for row, column in np.argwhere(np.isfinite(points)):
        text = f"{points[row, column]:+z.1f}".replace("-", "−")
        axes.text(column, row, text, ha="center", va="center", color=INK)


def sequence_section(context: ReportContext) -> Section:
    if not context.is_labelled:
        return Section("Sequence", [])
    whole = _modes(context, context.whole)
    sample = _modes(context, excerpt(context.run.samples, context.whole, EXCERPT_S))
    rates = pd.DataFrame({mode: _rates(labels) for mode, labels in whole.items()})
    classes = pd.DataFrame(
        sequence.microsynt(sample["event"], _WORD_LENGTH, surrogates=SURROGATES),
        columns=sequence.EntropyClass._fields,
    )
    figure = new_figure(2.8)
    left, right = figure.subplots(1, 2)
    _draw_rates(left, rates)
    _draw_entropy_classes(right, classes)
    caption = (
        "Left: a Markov chain of order k is flat from k on; a line ends where words grow rare. "
        f"Right: words of {_WORD_LENGTH} segments, from ABABA to ABDCB, against 95 % of "
        f"{SURROGATES} surrogates with the same transitions."
    )
    measures, tests = _measures(context, whole)
    details = [
        tests,
        Table("entropy_rates", rates.reset_index(names="history"), "In bits per label."),
        Table("microsynt", classes, "Shares of all words; p is not corrected."),
    ]
    words = (
        "Clock mode has one label per sample, event mode one per segment, and peak mode one per "
        "GFP peak."
    )
    if context.seconds > EXCERPT_S:
        words += f" Microsynt and the ε-machines use {in_words(EXCERPT_S)} spread over the run."
    names = context.run.info.classes
    return Section(
        "Sequence",
        [
            words,
            measures,
            embed(figure, caption),
            Folded("Markov tests, entropy rates and Microsynt as tables", details),
            Heading("Words and causal states"),
            _words(whole, names),
            _machines(sample, 4 if len(names) <= 7 else 3),
        ],
        is_folded=True,
    )


def _modes(context: ReportContext, spans: Spans) -> Modes:
    samples = context.run.samples
    peaks, labels = joined(samples, spans, "peak", False) > 0, joined(samples, spans)
    return {
        mode: labels if mode == "clock" else sequence.in_mode(labels, mode, peaks)
        for mode in sequence.MODES
    }


def _rates(labels: Ints) -> Floats:
    """Stop at the history where too many words occur only once for their entropy to be known."""
    rates = np.full(_HISTORY + 1, np.nan)
    for history in range(_HISTORY + 1):
        words = count_words(labels, history + 1)
        if np.count_nonzero(words.counts == 1) > _MOST_UNIQUE * words.counts.sum():
            break
        rates[history] = words.entropy_rate()
    return rates


def _measures(context: ReportContext, whole: Modes) -> tuple[Table, Table]:
    rows: list[dict[str, Any]] = []
    tests: list[dict[str, Any]] = []
    for part, spans in context.parts.items():
        for mode, labels in (whole if part == WHOLE else _modes(context, spans)).items():
            key = {"mode": mode, "part": part}
            found = {order: sequence.markov_test(labels, order) for order in _ORDERS}
            tests += [key | {"order": order} | test._asdict() for order, test in found.items()]
            row = {
                "labels": np.count_nonzero(labels >= 0),
                "lempel_ziv": sequence.lempel_ziv(labels, _LEMPEL_ZIV_EPOCH),
                "sample_entropy": sequence.sample_entropy(labels),
                "dfa": sequence.dfa(labels, None if mode == "clock" else _SHORT_SCALES),
            }
            rows.append(key | row | {f"p_order_{order}": test.p for order, test in found.items()})
    for each in (rows, tests):
        each.sort(key=lambda row: sequence.MODES.index(row["mode"]))
    caption = (
        f"Lempel-Ziv complexity is of epochs of {_LEMPEL_ZIV_EPOCH} labels, and sample entropy of "
        "words of two. DFA gives 0.5 without long memory. A small p rejects a Markov chain of that "
        "order."
    )
    units = {"lempel_ziv": "bits/label", "sample_entropy": "nats", "dfa": "exponent"}
    return (
        Table("sequence", pd.DataFrame(rows), caption, units=units),
        Table(
            "markov_tests", pd.DataFrame(tests), "The statistic is G; p chi2 is the published test."
        ),
    )


def _words(modes: Modes, names: list[str]) -> Table:
    rows = [
        {"mode": mode, "length": length, **gram._asdict(), "word": _spell(gram.word, names)}
        for mode in ("event", "peak", "clock")
        for length in (3, 4, 2)
        for gram in sequence.ngrams(modes[mode], length)[:_MOST_WORDS]
    ]
    table = pd.DataFrame(rows, columns=["mode", "length", *sequence.NGram._fields])
    caption = "The commonest words, and their share in a first-order Markov chain."
    return Table("ngrams", table, caption, most_rows=8)


def _machines(modes: Modes, history: int) -> Table:
    rows = []
    for mode, labels in modes.items():
        machine = sequence.epsilon_machine(labels, history)
        sizes = np.count_nonzero(labels >= 0), len(machine.pasts)
        rows.append((mode, *sizes, machine.complexity, machine.entropy_rate))
    columns = ["mode", "labels", "causal_states", "statistical_complexity", "entropy_rate"]
    caption = (
        f"ε-machines from pasts of up to {history} labels. More labels tell more states apart, so "
        "compare only sequences of one length."
    )
    units = {"statistical_complexity": "bits", "entropy_rate": "bits/label"}
    return Table("epsilon_machines", pd.DataFrame(rows, columns=columns), caption, units=units)


def _spell(word: Iterable[int], names: list[str]) -> str:
    return ("" if all(len(name) == 1 for name in names) else " ").join(names[i] for i in word)


def _draw_rates(axes: Axes, rates: pd.DataFrame) -> None:
    for mode, values in rates.items():
        axes.plot(values, "o-", color=_MODE_COLOURS[mode], markersize=3, label=mode)
    axes.set(title="Entropy rate, bits/label", xlabel="history, labels")
    axes.grid(axis="y", color=FAINT, linewidth=0.6)
    axes.set_ylim(bottom=0)
    axes.legend(handlelength=1, loc="lower left", ncols=len(rates.columns))


def _draw_entropy_classes(axes: Axes, classes: pd.DataFrame) -> None:
    ratios = classes[["share", "low", "high"]].div(classes["expected"].replace(0, np.nan), axis=0)
    places = np.arange(len(classes))
    axes.axhline(1, color=FAINT)
    axes.bar(places, ratios["high"] - ratios["low"], 0.4, ratios["low"], color=FAINT)
    axes.plot(places, ratios["share"], "o", color=ACCENT)
    axes.use_sticky_edges = False
    axes.set_xticks(places, [f"{entropy:.2f}" for entropy in classes["entropy"]])
    axes.set(title="Microsynt: share ÷ the surrogates’ mean", xlabel="entropy of the word, bits")
