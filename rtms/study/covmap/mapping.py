"""A run's explained-variance timelines against another recording's band envelopes."""

import logging
import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from rtms.base.arrays import Floats, Ints, Records
from rtms.base.errors import RtmsError, suggestion
from rtms.base.limits import RATE
from rtms.base.text import some_of
from rtms.files.recording import Recording
from rtms.runs.run import Run
from rtms.study.covmap import signals
from rtms.study.covmap.blocks import Block, read_blocks
from rtms.study.covmap.clock import Clock
from rtms.study.covmap.covariance import Covariance

logger = logging.getLogger(__name__)

COLUMNS = ("class", "band", "channel", "beta", "p", "r")

_BLOCK_S, _FEWEST_BLOCKS = 30.0, 4
_LEAST_S = 10.0
_LEAST_LIVE = 0.8  # of the best channel's time; a worse one would cost all the others too much


def covariance_maps(
    run: Run,
    recording: Recording,
    clock: Clock,
    picks: Sequence[int],
    peak_z: float,
    seed: int = 0,
) -> pd.DataFrame:
    """Return a row for each class, band and channel. An infinite ``peak_z`` keeps discharges."""
    bands, edges = _bands(recording), _edges(run, recording, clock)
    usual = signals.survey(read_blocks(recording, picks, clock, edges), len(picks))
    kept = _live_channels(recording, picks, usual)
    picks, usual = [picks[i] for i in kept], signals.Survey(*(each[kept] for each in usual))
    names, rng = [recording.channels[pick].name for pick in picks], np.random.default_rng(seed)
    sums = {band: Covariance(len(run.info.classes), len(picks), rng) for band in bands}
    _accumulate(run, read_blocks(recording, picks, clock, edges), sums, usual, peak_z, names)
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


def timelines(samples: Records, classes: int) -> Floats:
    """Return the variance in µV² that each class's map explains; zero where another is fitted."""
    explained = np.square(samples["gfp"] * samples["corr"], dtype=float)
    return np.where(samples["label"] == np.arange(classes)[:, None], explained, 0.0)


def _bands(recording: Recording) -> list[str]:
    bands = [name for name, (_, high) in signals.BANDS.items() if high < recording.rate / 2]
    if not bands:
        raise RtmsError(
            f"At {recording.rate:g} Hz the file holds no band. Give a faster recording."
        )
    if above := [name for name in signals.BANDS if name not in bands]:
        logger.info("At %g Hz, these bands are left out: %s.", recording.rate, ", ".join(above))
    if recording.rate < signals.LEAST_DISCHARGE_RATE:
        logger.warning("At %g Hz, discharges cannot be found.", recording.rate)
    return bands


def _edges(run: Run, recording: Recording, clock: Clock) -> Ints:
    """Cut the run into equal blocks, several to the time that the recording can share with it."""
    start, stop = clock.in_run(np.array([0, recording.length / recording.rate]))
    start = max(start, 0)
    shared = max(min(stop, len(run.samples) / RATE) - start, _LEAST_S)
    count = math.ceil((len(run.samples) / RATE - start) / min(_BLOCK_S, shared / _FEWEST_BLOCKS))
    return np.linspace(start * RATE, len(run.samples), max(count, 0) + 1).astype(int)


def _live_channels(recording: Recording, picks: Sequence[int], usual: signals.Survey) -> Ints:
    if not usual.live.any():
        raise RtmsError(
            f'"{recording.name}" has no signal during the run. Check --offset and the channels.'
        )
    is_live = usual.live >= _LEAST_LIVE * usual.live.max()
    if dead := [recording.channels[pick].name for pick in np.array(picks)[~is_live]]:
        logger.warning(
            "These channels are often flat or missing, and left out: %s.", ", ".join(dead)
        )
    return np.flatnonzero(is_live)


def _accumulate(
    run: Run,
    blocks: Iterable[Block],
    sums: dict[str, Covariance],
    usual: signals.Survey,
    peak_z: float,
    names: Sequence[str],
) -> None:
    used, lost, counts = 0, 0, np.zeros(len(names))
    for block in blocks:
        samples = run.samples[block.rows]
        usable = (samples["label"] >= 0) & ~block.spoilt_rows(block.dead.max(axis=0))
        near, found = signals.discharges(block, usual, peak_z)
        clean = usable & ~block.spoilt_rows(near)
        lost, counts = lost + int(usable.sum() - clean.sum()), counts + found
        if clean.sum() >= RATE:
            used += int(clean.sum())
            weights = timelines(samples[clean], len(run.info.classes))
            for band, each in sums.items():
                each.add(weights, signals.envelopes(block, signals.BANDS[band])[:, clean])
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
