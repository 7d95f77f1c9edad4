"""The study's pictures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rtms.base.text import printable
from rtms.pages.figures import ACCENT, INK, Picture, embed, new_figure, page_style
from rtms.study.conditions import cells_of

_ACROSS = 4
_STRONG = 0.65  # of the colour scale; beyond it a dark mark is lost


@page_style()
def draw_conditions(
    runs: pd.DataFrame, units: Mapping[str, str], conditions: Sequence[str]
) -> Picture:
    """Draw a panel for each metric in ``units``."""
    figure = new_figure(2.2 * -(-len(units) // _ACROSS))
    for place, (metric, unit) in enumerate(units.items(), 1):
        axes = figure.add_subplot(-(-len(units) // _ACROSS), _ACROSS, place)
        cells = cells_of(runs, metric, conditions).reindex(columns=conditions)
        axes.plot(cells.to_numpy().T, ".-", color=ACCENT, alpha=0.35, linewidth=0.8)
        axes.plot(cells.mean().to_numpy(), "_", color=INK, markersize=16, markeredgewidth=2)
        is_crowded = sum(map(len, conditions)) > 20
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if is_crowded else {}
        axes.set_xticks(range(len(conditions)), map(_short, conditions), **slant)
        axes.set(title=metric, ylabel=unit, xlim=(-0.5, len(conditions) - 0.5))
    return embed(
        figure, "A dot is a subject, a line joins a subject's dots, and a bar is the mean."
    )


@page_style()
def draw_grid(table: pd.DataFrame, rows: Sequence[str], value: str, caption: str) -> Picture:
    """Colour ``value`` by parameter and by the columns ``rows``, and mark where q < 0.05."""
    keyed = table.assign(row=[" · ".join(map(_short, key)) for key in table[rows].to_numpy()])
    width = keyed["parameter"].nunique()
    values, q = (keyed[name].to_numpy(float).reshape(-1, width) for name in (value, "q"))
    limit = np.nanmax(np.abs(values)) or 1.0
    figure = new_figure(1.5 + 0.23 * len(values))
    axes = figure.add_subplot()
    image = axes.pcolormesh(values, cmap="RdBu_r", vmin=-limit, vmax=limit, ec="white", lw=0.5)
    y, x = np.nonzero(q < 0.05)
    inks = np.where(np.abs(values[y, x]) > _STRONG * limit, "white", INK)
    axes.scatter(x + 0.5, y + 0.5, s=14, c=inks.tolist())
    names = map(printable, keyed["parameter"][:width])
    axes.set_xticks(np.arange(width) + 0.5, names, rotation=50, ha="right", rotation_mode="anchor")
    axes.set_yticks(np.arange(len(values)) + 0.5, keyed["row"][::width])
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    bar = figure.colorbar(image, pad=0.015, fraction=0.02, aspect=3 + 1.5 * len(values))
    bar.ax.set_title(value)
    return embed(figure, f"{caption} A dot marks q < 0.05, and a blank is unknown.")


def _short(name: str) -> str:
    name = printable(name)
    return name if len(name) <= 24 else f"{name[:11]}…{name[-12:]}"
