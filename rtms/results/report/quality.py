"""Data quality: what was left unlabelled and why, and what happened during the run."""

import numpy as np
import pandas as pd

from rtms.core.arrays import Ints
from rtms.core.limits import RATE
from rtms.core.update import Reason
from rtms.pipeline.receive.losses import count_losses, describe_losses
from rtms.results import heartbeat
from rtms.results.page import Folded, Heading, Part, Picture, Section, embed, new_figure
from rtms.results.report.axes import label_time, legend_beside
from rtms.results.report.context import ReportContext, in_words
from rtms.results.report.mains import mains_parts
from rtms.results.tables import Table

_BINS = 240
_ROUTINE = ("marker", "volume", "block", "trigger")
_COLOURS = (
    "#66727F", "#C5CDD5", "#C2571A", "#2B6A99", "#E0A030",
    "#882255", "#44AA99", "#A9C9E0", "#1F2933", "#CC79A7", "#6A5ACD",
)  # fmt: skip


def section(context: ReportContext) -> Section:
    run = context.run
    reasons = np.where(run.samples["label"] < 0, run.samples["reason"], 0)
    labelled = np.count_nonzero(run.samples["label"] >= 0) / RATE
    parts: list[Part] = [
        f"Of {in_words(context.seconds)} of EEG, {in_words(labelled)} are labelled."
    ]
    if not context.has_maps:  # so that what else was wrong with the EEG can be seen
        reasons = reasons & int(~Reason.CHANNELS)
        parts = ["This run has too few channels for microstates, so no sample is labelled."]
    parts += _losses(context)
    if reasons.any():
        parts += [_draw(context, reasons), _reasons(reasons)]
    parts += [Heading("Channels"), *run.info.describe_channels(), *_bad_channels(context)]
    parts += mains_parts(context)
    if pulse := heartbeat.describe(run.metrics):
        parts += [Heading("Pulse artefact"), *pulse]
    return Section("Data quality", parts + _log(run.events))


def _losses(context: ReportContext) -> list[Part]:
    samples, parts = context.run.samples, list[Part]()
    bridged, missing = count_losses(samples)
    if bridged:
        parts.append(describe_losses(len(samples), bridged, missing))
    if seconds := context.run.summary.get("unplaced_loss_s"):
        parts.append(f"About {seconds:.3g} s are missing at places that the stamps do not show.")
    return parts


def _present(reasons: Ints) -> list[Reason]:
    return list(Reason(int(np.bitwise_or.reduce(reasons))))


def _reasons(reasons: Ints) -> Table:
    rows = [
        {
            "reason": reason.describe(),
            "stretches": np.count_nonzero(np.diff(flagged, prepend=False) & flagged),
            "seconds": flagged.sum() / RATE,
            "percent": 100 * flagged.mean(),
        }
        for reason in _present(reasons)
        for flagged in [reasons & int(reason) != 0]
    ]
    return Table("unlabelled", pd.DataFrame(rows), "A sample may have several reasons.")


def _draw(context: ReportContext, reasons: Ints) -> Picture:
    edges = np.unique(np.linspace(0, len(reasons), _BINS + 1).astype(int))
    figure = new_figure(1.7)
    axes, below, drawn = figure.subplots(), np.zeros(len(edges) - 1), 0
    # Each sample is drawn once, and as settling only if nothing else is wrong with it.
    colours = dict(zip(Reason, _COLOURS, strict=False))
    for reason in sorted(_present(reasons), key=lambda each: each == Reason.SETTLING):
        flagged = reasons & int(reason) != 0
        if flagged.any():
            above = below + 100 * np.add.reduceat(flagged, edges[:-1], dtype=int) / np.diff(edges)
            bars = axes.stairs(above, edges / RATE, baseline=below, fill=True)
            bars.set(facecolor=colours.get(reason), label=reason.describe())
            reasons, below, drawn = np.where(flagged, 0, reasons), above, drawn + 1
    axes.set_ylim(0, 100)
    label_time(axes, context)
    axes.set_title("Unlabelled, %")
    legend_beside(axes, drawn)
    return embed(figure, "No segment, transition or word spans an unlabelled stretch.")


def _bad_channels(context: ReportContext) -> list[Part]:
    events, rows = context.run.events, []
    events = events[events["kind"] == "channel"]
    for name in context.run.info.channels:
        is_fault = events["trial_type"].str.startswith(prefix := f"bad channel {name}: ")
        own = events[is_fault | (events["trial_type"] == f"channel {name} recovered")]
        if is_fault.any():
            lasts = np.diff(own["onset"].clip(upper=context.seconds), append=context.seconds)
            faults = events["trial_type"][is_fault].str.removeprefix(prefix).unique()
            seconds = lasts[is_fault[own.index]].sum()
            rows.append({"channel": name, "seconds": seconds, "faults": ", ".join(faults)})
    if not rows:
        is_off = context.run.info.settings.get("no_reject")
        return ["Rejection was off." if is_off else "No channel was found to be bad."]
    caption = "While a channel was bad it was left out, and the maps were projected onto the rest."
    return [Table("bad_channels", pd.DataFrame(rows), caption)]


def _log(events: pd.DataFrame) -> list[Part]:
    log = events[~events["kind"].isin(_ROUTINE)][["onset", "duration", "kind", "trial_type"]]
    counts = events["kind"][events["kind"] != "marker"].value_counts()
    if counts.empty:
        return []
    words = ", ".join(f"{kind} ({count})" for kind, count in counts.items())
    parts: list[Part] = [Heading("Log"), f"Events of the run itself: {words}."]
    if log.empty:
        return parts
    table = Table("log", log, units={"onset": "s", "duration": "s"}, most_rows=200)
    return [*parts, table if len(log) <= 12 else Folded(f"All {len(log)} entries", [table])]
