"""Covariance maps of microstates in another recording's channels, after Mikutta et al. (2023).

Each class's explained variance is mapped onto that recording's band envelopes.
"""

import logging
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.fft import irfft, next_fast_len, rfft

from rtms.core.arrays import Floats, Ints, Records
from rtms.core.errors import RtmsError, suggestion
from rtms.core.files import drafted_together, write_whole
from rtms.core.limits import RATE
from rtms.core.progress import progress
from rtms.core.text import printable, some_of
from rtms.io.recording import Recording
from rtms.io.run import Run
from rtms.results.envelopes import (
    BANDS,
    LEAST_DISCHARGE_RATE,
    AlignedBlock,
    ChannelStatistics,
    TimeAlignment,
    channel_statistics,
    discharges,
    envelopes,
    read_blocks,
)
from rtms.results.page import new_figure, page_style
from rtms.results.tables import p_text, to_tsv

_PERMUTATIONS = 999

logger = logging.getLogger(__name__)

COLUMNS = ("class", "band", "channel", "beta", "p", "r")

_BLOCK_S, _FEWEST_BLOCKS = 30.0, 4
_LEAST_S = 10.0
_LEAST_LIVE = 0.8  # of the best channel's time; a worse one would cost all the others too much

TABLE, PICTURE = "covmap.tsv", "covmap.png"

_MOST_NAMES = 64


class Covariance:
    """The covariance of timelines (classes × samples) with envelopes (channels × samples).

    The null rotates each block's timelines against its envelopes by a random step, which keeps
    the autocorrelation of both and the correlation between channels.
    """

    def __init__(self, classes: int, channels: int, rng: np.random.Generator) -> None:
        self._rng, self._classes, self._count = rng, classes, 0
        self._sums = np.zeros(classes + channels)
        self._products = np.zeros((classes + channels,) * 2)
        self._rotated = np.zeros((classes, channels, 1 + _PERMUTATIONS))

    def add(self, timelines: Floats, envelopes: Floats) -> None:
        both, length = np.vstack([timelines, envelopes]), timelines.shape[1]
        self._count += length
        self._sums += both.sum(axis=1)
        self._products += both @ both.T
        steps = np.append(0, self._rng.integers(length, size=_PERMUTATIONS))
        # A shared trend would pass for coupling. Taken out of both sides, it narrows the null.
        ramp = np.arange(length) - (length - 1) / 2
        slopes = np.average(envelopes * ramp, 1, keepdims=True) / ramp.var()
        level = envelopes - envelopes.mean(axis=1, keepdims=True) - slopes * ramp
        # Most lengths make a slow FFT. With padding, a rotation is the sum of two shifts.
        size = length if next_fast_len(length) == length else next_fast_len(2 * length, real=True)
        spectra = rfft(level, size)
        for rotated, timeline in zip(self._rotated, rfft(timelines, size), strict=True):
            shifted = irfft(timeline.conj() * spectra, size)
            rotated += shifted[:, steps] + (shifted[:, steps - length] if size > length else 0)

    def maps(self) -> tuple[Floats, Floats, Floats]:
        """Return beta, classes × channels, then each class's p and r; NaN if it never occurs."""
        classes, means = self._classes, self._sums / self._count
        covariance = self._products / self._count - np.outer(means, means)
        cross, among = covariance[:classes, classes:], covariance[classes:, classes:]
        with np.errstate(invalid="ignore", divide="ignore"):
            beta = cross / means[:classes, None]
            projected = np.sum(beta @ among * beta, axis=1)
            r = np.sum(beta * cross, axis=1) / np.sqrt(projected * covariance.diagonal()[:classes])
        strength = np.square(self._rotated).sum(axis=1)
        p = np.mean(strength >= strength[:, :1], axis=1)
        return beta, np.where(np.isnan(r), np.nan, p), r


@progress("Mapping")
def covariance_maps(
    run: Run,
    recording: Recording,
    clock: TimeAlignment,
    picks: Sequence[int],
    peak_z: float,
    seed: int = 0,
) -> pd.DataFrame:
    """Return a row for each class, band and channel. An infinite ``peak_z`` keeps discharges."""
    bands, edges = _bands(recording), _edges(run, recording, clock)
    typical = channel_statistics(read_blocks(recording, picks, clock, edges), len(picks))
    kept = _live_channels(recording, picks, typical)
    picks, typical = [picks[i] for i in kept], ChannelStatistics(*(each[kept] for each in typical))
    names, rng = [recording.channels[pick].name for pick in picks], np.random.default_rng(seed)
    sums = {band: Covariance(len(run.info.classes), len(picks), rng) for band in bands}
    _accumulate(run, read_blocks(recording, picks, clock, edges), sums, typical, peak_z, names)
    maps = {band: each.maps() for band, each in sums.items()}
    rows = [
        (name, band, channel, value, p[index], r[index])
        for index, name in enumerate(run.info.classes)
        for band, (beta, p, r) in maps.items()
        for channel, value in zip(names, beta[index], strict=True)
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def pick_channels(recording: Recording, only: Sequence[str], without: Sequence[str]) -> list[int]:
    """Return the channels named, or else all but triggers. They need no positions."""
    names = [channel.name for channel in recording.channels]
    for name in (*only, *without):
        if name not in names:
            hint = suggestion(name, names) or f" It has {some_of(names)}."
            raise RtmsError(f'"{recording.name}" has no channel "{name}".{hint}')
    return [
        index
        for index, (name, kind, *_) in enumerate(recording.channels)
        if (name in only if only else kind.lower() != "stim") and name not in without
    ]


def _timelines(samples: Records, classes: int) -> Floats:
    """Return the variance in µV² that each class's map explains; zero where another is fitted."""
    explained = np.square(samples["gfp"] * samples["corr"], dtype=float)
    return np.where(samples["label"] == np.arange(classes)[:, None], explained, 0.0)


def _bands(recording: Recording) -> list[str]:
    bands = [name for name, (_, high) in BANDS.items() if high < recording.rate / 2]
    if not bands:
        raise RtmsError(
            f"At {recording.rate:g} Hz the file holds no band. Give a faster recording."
        )
    if above := [name for name in BANDS if name not in bands]:
        logger.info("At %g Hz, these bands are left out: %s.", recording.rate, ", ".join(above))
    if recording.rate < LEAST_DISCHARGE_RATE:
        logger.warning("At %g Hz, discharges cannot be found.", recording.rate)
    return bands


def _edges(run: Run, recording: Recording, clock: TimeAlignment) -> Ints:
    """Cut the run into equal blocks, so that several lie where the recording overlaps it."""
    start, stop = clock.in_run(np.array([0, recording.length / recording.rate]))
    start = max(start, 0)
    shared = max(min(stop, len(run.samples) / RATE) - start, _LEAST_S)
    count = math.ceil((len(run.samples) / RATE - start) / min(_BLOCK_S, shared / _FEWEST_BLOCKS))
    return np.linspace(start * RATE, len(run.samples), max(count, 0) + 1).astype(int)


def _live_channels(recording: Recording, picks: Sequence[int], typical: ChannelStatistics) -> Ints:
    if not typical.live.any():
        raise RtmsError(
            f'"{recording.name}" has no signal during the run. Check --offset and the channels.'
        )
    is_live = typical.live >= _LEAST_LIVE * typical.live.max()
    if dead := [recording.channels[pick].name for pick in np.array(picks)[~is_live]]:
        logger.warning(
            "These channels are often flat or missing, and left out: %s.", ", ".join(dead)
        )
    return np.flatnonzero(is_live)


def _accumulate(
    run: Run,
    blocks: Iterable[AlignedBlock],
    sums: dict[str, Covariance],
    typical: ChannelStatistics,
    peak_z: float,
    names: Sequence[str],
) -> None:
    used, lost, counts = 0, 0, np.zeros(len(names))
    for block in blocks:
        samples = run.samples[block.rows]
        usable = (samples["label"] >= 0) & ~block.spoilt_rows(block.dead.max(axis=0))
        near, found = discharges(block, typical, peak_z)
        clean = usable & ~block.spoilt_rows(near)
        lost, counts = lost + int(usable.sum() - clean.sum()), counts + found
        if clean.sum() >= RATE:
            used += int(clean.sum())
            weights = _timelines(samples[clean], len(run.info.classes))
            for band, each in sums.items():
                each.add(weights, envelopes(block, BANDS[band])[:, clean])
    if lost:
        worst = f"{counts.sum():.0f} discharges, most often in {names[int(counts.argmax())]}"
        logger.info("Leaving out %.0f s around %s.", lost / RATE, worst)
    if used < _LEAST_S * RATE:
        remedy = "Exclude that channel, or give --keep-discharges" if lost else "Check --offset"
        raise RtmsError(
            f"The recordings share {used / RATE:.1f} s that are labelled and clean, and at least "
            f"{_LEAST_S:g} s are needed. {remedy}."
        )
    logger.info("Mapped %.0f s of %d channels.", used / RATE, len(names))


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
    with drafted_together(folder) as drafts:
        write_whole(drafts / TABLE, to_tsv(maps))
        _draw(maps).savefig(drafts / PICTURE, dpi=130)


def _draw(maps: pd.DataFrame) -> Figure:
    """Draw one panel per band, with one row per class and one column per channel."""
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
