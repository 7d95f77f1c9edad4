"""covmap.tsv and its picture."""

import logging
import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rtms.base.errors import RtmsError
from rtms.base.outputs import write_whole
from rtms.base.text import printable
from rtms.pages.figures import new_figure, page_style
from rtms.pages.tables import p_text, to_tsv
from rtms.study.covmap.mapping import COLUMNS

logger = logging.getLogger(__name__)

TABLE, PICTURE = "covmap.tsv", "covmap.png"

_MOST_NAMES = 64


def check_free(folder: Path) -> None:
    """Refuse, before the work is done, to write over anything but an earlier map."""
    if folder.is_file():
        raise RtmsError(f'"{folder}" is a file. Give --out a folder.')
    table = folder / TABLE
    if table.is_file() and table.read_bytes().startswith("\t".join(COLUMNS).encode()):
        logger.info('The earlier "%s" and its picture will be replaced.', table)
    elif taken := [path for path in (table, folder / PICTURE) if path.exists()]:
        raise RtmsError(f'"{taken[0]}" exists and is not from rtms covmap. Give another --out.')
    folder.mkdir(parents=True, exist_ok=True)


@page_style()
def write_maps(maps: pd.DataFrame, folder: Path) -> None:
    write_whole(folder / TABLE, to_tsv(maps))
    _draw(maps).savefig(folder / PICTURE, dpi=130)


def _draw(maps: pd.DataFrame) -> Figure:
    """Draw a panel a band, with a row a class and a column a channel."""
    classes, bands = maps["class"].nunique(), maps.groupby("band", sort=False)
    figure = new_figure(1 + len(bands) * (0.4 + 0.22 * classes), 11)
    panels = figure.subplots(len(bands), sharex=True, squeeze=False)[:, 0]
    limit = maps["beta"].abs().max()
    for axes, (band, rows) in zip(panels, bands, strict=True):
        beta = rows["beta"].to_numpy().reshape(classes, -1)
        image = axes.imshow(beta, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        image.set_interpolation("nearest")
        whole = rows.iloc[:: beta.shape[1]]
        axes.set_yticks(range(classes), map(printable, whole["class"]))
        tests = [f"r {r:.2f}   p {p_text(p)}" for r, p in whole[["r", "p"]].to_numpy()]
        right = axes.secondary_yaxis("right")
        right.set_yticks(range(classes), tests)
        for label, p in zip(right.get_yticklabels(), whole["p"], strict=True):
            label.set_fontweight("bold" if p < 0.05 else "normal")
        axes.set_title(str(band).replace("_", " "))
    named = np.arange(0, beta.shape[1], math.ceil(beta.shape[1] / _MOST_NAMES))
    names = [printable(name)[:24] for name in maps["channel"].iloc[named]]
    panels[-1].set_xticks(named, names, rotation=90)
    figure.colorbar(image, ax=panels, label="beta, ln of amplitude", shrink=0.5, pad=0.02)
    return figure
