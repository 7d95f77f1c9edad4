"""The figures of a study, for its page and for files of their own."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import cycle, product
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from rtms.core import metrics
from rtms.core.palette import class_colours
from rtms.core.text import printable
from rtms.maps.plots import MapRow, NotebookFigure, draw_rows
from rtms.maps.templates import Templates
from rtms.results.page import ACCENT, FAINT, INK, MUTED, WARM, WIDTH, new_figure, page_style
from rtms.results.report.rhythm import set_log_scale
from rtms.results.study import dynamics
from rtms.results.study.analyses import Results
from rtms.results.study.names import ALL
from rtms.results.study.statistics import cells_of
from rtms.results.study.topography import mean_maps

HEADLINE = (
    "entropy_rate", "pps", "duration", "relaxation_time",
    "gev", "wakefulness", "vigilance", "eeg_sample_entropy", "eeg_dfa",
)  # fmt: skip
_PER_CLASS = ("duration", "occurrence", "coverage", "gev")
_OTHER_UNITS = {"eeg_sample_entropy": "nats", "eeg_dfa": "exponent", **dynamics.COMPLEXITY}
_TITLES = {"vigilance": "vigilance, for closed eyes"}
_GROUP_COLOURS = (ACCENT, WARM, "#3E8E5A", "#8A5CA8", "#8C7A1E", MUTED)
_BLOCK_MARKS: dict[Any, dict[str, Any]] = {
    "rest": {"fmt": "o", "markerfacecolor": "white", "linewidth": 0.8},
    "train": {"fmt": "o-"},
    "transfer": {"fmt": "s"},
}
_ACROSS, _MOST_ACROSS = 4, 7
_MOST_EFFECTS = 12
_DARK_CELL = 0.65  # of the colour scale; beyond it, a dark mark cannot be seen

_SUBJECTS = (
    "A dot is a subject, and a line joins a subject's dots. The black mark is the mean with its "
    "95 % interval."
)
_GRIDS = {
    "eeg_correlations": ("r", "Pearson's r."),
    "vigilance_between": ("r", "Pearson's r of whole-run values."),
    "vigilance_within": ("r", "The mean r over time."),
    "amplitude_within": ("r", "The mean r with alpha and with slow amplitude."),
    "granger": ("difference", "Red is where vigilance leads."),
    "bold_within": ("r", "The mean r with the BOLD signal."),
}


class StudyFigure(NamedTuple):
    draw: Callable[[], NotebookFigure]
    caption: str


def headline(results: Results) -> list[str]:
    """Return the metrics of the whole field that the page shows, and the user's own."""
    own = (name for info in results.infos for name in metrics.extra_names(info))
    return [name for name in (*HEADLINE, *dict.fromkeys(own)) if name in results.tested]


def figures_of(results: Results) -> dict[str, StudyFigure]:
    """Return the figures that these results allow, by the names of their files."""
    runs, classes = results.tested, results.info.classes
    figures = {}
    if results.common:
        draw = partial(_draw_maps, results, results.common)
        figures["maps"] = StudyFigure(draw, _maps_caption(results))
    if runs[class_parameters(classes)].notna().any(axis=None):
        across = min(len(classes), _MOST_ACROSS)
        draw = partial(_draw_subjects, results, class_parameters(classes), across)
        figures["parameters"] = StudyFigure(draw, _SUBJECTS)
    if shown := [name for name in headline(results) if runs[name].notna().any()]:
        figures["whole_field"] = StudyFigure(
            partial(_draw_subjects, results, shown, _ACROSS + (len(shown) > 2 * _ACROSS)),
            _SUBJECTS,
        )
    if "learning" in results.tables:
        caption = (
            "Each arm's mean with its 95 % interval. Hollow marks are rest, and squares transfer."
        )
        figures["learning"] = StudyFigure(
            partial(_draw_learning, results.tables["blocks"]), caption
        )
    if "event_effects" in results.tables and results.tables["event_effects"]["d"].notna().any():
        table = results.tables["event_effects"].rename(columns={"metric": "parameter"})
        table = table[table["parameter"].isin([*headline(results), *class_parameters(classes)])]
        table = table.dropna(subset="d")
        figures["events"] = StudyFigure(
            partial(_draw_grid, table, "d"),
            "During the events minus outside them, as Cohen's d. A dot marks q < 0.05.",
        )
    if "rhythm" in results.tables:
        caption = "Means over the subjects. Dotted: Markov surrogates with the same transitions."
        figures["rhythm"] = StudyFigure(partial(_draw_rhythm, results), caption)
    if effects := _effects(results):
        figures["effects"] = StudyFigure(
            partial(_draw_effects, effects, classes),
            "Cohen's d with its 95 % interval, which is not corrected for the number of "
            "comparisons. For paired values, d is the mean change divided by its standard "
            f"deviation. At most {_MOST_EFFECTS} comparisons are drawn.",
        )
    for name, (value, caption) in _GRIDS.items():
        if name in results.tables and results.tables[name][value].notna().any():
            figures[name] = StudyFigure(
                partial(_draw_grid, results.tables[name], value),
                f"{caption} A dot marks q < 0.05, and a blank is unknown.",
            )
    return figures


def class_parameters(classes: Sequence[str]) -> list[str]:
    return [f"{parameter}_{name}" for parameter in _PER_CLASS for name in classes]


def _maps_caption(results: Results) -> str:
    return (
        "Seen from above, with the nose up. The first row has "
        + ("the mean of the runs' own maps." if results.has_own_maps else "the labelling maps.")
        + " Any other row has the mean over those subjects."
    )


@page_style()
def _draw_maps(results: Results, common: Templates) -> NotebookFigure:
    cells, maps = results.cell_maps
    rows = [MapRow("All runs", common.maps, common.positions, common.classes)]
    if len(results.groups) == len(results.conditions) == 1:
        return draw_rows(rows)
    for group in results.groups:
        for condition in results.conditions:
            own = maps[(cells["group"] == group) & (cells["condition"] == condition)]
            if (means := mean_maps(own, common.maps)).any(axis=1).all():
                title = ", ".join(_shorten(name) for name in (group, condition) if name != ALL)
                count = np.isfinite(own[..., 0]).any(axis=1).sum()
                rows.append(
                    MapRow(f"{title} (n = {count})", means, common.positions, common.classes)
                )
    return draw_rows(rows)


@page_style()
def _draw_subjects(results: Results, names: Sequence[str], across: int) -> NotebookFigure:
    """Draw a panel for each metric, with the conditions side by side and a colour per group."""
    runs, conditions, groups = results.tested, results.conditions, results.groups
    known, lines = metrics.by_name(results.info.classes), ceil(len(names) / across)
    figure = new_figure(2.0 * lines + 0.3)
    is_crowded = sum(map(len, conditions)) * across > 90
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if is_crowded else {}
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(lines, across, place)
        for index, group in enumerate(groups):
            own = runs[runs["group"] == group] if len(groups) > 1 else runs
            cells = cells_of(own, [name], conditions)[name].reindex(columns=conditions)
            width = 0.8 / len(groups)
            x = np.arange(len(conditions)) + (index - (len(groups) - 1) / 2) * width
            _draw_group(axes, x, width, cells, _GROUP_COLOURS[index % len(_GROUP_COLOURS)])
        labels = ["" if each == ALL else _shorten(each) for each in conditions]
        axes.set_xticks(range(len(conditions)), labels, **slant)
        unit = known[name].unit if name in known else _OTHER_UNITS.get(name, "")
        axes.set(
            title=_TITLES.get(name, name.replace("_", " ")),
            ylabel=unit,
            xlim=(-0.5, len(conditions) - 0.5),
        )
    if len(groups) > 1:
        _legend(figure, dict(zip(groups, cycle(_GROUP_COLOURS), strict=False)))
    return figure


def _draw_group(axes: Axes, x: np.ndarray, width: float, cells: pd.DataFrame, colour: str) -> None:
    spread = (np.arange(len(cells)) * 0.618 % 1 - 0.7) * 0.4 * width  # so that no dot hides another
    axes.plot(x[:, None] + spread, cells.to_numpy().T, ".-", color=colour, alpha=0.5, lw=0.6)
    axes.errorbar(
        x + 0.28 * width, cells.mean(), _reach(cells), fmt="o", color=INK, markersize=3.5, lw=1.1
    )


@page_style()
def _draw_learning(blocks: pd.DataFrame) -> NotebookFigure:
    """Draw each trained value by block and, if there are several, by session."""
    known = blocks.dropna(subset="value")
    steps = ["block", "session"] if known["session"].nunique() > 1 else ["block"]
    colours = dict(zip(known["arm"].unique(), cycle(_GROUP_COLOURS), strict=False))
    figure = new_figure(0.3 + 2.4 * known["trained"].nunique())
    grid = figure.subplots(known["trained"].nunique(), len(steps), sharey="row", squeeze=False)
    for panels, (trained, rows) in zip(grid, known.groupby("trained", sort=False), strict=True):
        panels[0].set_title(printable(str(trained)))
        for (axes, step), (place, arm) in product(
            zip(panels, steps, strict=True), enumerate(colours)
        ):
            own = rows[rows["arm"] == arm].groupby(["kind", step, "subject"])["value"].mean()
            for kind, values in own.groupby("kind"):
                cells = values.droplevel("kind").unstack(step)
                x = cells.columns + 0.08 * (place - (len(colours) - 1) / 2)
                axes.errorbar(
                    x, cells.mean(), _reach(cells), color=colours[arm], **_BLOCK_MARKS[kind]
                )
            axes.set_xlabel(step)
            axes.locator_params(axis="x", integer=True)
    if len(colours) > 1:
        _legend(figure, colours)
    return figure


@page_style()
def _draw_rhythm(results: Results) -> NotebookFigure:
    figure, (low, high) = new_figure(2.9), results.info.band or (0.5, 40)
    spectrum, correlation, information = figure.subplots(1, 3)
    spectra = results.tables["spectrum"].query(f"{low} <= frequency <= {high}")
    colours = dict(zip(spectra["condition"].unique(), cycle(_GROUP_COLOURS), strict=False))
    for name, curves in results.tables["autoinformation"].groupby("condition", sort=False):
        style = {"color": colours[name]}
        spectrum.plot("frequency", "power", data=spectra[spectra["condition"] == name], **style)
        correlation.plot("lag_ms", "autocorrelation", data=curves, **style)
        information.plot("lag_ms", "autoinformation", data=curves, **style)
        information.plot(curves["lag_ms"], curves["markov"], ":", linewidth=0.9, **style)
    spectrum.set(title="Spectrum, µV²/Hz", xlabel="frequency, Hz")
    correlation.set(title="Autocorrelation of the EEG", xlabel="lag, ms")
    information.set(title="Autoinformation of the labels, bits", xlabel="lag, ms")
    for axes in (spectrum, information) if spectra["power"].any() else (information,):
        set_log_scale(axes)
    if len(colours) > 1:
        _legend(figure, colours)
    return figure


def _legend(figure: NotebookFigure, colours: Mapping[str, str]) -> None:
    marks = [figure.axes[0].plot([], "o", color=colour)[0] for colour in colours.values()]
    figure.legend(marks, map(_shorten, colours), loc="outside upper left", ncols=min(len(marks), 6))


def _reach(cells: pd.DataFrame) -> pd.Series:
    """Return half the 95 % interval of each column's mean."""
    return cells.sem() * stats.t.ppf(0.975, (cells.count() - 1).clip(lower=1))


def _effects(results: Results) -> dict[str, pd.DataFrame]:
    """Return the class parameters' rows of each comparison, by its title."""
    pairs = results.tables.get("simple_effects", results.tables.get("tukey"))
    if pairs is None:
        return {}
    shown = pairs[pairs["metric"].isin(class_parameters(results.info.classes))].dropna(subset="d")
    keys = ["first", "second", *(["within"] if "within" in pairs else [])]
    effects = {}
    for (first, second, *within), rows in shown.groupby(keys, sort=False):
        place = "".join(f"\nin {_shorten(each)}" for each in within if each != ALL)
        effects[f"{_shorten(second)} − {_shorten(first)}{place}"] = rows.set_index("metric")
    return dict(list(effects.items())[:_MOST_EFFECTS])


@page_style()
def _draw_effects(effects: Mapping[str, pd.DataFrame], classes: Sequence[str]) -> NotebookFigure:
    names, across = class_parameters(classes), min(len(effects), _ACROSS)
    lines = ceil(len(effects) / across)
    figure = new_figure(lines * (0.9 + 0.19 * len(names)), min(WIDTH, 1.5 + 3.2 * across))
    panels = figure.subplots(lines, across, sharey=True, squeeze=False).ravel()
    y = np.arange(len(names)) + np.arange(len(names)) // len(classes) * 0.6
    colours = class_colours(len(classes)) * len(_PER_CLASS)
    for axes, (title, rows) in zip(panels, effects.items(), strict=False):
        rows = rows.reindex(names)
        axes.axvline(0, color=FAINT, zorder=0)
        axes.hlines(y, rows["d_low"], rows["d_high"], color=MUTED, linewidth=1.1)
        axes.scatter(rows["d"], y, s=30, c=colours, edgecolors=INK, linewidths=0.5, zorder=3)
        axes.set(title=title, xlabel="Cohen's d", ylim=(y[-1] + 0.8, -0.8))
        axes.set_yticks(y, [name.replace("_", " ") for name in names])
    for axes in panels[len(effects) :]:
        axes.set_visible(False)
    return figure


@page_style()
def _draw_grid(table: pd.DataFrame, value: str) -> NotebookFigure:
    """Colour ``value`` by parameter and by condition, and mark where q < 0.05."""
    rows = [name for name in ("condition", "measure") if name in table]
    keyed = table.assign(row=[" · ".join(key) for key in table[rows].to_numpy()])
    cells = keyed.pivot_table([value, "q"], "row", "parameter", dropna=False, sort=False)
    values, q = (cells[name].to_numpy(float) for name in (value, "q"))
    limit = np.nanmax(np.abs(values)) or 1.0
    figure = new_figure(1.5 + 0.23 * len(values))
    axes = figure.add_subplot()
    image = axes.pcolormesh(values, cmap="RdBu_r", vmin=-limit, vmax=limit, ec="white", lw=0.5)
    y, x = np.nonzero(q < 0.05)
    inks = np.where(np.abs(values[y, x]) > _DARK_CELL * limit, "white", INK)
    axes.scatter(x + 0.5, y + 0.5, s=14, c=inks.tolist())
    names = map(printable, cells[value].columns)
    axes.set_xticks(
        np.arange(values.shape[1]) + 0.5, names, rotation=50, ha="right", rotation_mode="anchor"
    )
    axes.set_yticks(
        np.arange(len(values)) + 0.5,
        [" · ".join(map(_shorten, row.split(" · "))) for row in cells.index],
    )
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    bar = figure.colorbar(image, pad=0.015, fraction=0.02, aspect=3 + 1.5 * len(values))
    bar.ax.set_title(value)
    return figure


def _shorten(name: str) -> str:
    name = printable(name)
    return name if len(name) <= 24 else f"{name[:11]}…{name[-12:]}"
