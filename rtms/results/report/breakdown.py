"""The statistics by sleep stage (Wiemers et al.), and by event within a stage (Xiong et al.).

Each class's share is also drawn against the time from a marker.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rtms.core.arrays import Ints
from rtms.core.limits import RATE
from rtms.core.metrics import BANDS, STAGES
from rtms.core.palette import class_colours
from rtms.core.source import Marker, marks_bad, marks_seam
from rtms.core.text import printable
from rtms.offline.spans import AFTER_S, Spans, complement, overlap, seconds_in, spans_of, union
from rtms.results.page import (
    ACCENT,
    FAINT,
    MUTED,
    Caveat,
    Folded,
    Heading,
    Part,
    Picture,
    Section,
    embed,
    new_figure,
)
from rtms.results.report.context import ESTIMATED, HEADLINE, NIGHT, ReportContext
from rtms.results.report.sequences import PER_CLASS
from rtms.results.tables import Table

# Means of 32 sleepers (19 in N3): table 2 and section 3.2 of doi:10.21203/rs.3.rs-1763486/v1
_WIEMERS = pd.DataFrame(
    {
        "entropy_rate_plugin": [0.86, 0.74, 0.69, 0.48],
        "duration": [17.9, 24.3, 27.4, 49.3],
        "pps": [18.5, 16.6, 15.4, 11.5],
        "gev": [0.595, 0.589, 0.648, 0.674],
        "relaxation_time": [4.5, 5.7, 6.4, 10.8],
    },
    index=STAGES,
)
_TITLES = (
    "Entropy rate, plug-in",
    "Mean duration, ms",
    "GFP peaks per second",
    "Explained variance",
    "Relaxation time, samples",
)

_LABELLING_RULES = ("smooth", "min_segment", "min_corr")
_MOST_NAMES = 60
_MOST_PASSES = 3  # over a night's EEG; names beyond that are listed and not measured
_NO_EVENT = "(none of these)"

_MOST_DRAWN, _FEWEST_MARKERS, _MOST_MARKERS = 6, 5, 2000
_BINS_BEFORE, _BINS_AFTER = 25, 50
_BRIEF_BIN, _LONG_BIN = 5, 125  # samples: 20 ms for a stimulus, and 0.5 s for an episode


def stages_section(context: ReportContext) -> Section:
    if not context.stages:
        return Section("By stage", [])
    rows = {
        stage: {"stage": stage, "bouts": len(spans), **context.measure(spans)}
        for stage, spans in context.stages.items()
    }
    powers = [f"power_{band}" for band in BANDS]
    shown = ["valid", *HEADLINE] if context.is_labelled else ["wakefulness", *powers]
    shown += context.extra_names
    caption = "Each stage's own samples, pooled. The file has every metric."
    parts: list[Part] = [
        _origin(context),
        context.table("stages", rows.values(), caption, ["stage", "seconds", "bouts", *shown]),
    ]
    if context.is_labelled:
        by_class = (
            {"stage": stage, "class": name, **{key: row[f"{key}_{name}"] for key in PER_CLASS}}
            for stage, row in rows.items()
            for name in context.run.info.classes
        )
        parts += [
            Folded("By stage and class", [context.table("stage_classes", by_class, "")]),
            *_beside_wiemers(context, pd.DataFrame(rows.values(), index=list(rows))),
        ]
    return Section("By stage", parts, is_folded=context.purpose != NIGHT)


def _origin(context: ReportContext) -> Part:
    if context.scored:
        return "The stages were scored outside rtms, and come from markers or from --events."
    dependence = (
        "It is computed from the spectrum, so the differences between stages in wakefulness and "
        "band power are no finding."
        if context.knows_rem(ESTIMATED)
        else "It is computed from measures like those below, so their differences between stages "
        "are no finding."
    )
    return Caveat(f"{context.estimate_caveat} {dependence} Give a scored hypnogram with --events.")


def _beside_wiemers(context: ReportContext, ours: pd.DataFrame) -> list[Part]:
    shared = [stage for stage in STAGES if stage in ours.index]
    if not shared:
        return []
    settings = context.run.info.settings
    if settings["labelling"] != "sample" or any(map(settings.get, _LABELLING_RULES)):
        return ["Wiemers et al. fitted every sample. Other labelling rules cannot be compared."]
    table = pd.DataFrame(
        {"metric": name, "stage": stage, "this_run": ours[name][stage], "wiemers": means[stage]}
        for name, means in _WIEMERS.items()
        for stage in shared
    )
    parts: list[Part] = [_draw_beside_wiemers(ours.reindex(STAGES)), Table("wiemers", table)]
    return [Folded("Beside Wiemers et al.", [*map(Caveat, _unlike_wiemers(context)), *parts])]


def _draw_beside_wiemers(ours: pd.DataFrame) -> Picture:
    figure = new_figure(2.3)
    panels = figure.subplots(1, len(_TITLES), width_ratios=list(map(len, _TITLES)))
    for axes, name, title in zip(panels, _WIEMERS, _TITLES, strict=True):
        axes.plot(_WIEMERS[name], "o--", color=MUTED, markerfacecolor="white", linewidth=0.9)
        axes.plot(np.arange(len(STAGES)), ours[name], "o-", color=ACCENT)
        axes.set_title(title)
        axes.margins(0.12)
        axes.locator_params(axis="y", nbins=5)
        axes.grid(axis="y", color=FAINT, linewidth=0.6)
    return embed(
        figure,
        "Blue: this run. Grey: the published means of 32 sleepers, 19 in N3. Their maps were "
        "fitted to each stage, so compare the direction of change more than the level.",
    )


def _unlike_wiemers(context: ReportContext) -> list[str]:
    info, settings = context.run.info, context.run.info.settings
    theirs = {
        "a band of 0.5–20 Hz": info.band == (0.5, 20),
        "four classes": len(info.classes) == 4,
        "a history of six samples": settings["history"] == 6,
        "a whole cap": len(info.channels) >= 19,
    }
    unlike = [words for words, is_shared in theirs.items() if not is_shared]
    words = f"Unlike this run, they used {'; '.join(unlike)}. The levels are not comparable."
    return [words] if unlike else []


def events_section(context: ReportContext) -> Section:
    by_name: dict[str, list[Marker]] = defaultdict(list)
    for marker in context.markers:
        by_name[marker.name].append(marker)
    if not by_name:
        return Section("By event", [])
    by_name = dict(sorted(by_name.items(), key=lambda item: -len(item[1])))
    spans = _spans_to_measure(context, by_name)
    rows = (
        {"marker": name, "count": len(markers), "first_onset": markers[0].time}
        | (context.measure(spans[name]) if name in spans else {})
        for name, markers in by_name.items()
    )
    caption = (
        f"Each marker is measured over its duration, or over the {AFTER_S:g} s after it if it has "
        "none."
    )
    if len(spans) < len(by_name):
        caption += " The rarest names are listed and not measured."
    show = ["marker", "count", "seconds", "valid", *HEADLINE, *context.extra_names]
    parts: list[Part] = [context.table("markers", rows, caption, show)]
    episodes = {
        name: found
        for name, found in spans.items()
        if _are_episodes(by_name[name]) and seconds_in(found) < context.seconds / 2
    }
    parts += _within_stages(context, episodes)
    return Section("By event", parts + around_markers(context, by_name), is_folded=True)


def _spans_to_measure(context: ReportContext, by_name: dict[str, list[Marker]]) -> dict[str, Spans]:
    spans, budget = {}, max(_MOST_PASSES * context.seconds, 24 * 3600)
    for name in list(by_name)[:_MOST_NAMES]:
        found = overlap(spans_of(by_name[name]), context.whole)
        if seconds_in(found) <= budget:
            spans[name], budget = found, budget - seconds_in(found)
    return spans


def _are_episodes(markers: list[Marker]) -> bool:
    duration = np.median([marker.duration for marker in markers])
    return not marks_bad(markers[0].name) and duration >= 1


def _within_stages(context: ReportContext, episodes: dict[str, Spans]) -> list[Part]:
    rows = list(_rows_within_stages(context, episodes)) if context.is_labelled else []
    if not rows:
        return []
    caption = "Markers that last, such as hypopnoeas, against the rest of the same stage."
    if not context.scored:
        caption += f" {context.estimate_caveat}"
    show = ["stage", "marker", "seconds", "valid", *HEADLINE, *context.extra_names]
    return [Heading("Within each stage"), context.table("stage_events", rows, caption, show)]


def _rows_within_stages(
    context: ReportContext, episodes: dict[str, Spans]
) -> Iterator[dict[str, Any]]:
    for stage, spans in context.stages.items():
        inside = {name: each for name in episodes if len(each := overlap(episodes[name], spans))}
        if inside:
            inside[_NO_EVENT] = overlap(spans, complement(union(np.vstack(list(inside.values())))))
        for name, each in inside.items():
            yield {"stage": stage, "marker": name, **context.measure(each)}


def shares_around(labels: Ints, classes: Sequence[str], markers: Sequence[Marker]) -> pd.DataFrame:
    """Return each class's share of the labelled samples, by the seconds from these markers."""
    width = _LONG_BIN if np.median([each.duration for each in markers]) >= 3 else _BRIEF_BIN
    lags = np.arange(-_BINS_BEFORE * width, _BINS_AFTER * width)
    bins, counts = (lags - lags[0]) // width, np.zeros((len(lags) // width, len(classes) + 1))
    for marker in markers[:: -(-len(markers) // _MOST_MARKERS)]:
        rows = round(marker.time * RATE) + lags
        is_inside = (rows >= 0) & (rows < len(labels))
        cells = bins[is_inside] * counts.shape[1] + labels[rows[is_inside]] + 1
        counts += np.bincount(cells, minlength=counts.size).reshape(counts.shape)
    table = pd.DataFrame(counts[:, 1:], (lags[::width] + width / 2) / RATE, classes)
    return table.div(table.sum(axis=1), axis=0).rename_axis("time")


def around_markers(context: ReportContext, by_name: Mapping[str, list[Marker]]) -> list[Part]:
    """Draw the shares for the commonest names, which come first."""
    labels, classes = context.run.samples["label"], context.run.info.classes
    names = [
        name
        for name, markers in by_name.items()
        if len(markers) >= _FEWEST_MARKERS and not (marks_bad(name) or marks_seam(name))
    ][:_MOST_DRAWN]
    if not (names and context.is_labelled):
        return []
    shares = {name: shares_around(labels, classes, by_name[name]) for name in names}
    figure = new_figure(2.3 * (lines := -(-len(names) // 3)))
    for place, (name, table) in enumerate(shares.items(), 1):
        axes = figure.add_subplot(lines, min(len(names), 3), place)
        axes.set_prop_cycle(color=class_colours(len(classes)))
        axes.plot(table, label=classes, linewidth=1)
        axes.axvline(0, color=MUTED, linewidth=0.7)
        title = f"{printable(name[:30])} ({len(by_name[name])})"
        axes.set(title=title, xlabel="time from the marker, s")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", handlelength=1)
    table = pd.concat(shares, names=["marker"]).add_prefix("coverage_").reset_index()
    return [
        Heading("Around the markers"),
        embed(figure, "Each class's share of the labelled samples, over all markers of a name."),
        Folded("The same as a table", [Table("marker_shares", table, most_rows=15)]),
    ]
