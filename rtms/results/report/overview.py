"""The top of the page: what to know first, and the answer to what the run was for."""

import math
from collections.abc import Callable
from functools import partial

from rtms.core import metrics
from rtms.core.text import counted, in_words
from rtms.io.run_folder import SUMMARY
from rtms.maps.plots import SMOOTH_DPI, draw_maps
from rtms.results.page import Caveat, Folded, Part, Picture, Section, Tiles, embed, tile
from rtms.results.pulse import pulse_warnings
from rtms.results.report import closed_loop, night, waking
from rtms.results.report.context import NIGHT, REST, SCAN, TRAINING, ReportContext

_TILES = (
    ("Labelled", "valid", 100, 1, "% of the run"),
    ("Entropy rate", "entropy_rate", 1, 2, "bits/sample"),
    ("Mean duration", "duration", 1, 1, "ms"),
    ("GFP peaks", "pps", 1, 1, "per second"),
    ("Explained variance", "gev", 100, 0, "%"),
    ("Wakefulness", "wakefulness", 1, 2, "mean, 0 to 1"),
)


def facts(context: ReportContext) -> list[str]:
    info = context.run.info
    clock, count = context.clock, len(info.channels)
    start = [f"started {clock:%Y-%m-%d %H:%M} {clock.tzname() or ''}".strip()] if clock else []
    return [
        in_words(context.seconds),
        f"{counted(count, 'channel')} at {info.source['rate']:g} Hz",
        f"preset {info.settings['preset']}",
        *start,
    ]


def section(context: ReportContext, unblind: bool = False) -> Section:
    openings: dict[str, Callable[[ReportContext], list[Part]]] = {
        NIGHT: night.summary,
        SCAN: waking.scan_summary,
        TRAINING: partial(closed_loop.training_summary, unblind=unblind),
        REST: microstate_parts,
    }
    return Section(
        "Overview", [*map(Caveat, _caveats(context)), *openings[context.purpose](context)]
    )


def microstate_parts(context: ReportContext) -> list[Part]:
    """The whole run's figures and its maps, and the lapses unless the page has opened with them."""
    parts: list[Part] = [_tiles(context), _maps(context)] if context.has_maps else []
    lapses = [] if context.purpose == SCAN else waking.lapse_parts(context)
    return [*parts, *lapses, _every_metric(context)]


def _tiles(context: ReportContext) -> Tiles:
    tiles = []
    for label, name, factor, decimals, unit in _TILES:
        value = factor * context.run.summary.get(name, math.nan)
        tiles.append(tile(label, value, decimals, unit))
    return Tiles(tiles)


def _every_metric(context: ReportContext) -> Folded:
    info, summary = context.run.info, context.run.summary
    public = metrics.expand(
        metrics.MICROSTATE + metrics.SPECTRAL + metrics.AUTOINFORMATION, info.classes
    )
    public += [metrics.WAKEFULNESS] if metrics.WAKEFULNESS.name in summary else []
    public += map(metrics.extra_metric, context.extra_names)
    rows = (
        {"metric": name, "value": summary.get(name, math.nan), "unit": unit, "meaning": meaning}
        for name, unit, meaning, *_ in public
    )
    table = context.table("summary", rows, "Each metric over the whole run.")
    return Folded("Every metric, and what it means", [table])


def _maps(context: ReportContext) -> Picture:
    info = context.run.info
    caption = (
        f"The maps ({info.settings['templates']}) as they were used on these channels, "
        "from above with the nose up. Polarity is ignored."
    )
    return embed(draw_maps(info.maps, info.positions, info.classes), caption, SMOOTH_DPI)


def _caveats(context: ReportContext) -> list[str]:
    run = context.run
    caveats = {
        "This EEG is simulated.": run.info.source["kind"] == "simulated",
        "This run was not closed: it crashed, or is still going. The report covers what had been "
        "stored.": run.folder and not (run.folder / SUMMARY).exists(),
        "The analysis was cut short, so this is only the first part of the recording.": (
            "cut_short" in set(run.events["code"])
        ),
        "Too little of this run is labelled for any microstate statistics. Data quality, below, "
        "says why.": not context.is_labelled and context.has_maps,
        "Less than half of this run is labelled, and the figures describe only that part.": (
            context.is_labelled and run.summary["valid"] < 0.5
        ),
    }
    doubts = context.scoring.warnings if context.scoring else []
    doubts = [*doubts, *pulse_warnings(run.metrics)]
    return [words for words, applies in caveats.items() if applies] + doubts + run.info.notes
