"""The statistics by sleep stage, beside those that Wiemers et al. published."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from rtms.core.metrics import BANDS, STAGES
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
from rtms.results.report.classes import PER_CLASS
from rtms.results.report.context import ESTIMATED, HEADLINE, ReportContext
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


def section(context: ReportContext, measured: Iterable[dict[str, float]]) -> Section:
    """Take `ReportContext.measure` of each of the context's stages."""
    if not context.stages:
        return Section("By stage", [])
    rows = {
        stage: {"stage": stage, "bouts": len(spans), **values}
        for (stage, spans), values in zip(context.stages.items(), measured, strict=True)
    }
    powers = [f"power_{band}" for band in BANDS]
    shown = ["valid", *HEADLINE] if context.is_labelled else ["vigilance", *powers]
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
    return Section("By stage", parts)


def _origin(context: ReportContext) -> Part:
    if context.scored:
        return "The stages were scored outside rtms, and come from markers or from --events."
    dependence = (
        "It is computed from the spectrum, so the differences between stages in vigilance and "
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
    table = pd.DataFrame(
        {"metric": name, "stage": stage, "this_run": ours[name][stage], "wiemers": means[stage]}
        for name, means in _WIEMERS.items()
        for stage in shared
    )
    return [
        Heading("Beside Wiemers et al."),
        _draw(ours.reindex(STAGES)),
        *map(Caveat, _unlike_wiemers(context)),
        Folded("The same as a table", [Table("wiemers", table)]),
    ]


def _draw(ours: pd.DataFrame) -> Picture:
    figure = new_figure(2.3)
    for axes, name, title in zip(figure.subplots(1, len(_TITLES)), _WIEMERS, _TITLES, strict=True):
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
        "a label for every sample, unsmoothed": settings["labelling"] == "sample"
        and not any(settings.get(name) for name in ("smooth", "min_segment", "min_corr")),
        "a history of six samples": settings["history"] == 6,
        "a whole cap": len(info.channels) >= 19,
    }
    unlike = [words for words, is_shared in theirs.items() if not is_shared]
    words = f"Unlike this run, they used {'; '.join(unlike)}. The levels are not comparable."
    return [words] if unlike else []
