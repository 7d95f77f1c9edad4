"""Data quality: what was left unlabelled and why, and what happened during the run."""

import numpy as np
import pandas as pd

from rtms.core.arrays import Ints, stretches
from rtms.core.limits import RATE
from rtms.core.text import in_words
from rtms.core.update import Reason
from rtms.offline.stored_runs import losses_of
from rtms.pipeline.receive.losses import describe_losses
from rtms.results.page import Folded, Heading, Part, Picture, Section, embed, new_figure
from rtms.results.pulse import describe_pulse
from rtms.results.report.context import ReportContext
from rtms.results.report.trends import label_time, legend_beside
from rtms.results.tables import Table

_BINS = 240
_ROUTINE = ("marker", "volume", "block", "trigger", "reward", "gate")
_COLOURS = (
    "#66727F", "#C5CDD5", "#C2571A", "#2B6A99", "#E0A030",
    "#882255", "#44AA99", "#A9C9E0", "#1F2933", "#CC79A7", "#6A5ACD", "#B3261E",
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
    if reasons.any():  # each stretch of equal reasons within a bin is dealt with as one
        bins = np.unique(np.linspace(0, len(reasons), _BINS + 1).astype(int))
        edges = np.union1d(bins, np.flatnonzero(reasons[1:] != reasons[:-1]) + 1)
        reasons = reasons[edges[:-1]]
        parts += [_draw(context, reasons, edges, bins), _reasons_table(reasons, edges)]
    parts += [Heading("Channels"), *run.info.describe_channels(), *_bad_channels(context)]
    parts += _mains(context)
    if pulse := describe_pulse(run.metrics):
        parts += [Heading("Pulse artefact"), *pulse]
    return Section("Data quality", parts + _log(run.events), is_folded=run.summary["valid"] > 0.5)


def _losses(context: ReportContext) -> list[Part]:
    samples, parts = context.run.samples, list[Part]()
    bridged, missing = losses_of(context.run)
    if bridged:
        parts.append(describe_losses(len(samples), bridged, missing))
    if seconds := context.run.summary.get("unplaced_loss_s"):
        parts.append(f"About {seconds:.3g} s are missing at places that the stamps do not show.")
    return parts


def _reasons_in(reasons: Ints) -> list[Reason]:
    return list(Reason(int(np.bitwise_or.reduce(reasons))))


def _reasons_table(reasons: Ints, edges: Ints) -> Table:
    rows = []
    for reason in _reasons_in(reasons):
        lengths = np.diff(edges[stretches(reasons & int(reason) != 0)])
        total = lengths.sum()
        rows.append((reason.describe(), len(lengths), total / RATE, 100 * (total / edges[-1])))
    table = pd.DataFrame(rows, columns=["reason", "stretches", "seconds", "percent"])
    return Table("unlabelled", table, "A sample may have several reasons.")


def _draw(context: ReportContext, reasons: Ints, edges: Ints, bins: Ints) -> Picture:
    figure = new_figure(1.7)
    axes, below, drawn = figure.subplots(), np.zeros(len(bins) - 1), 0
    # Each sample is drawn once, and as settling only if nothing else is wrong with it.
    colours = dict(zip(Reason, _COLOURS, strict=False))
    for reason in sorted(_reasons_in(reasons), key=lambda each: each == Reason.SETTLING):
        flagged = reasons & int(reason) != 0
        if flagged.any():
            counts, _ = np.histogram(edges[:-1], bins, weights=np.diff(edges) * flagged)
            above = below + 100 * counts / np.diff(bins)
            bars = axes.stairs(above, bins / RATE, baseline=below, fill=True)
            bars.set(facecolor=colours.get(reason), label=reason.describe())
            reasons, below, drawn = np.where(flagged, 0, reasons), above, drawn + 1
    axes.set_ylim(0, 100)
    label_time(axes, context)
    axes.set_title("Unlabelled, %")
    legend_beside(axes, drawn)
    return embed(figure, "No segment, transition or word spans an unlabelled stretch.")


def _mains(context: ReportContext) -> list[Part]:
    """Return a table with one row for each stretch of mains in a channel, if there was any."""
    events, rows, open_rows = context.run.events, [], dict[str, dict[str, object]]()
    for event in events[events["kind"] == "mains"].itertuples():
        if event.code != "recovered":
            row = {"channel": event.subject, "mains": int(event.code), "amplitude": event.value}
            open_rows[event.subject] = row | {"from": event.onset, "until": context.seconds}
            rows.append(open_rows[event.subject])
        elif event.subject in open_rows:
            open_rows.pop(event.subject)["until"] = event.onset
    caption = (
        "Mains that is far stronger in one channel than in the others points to a poor contact. "
        "The amplitude is from zero to peak, when it was first reported. Mains alone leaves no "
        "channel out."
    )
    units = {"mains": "Hz", "amplitude": "µV", "from": "s", "until": "s"}
    return [Table("mains", pd.DataFrame(rows), caption, units=units, most_rows=50)] if rows else []


def _bad_channels(context: ReportContext) -> list[Part]:
    events, rows = context.run.events, []
    for name in context.run.info.channels:
        own = events[(events["kind"] == "channel") & (events["subject"] == name)]
        if (is_fault := own["code"] != "recovered").any():
            lengths = np.diff(own["onset"].clip(upper=context.seconds), append=context.seconds)
            faults = ", ".join(own["code"][is_fault].unique())
            rows.append({"channel": name, "seconds": lengths[is_fault].sum(), "faults": faults})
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
