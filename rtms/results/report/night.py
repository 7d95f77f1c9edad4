"""How the night went: its summary, its statistics, and the estimate set against the scoring."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rtms.core.arrays import Floats, Ints
from rtms.core.metrics import REM_CAVEAT
from rtms.core.text import in_words, printable
from rtms.io.scoring import Hypnogram
from rtms.io.scoring.hypnogram import EPOCH_S, write_annotations, write_epochs
from rtms.io.scoring.stages import STAGES
from rtms.offline.sleep_eeg import HERTZ, central_derivation
from rtms.results.page import (
    ACCENT,
    FAINT,
    Attachments,
    Caveat,
    Folded,
    Heading,
    Part,
    Picture,
    Section,
    Tiles,
    embed,
    new_figure,
    tile,
)
from rtms.results.report.context import ESTIMATED, SCORED, ReportContext
from rtms.results.report.trends import clock_time, draw_hypnogram, label_time
from rtms.results.sleep import STATISTICS, cohens_kappa, confusion, sleep_statistics, time_in_bed
from rtms.results.tables import Table

_MOST_UNSCORED = 0.05
_SLOW_HZ = (0.5, 4.5)


def summary(context: ReportContext) -> list[Part]:
    """The top of the page: the headline figures, the hypnogram and the spectrogram."""
    origin = next(iter(context.hypnograms))
    values = _statistics(context, origin)
    shares = [
        f"{stage} {values[stage]:.0f} min ({share:.0f} %)"
        for stage in STAGES[1:]
        if not math.isnan(share := values[f"%{stage}"])
    ]
    words = [
        "These figures come from the scoring."
        if origin == SCORED
        else "These figures come from the automatic estimate of rtms, not from a scoring.",
        f"The time asleep was spent in {', '.join(shares)}." if shares else "There was no sleep.",
    ]
    if (counts := _confusion(context)).any():
        words.append(f"The estimate agrees with the scoring {_agreement(context, counts)}.")
    parts: list[Part] = [Tiles(list(_tiles(values))), " ".join(words), _draw(context, origin)]
    if values["unscored"] > _MOST_UNSCORED * values["TIB"]:
        unscored = in_words(60 * values["unscored"])
        parts.append(Caveat(f"{unscored} in bed have no stage, so sleep may be underestimated."))
    return parts


def section(context: ReportContext) -> Section:
    parts: list[Part] = []
    if context.hypnograms:
        parts += [_statistics_table(context), *_agreement_parts(context)]
        parts += _slow_waves_table(context) if context.spectra is not None else []
        names = [f"hypnogram-{origin}" for origin in context.hypnograms]
        parts.append(
            f"Beside the tables, {' and '.join(f'{name}.txt' for name in names)} "
            f"{'have' if names[1:] else 'has'} one line per 30 s epoch. The same name with .edf "
            "has the stages and the markers as EDF+ annotations, for a scoring program."
        )
    if context.scoring and context.scoring.hypnogram:
        parts += [Heading("How the scoring was read"), " ".join(context.scoring.notes)]
    return Section("Sleep statistics", parts, is_folded=True)


def hypnogram_files(context: ReportContext) -> Attachments:
    """The hypnograms, in the forms that scoring programs read."""
    files: dict[str, Callable[[Path], None]] = {}
    for origin, stages in context.hypnograms.items():
        name = f"hypnogram-{origin}"
        files[f"{name}.txt"] = partial(write_epochs, stages, context.seconds)
        files[f"{name}.edf"] = partial(write_annotations, stages, context.markers, context.clock)
    return files


def _whole_night(context: ReportContext, origin: str) -> Hypnogram:
    """Return the hypnogram of the night, which a scoring may extend beyond the run."""
    if origin == ESTIMATED or not (context.scoring and context.scoring.hypnogram):
        return context.hypnograms[origin]
    whole = context.scoring.whole
    staged = whole.stages >= 0
    return whole.within(
        min(whole.starts[staged][0], 0), max(whole.stops[staged][-1], context.seconds)
    )


def _statistics(context: ReportContext, origin: str) -> dict[str, float]:
    return sleep_statistics(
        _whole_night(context, origin), context.lights, context.knows_rem(origin)
    )


def _tiles(values: dict[str, float]) -> Iterator[tuple[str, str, str]]:
    for label, name in (("Time in bed", "TIB"), ("Total sleep time", "TST")):
        hours, minutes = divmod(round(values[name]), 60)
        if hours:
            yield label, f"{hours}:{minutes:02}", "h:min"
        else:
            yield tile(label, values[name], 1, "min")
    yield tile("Sleep efficiency", values["SE"], 1, "% of the time in bed")
    yield tile("Sleep latency", values["SOL"], 1, "min")
    yield tile("REM latency", values["REM_latency"], 1, "min from sleep onset")
    yield tile("WASO", values["WASO"], 1, "min awake between sleeps")


def _draw(context: ReportContext, origin: str) -> Picture:
    hypnograms, spectra = context.hypnograms, context.spectra
    heights = [1.0] * len(hypnograms) + ([] if spectra is None else [1.3, 0.8])
    figure = new_figure(0.7 + 1.05 * sum(heights))
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    start, stop = time_in_bed(_whole_night(context, origin), context.lights)
    if spectra is not None:
        _draw_spectra(context, spectra, *panels[-2:])
    for axes, name in zip(panels, hypnograms, strict=False):
        draw_hypnogram(context, name, axes)
        for span in ((0, max(start, 0)), (min(stop, context.seconds), context.seconds)):
            axes.axvspan(*span, color=FAINT, linewidth=0, zorder=0)
    label_time(panels[-1], context)
    caption = _describe_time_in_bed(context, origin)
    if start > 0 or stop < context.seconds:
        caption += " The rest is grey."
    return embed(figure, caption)


def _slow_wave_power(spectra: Floats) -> Floats:
    return spectra[:, slice(*HERTZ.searchsorted(_SLOW_HZ))].sum(axis=1) * HERTZ[1]


def _draw_spectra(context: ReportContext, spectra: Floats, above: Axes, below: Axes) -> None:
    edges, decibels = EPOCH_S * np.arange(len(spectra) + 1), 10 * np.log10(spectra[:, 2:].T + 1e-9)
    low, high = np.nanpercentile(decibels, (3, 99))
    name = printable(central_derivation(context.run).name)
    extent = 0, edges[-1], HERTZ[2], HERTZ[-1]
    above.imshow(decibels, "Spectral_r", aspect="auto", origin="lower", extent=extent).set_clim(
        low, high
    )
    above.set_title(f"Spectrogram of {name}, Hz; from {low:.0f} (blue) to {high:.0f} dB")
    is_awake = (context.scored or context.estimated).epochs(context.seconds)[: len(spectra)] == 0
    below.stairs(np.where(is_awake, 0, _slow_wave_power(spectra)), edges, fill=True, color=ACCENT)
    below.set_title("Slow-wave power in {:g}–{:g} Hz during sleep, µV²".format(*_SLOW_HZ))


def _slow_waves_table(context: ReportContext) -> list[Part]:
    assert context.spectra is not None
    power = _slow_wave_power(context.spectra)
    stages = (context.scored or context.estimated).epochs(context.seconds)[: len(power)]
    epochs = {"onset": EPOCH_S * np.arange(len(power)), "stage": np.array([*STAGES, None])[stages]}
    caption = (
        f"Each epoch's power in {central_derivation(context.run).name}. Its size depends on the "
        "reference, so compare only nights with the same one."
    )
    table = pd.DataFrame(epochs | {"power": power})
    units = {"onset": "s", "power": "µV²"}
    return [Folded("Slow-wave power", [Table("slow_wave_power", table, caption, units=units)])]


def _describe_time_in_bed(context: ReportContext, origin: str) -> str:
    def when(seconds: float) -> str:
        return clock_time(context.clock, seconds) if context.clock else f"{seconds / 60:.1f} min"

    start, stop = time_in_bed(_whole_night(context, origin), context.lights)
    edge = "scoring" if origin == SCORED else "run"
    first = f"the start of the {edge}" if context.lights.off is None else "lights off"
    last = f"the end of the {edge}" if context.lights.on is None else "lights on"
    words = f"The time in bed is from {first} ({when(start)}) to {last} ({when(stop)})."
    if context.lights == (None, None):
        words += " No marker says when the lights were off."
    return words


def _statistics_table(context: ReportContext) -> Table:
    columns = {origin: _statistics(context, origin) for origin in context.hypnograms}
    rows = [
        {"statistic": name, **{origin: values[name] for origin, values in columns.items()}}
        | {"unit": unit, "meaning": meaning}
        for name, (unit, meaning) in STATISTICS.items()
    ]
    caption = _describe_time_in_bed(context, next(iter(columns)))
    if ESTIMATED in columns and not context.knows_rem(ESTIMATED):
        caption += f" In the estimate, {REM_CAVEAT}."
    return Table("sleep_statistics", pd.DataFrame(rows), caption)


def _confusion(context: ReportContext) -> Ints:
    return confusion(
        *(each.epochs(context.seconds) for each in (context.scored, context.estimated))
    )


def _comparable(context: ReportContext, counts: Ints) -> Ints:
    return counts if context.knows_rem(ESTIMATED) else counts[:-1, :-1]


def _agreement(context: ReportContext, counts: Ints) -> str:
    counts = _comparable(context, counts)
    words = f"on {np.trace(counts)} of {counts.sum()} epochs"
    if not context.knows_rem(ESTIMATED):
        words += " other than REM"
    if not math.isnan(kappa := cohens_kappa(counts)):
        words += f" ({100 * (np.trace(counts) / counts.sum()):.0f} %, κ = {kappa:.2f})"
    return words


def _agreement_parts(context: ReportContext) -> list[Part]:
    if not (counts := _confusion(context)).any():
        return []
    compared, totals = _comparable(context, counts), counts.sum(axis=1)
    overall = {
        "epochs": compared.sum(),
        "without_estimate": np.count_nonzero(context.scored.epochs(context.seconds) >= 0)
        - totals.sum(),
        "accuracy": np.trace(compared) / compared.sum() if compared.any() else math.nan,
        "kappa": cohens_kappa(compared),
    }
    matrix = pd.DataFrame(counts, columns=STAGES).iloc[:, : len(compared)]
    matrix.insert(0, "scored", STAGES)
    matrix["recall"] = pd.Series(np.diag(compared)) / pd.Series(totals)
    caption = "Cohen's κ over the 30 s epochs that have both a scored and an estimated stage."
    if not context.knows_rem(ESTIMATED):
        caption += f" Scored REM is left out, because {REM_CAVEAT}."
    return [
        Heading("The estimate against the scoring"),
        Table("agreement", pd.DataFrame([overall]), caption),
        Table("confusion", matrix, "Epochs by scored stage (rows) and estimated stage (columns)."),
    ]
