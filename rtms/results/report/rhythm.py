"""The EEG's spectrum and autocorrelation beside the autoinformation, after Wiemers et al."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.signal import correlate, find_peaks, welch

from rtms import sequence
from rtms.core.arrays import Floats, Ints, stretches
from rtms.core.limits import RATE
from rtms.core.text import in_words
from rtms.core.threads import in_parallel
from rtms.io.run import Run
from rtms.offline.spans import Spans, joined, row_bounds
from rtms.pipeline.measure.autoinformation import LAGS
from rtms.results.page import (
    ACCENT,
    FAINT,
    INK,
    MUTED,
    Folded,
    Part,
    Picture,
    Section,
    embed,
    new_figure,
)
from rtms.results.report.context import ReportContext, excerpt
from rtms.results.report.trajectory import filtered
from rtms.results.tables import Table

EXCERPT_S = 600.0
SURROGATES = 500

_SHORTEST_S = 10.0
_WINDOW = 1024  # 4096 ms
_BLOCK_VALUES = 2**21  # filtered at once, because that takes several copies in double precision
_LEAST_SWING = 0.02  # of the autocorrelation, for an extremum
_EXTREMA = ("first_extremum", "second_extremum")
_MS = 1000 / RATE
FREQUENCIES = np.fft.rfftfreq(_WINDOW, 1 / RATE)


class Rhythm(NamedTuple):
    """``spectrum``, ``autocorrelation`` (lags 1, 2, …) and its ``extrema`` need the EEG."""

    seconds: float
    information: sequence.Autoinformation
    spectrum: Floats
    autocorrelation: Floats
    extrema: Ints


def measure_rhythm(run: Run, spans: Spans, surrogates: int = SURROGATES) -> Rhythm:
    labels = joined(run.samples, spans)
    pieces = [] if run.eeg is None else list(_first_component(run, spans))
    autocorrelation = _autocorrelation(pieces)
    return Rhythm(
        np.count_nonzero(labels >= 0) / RATE,
        sequence.autoinformation(labels, surrogates=surrogates),
        _spectrum(pieces),
        autocorrelation,
        extrema_of(autocorrelation),
    )


def extrema_of(autocorrelation: Floats) -> Ints:
    """Return the lags of the first two clear extrema."""
    turns = [find_peaks(sign * autocorrelation, prominence=_LEAST_SWING)[0] for sign in (1, -1)]
    return np.sort(np.concatenate(turns))[:2] + 1


def section(context: ReportContext) -> Section:
    run, most = context.run, EXCERPT_S if len(context.parts) == 1 else EXCERPT_S / 2
    excerpts = (excerpt(run.samples, part, most) for part in context.parts.values())
    rhythms = dict(
        zip(context.parts, in_parallel(partial(measure_rhythm, run), excerpts), strict=True)
    )
    rhythms = {name: rhythm for name, rhythm in rhythms.items() if rhythm.seconds >= _SHORTEST_S}
    if not rhythms:
        too_short = [f"This needs {_SHORTEST_S:g} s of labelled EEG."]
        return Section("Rhythm", too_short if context.is_labelled else [], is_folded=True)
    words = (
        "If the microstates follow the EEG's dominant rhythm, their autoinformation peaks at each "
        "extremum of the EEG's autocorrelation: near 50 and 100 ms for alpha."
    )
    if context.seconds > most:
        words += f" Each row uses up to {in_words(most)}, in pieces spread evenly over its time."
    if run.eeg is None:
        words += " This run has no eeg.npy, so it has no spectrum, autocorrelation or peak test."
    parts: list[Part] = [words, _draw(rhythms, run), _peaks(rhythms)]
    parts.append(Folded("The curves as tables", _curves(rhythms, run)))
    return Section("Rhythm", parts, is_folded=True)


def _first_component(run: Run, spans: Spans) -> Iterator[Floats]:
    """Yield the first principal component, in µV, for each stretch that was not rejected."""
    pieces, width = [], len(run.info.channels)
    for first, last in row_bounds(spans).clip(0, len(run.samples)).tolist():
        eeg = np.empty((last - first, width), np.float32)
        for at in range(first, last, at_once := _BLOCK_VALUES // width):
            eeg[at - first :][:at_once] = filtered(run, slice(at, min(at + at_once, last)))
        is_missing = ~np.isfinite(eeg)
        eeg[is_missing] = 0
        pieces += [
            eeg[start:stop] for start, stop in stretches(np.asarray(~is_missing.all(axis=1)))
        ]
    if pieces:
        direction = np.linalg.eigh(sum(piece.T @ piece for piece in pieces))[1][:, -1]
        yield from ((piece @ direction).astype(float) for piece in pieces)


def _autocorrelation(pieces: list[Floats]) -> Floats:
    sums, pairs = np.zeros(LAGS + 1), np.zeros(LAGS + 1)
    for piece in pieces:
        products = correlate(piece, piece)[len(piece) - 1 :][: LAGS + 1]
        sums[: len(products)] += products
        pairs[: len(products)] += len(piece) - np.arange(len(products))
    with np.errstate(invalid="ignore"):
        return (sums / pairs)[1:] / (sums[0] / pairs[0])


def _spectrum(pieces: list[Floats]) -> Floats:
    """Welch's estimate; where artefacts leave no stretch for a whole window, with a shorter one."""
    for window in (_WINDOW, _WINDOW // 2, _WINDOW // 4):
        if long := [piece for piece in pieces if len(piece) >= window]:
            spectra = [welch(piece, RATE, nperseg=window, nfft=_WINDOW)[1] for piece in long]
            return np.average(spectra, axis=0, weights=[len(piece) for piece in long])
    return np.full(len(FREQUENCIES), np.nan)


def _peaks(rhythms: dict[str, Rhythm]) -> Table:
    rows = [
        {
            "part": name,
            "seconds": each.seconds,
            "aif_peak": each.information.first_peak * _MS,
            **dict(zip(_EXTREMA, [*each.extrema * _MS, np.nan, np.nan], strict=False)),
            "p": sequence.peak_test(each.information, each.extrema),
        }
        for name, each in rhythms.items()
    ]
    caption = (
        "The peak test asks whether more of the autoinformation lies within 8 ms of the "
        f"autocorrelation's first two extrema than in {SURROGATES} Markov surrogates. "
        f"Its p cannot be below {1 / (SURROGATES + 1):.3f}, and long memory without a rhythm also "
        "makes it small."
    )
    return Table(
        "rhythm", pd.DataFrame(rows), caption, units=dict.fromkeys(["aif_peak", *_EXTREMA], "ms")
    )


def _curves(rhythms: dict[str, Rhythm], run: Run) -> list[Part]:
    by_lag = pd.concat(
        pd.DataFrame(
            {
                "part": name,
                "lag_ms": each.information.lags * _MS,
                "autoinformation": each.information.curve,
                "markov_low": each.information.band[0],
                "markov_high": each.information.band[1],
                "autocorrelation": each.autocorrelation,
            }
        )
        for name, each in rhythms.items()
    )
    spectra = pd.DataFrame({"frequency": FREQUENCIES} | {n: r.spectrum for n, r in rhythms.items()})
    tables: list[Part] = [
        Table("autoinformation", by_lag, "The autoinformation is in bits.", most_rows=15),
        Table("spectrum", spectra, "In µV²/Hz, by frequency in Hz.", most_rows=15),
    ]
    return tables[: 1 if run.eeg is None else 2]


def _draw(rhythms: dict[str, Rhythm], run: Run) -> Picture:
    figure = new_figure(0.5 + (2.3 if len(rhythms) == 1 else 1.75) * len(rhythms))
    ratios = [1] if run.eeg is None else [1, 1.3, 1.7]
    grid = figure.subplots(
        len(rhythms), len(ratios), sharex="col", squeeze=False, width_ratios=ratios
    )
    for row, (name, rhythm) in zip(grid, rhythms.items(), strict=True):
        _draw_information(row[-1], rhythm)
        if run.eeg is not None:
            _draw_eeg(row[0], row[1], rhythm, run.info.settings["band"])
        if len(rhythms) > 1:
            row[0].set_ylabel(name, color=INK, fontweight="bold")
    titles = ("Spectrum, µV²/Hz", "Autocorrelation", "Autoinformation, bits")
    for column, title, label in zip(
        grid.T[::-1], titles[::-1], ("lag, ms", "lag, ms", "frequency, Hz"), strict=False
    ):
        column[0].set_title(title)
        column[-1].set_xlabel(label)
    caption = (
        f"Grey: where 95 % of {SURROGATES} Markov surrogates lie. A dot marks the first clear peak."
    )
    if run.eeg is not None:
        caption += (
            " The spectrum and the autocorrelation are those of the first principal component; "
            "dotted lines mark the first two extrema."
        )
    return embed(figure, caption)


def _draw_information(axes: Axes, rhythm: Rhythm) -> None:
    found = rhythm.information
    curve = np.where(found.curve > 0, found.curve, np.nan)
    axes.set(xlim=(0, LAGS * _MS), ylim=(np.fmin.reduce([*curve, 1e-2]) / 5, 2))
    axes.fill_between(found.lags * _MS, *found.band, color=FAINT, linewidth=0)
    axes.plot(found.lags * _MS, curve, color=ACCENT)
    if np.isfinite(found.first_peak):
        axes.plot(found.first_peak * _MS, curve[int(found.first_peak) - 1], "o", color=ACCENT, ms=4)
    _mark_extrema(axes, rhythm.extrema)
    set_log_scale(axes)


def _draw_eeg(left: Axes, right: Axes, rhythm: Rhythm, band: tuple[float, float]) -> None:
    shown = slice(*np.searchsorted(FREQUENCIES, band))
    if np.any(rhythm.spectrum[shown] > 0):
        left.plot(FREQUENCIES[shown], rhythm.spectrum[shown], color=INK)
        set_log_scale(left)
    left.set_xlim(0, band[1])
    right.axhline(0, color=FAINT)
    right.plot(rhythm.information.lags * _MS, rhythm.autocorrelation, color=INK)
    right.set(xlim=(0, LAGS * _MS), ylim=(-1, 1), yticks=[-1, 0, 1])
    _mark_extrema(right, rhythm.extrema)


def _mark_extrema(axes: Axes, lags: Ints) -> None:
    for lag in lags:
        axes.axvline(lag * _MS, color=MUTED, linewidth=0.7, linestyle=":")


def set_log_scale(axes: Axes) -> None:
    """Make y logarithmic. Its usual labels are TeX, which the page's style does not read."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
