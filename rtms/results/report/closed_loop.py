"""What a run sent back: neurofeedback block by block, and how often its triggers hit.

Nothing here reveals whether feedback was real or sham, unless the report is unblinded.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from rtms.core import metrics
from rtms.core.expressions import trained_values
from rtms.core.info import is_blinded
from rtms.core.limits import RATE
from rtms.core.text import printable
from rtms.io.run import Run
from rtms.offline.stored_runs import measure_groups
from rtms.pipeline.respond.triggers import labels_of
from rtms.results.page import (
    ACCENT,
    FAINT,
    MUTED,
    WARM,
    Caveat,
    Part,
    Picture,
    Section,
    Tiles,
    embed,
    new_figure,
    tile,
)
from rtms.results.report.context import HEADLINE, TRAINING, ReportContext
from rtms.results.tables import Table

_COLOURS = {"rest": "#B8C0C8", "train": ACCENT, "transfer": WARM}
_FEEDBACK_CAPTION = (
    "The mean feedback, which is shown only in training, and the share of the unpaused time that "
    "was rewarded."
)
_OWN_LABELS = "Each block is measured on its own samples."
_OF_FEEDBACK = metrics.names_of(metrics.FEEDBACK + metrics.BLINDED + metrics.REWARD_DETAILS)
_BLINDED_CAPTION = "The run is blinded, so feedback and reward are left out until --unblind."

_TRIGGER_UNITS = {"hit_rate": "fraction", "chance": "fraction", "late": "fraction"}


def training_summary(context: ReportContext, unblind: bool) -> list[Part]:
    """The top of a session's page: did the trained value differ between training and rest?"""
    is_hidden = is_blinded(context.run.info) and not unblind
    followed = [] if is_hidden else ["feedback", "reward", *(["feedback_real"] if unblind else [])]
    parts: list[Part] = []
    if unblind:
        parts.append(Caveat(f"This report is unblinded. {_describe_arm(context.run.metrics)}"))
    if (blocks := _blocks(context, followed)).empty:
        return [*parts, "No block has begun."]
    caption = _BLINDED_CAPTION if is_hidden else _FEEDBACK_CAPTION
    targets = blocks[["trained", "direction"]].drop_duplicates().to_numpy().tolist()
    values = list(dict.fromkeys(text for text, _ in targets))
    shown = ["block", "name", "kind", "direction", "seconds", "valid", *values, *followed]
    table = context.table("blocks", blocks.to_dict("records"), f"{_OWN_LABELS} {caption}", shown)
    parts.append(Tiles(list(_tiles(blocks, targets))))
    if len(blocks) > 1:
        parts.append(_draw_blocks(blocks, [*values[:2], *followed]))
    return [*parts, table]


def blocks_section(context: ReportContext) -> Section:
    """The blocks of a run without feedback."""
    if context.purpose == TRAINING or not (context.run.events["kind"] == "block").any():
        return Section("Blocks", [])
    shown = ["block", "name", "kind", "seconds", "valid", *HEADLINE]
    rows = _blocks(context, []).to_dict("records")
    return Section("Blocks", [context.table("blocks", rows, _OWN_LABELS, shown)] if rows else [])


def _blocks(context: ReportContext, followed: list[str]) -> pd.DataFrame:
    run, groups = context.run, context.split(["block"])
    if not groups:
        return pd.DataFrame()
    names = [name for name in metrics.of_spans(run.info) if name not in _OF_FEEDBACK]
    blocks = measure_groups(run, groups, [*names, *followed])
    blocks.insert(2, "onset", [spans[0, 0] for _, spans in groups])
    if run.info.setting("feedback"):
        targets = run.info.targets
        texts, directions = zip(*(targets[number - 1] for number in blocks["block"]), strict=True)
        values = {text: trained_values(text, blocks) for text in texts}
        blocks = blocks.assign(trained=texts, direction=directions, **values)
    return blocks


def _tiles(blocks: pd.DataFrame, targets: list[list[str]]) -> Iterator[tuple[str, str, str]]:
    def mean(rows: pd.DataFrame, name: str) -> float:
        weights = rows["seconds"].where(rows[name].notna(), 0)
        return (rows[name] * weights).sum() / weights.sum() if weights.sum() else np.nan

    training, rest = (blocks[blocks["kind"] == kind] for kind in ("train", "rest"))
    for text, direction in targets:
        own = training[(training["trained"] == text) & (training["direction"] == direction)]
        if len(own) and len(rest):
            change = mean(own, text) - mean(rest, text)
            yield tile(f"{text}, trained {direction}", change, 3, "training minus rest")
        elif len(own):
            yield tile(f"{text}, trained {direction}", mean(own, text), 3, "in training")
    if "reward" in blocks:
        yield tile("Rewarded", 100 * mean(training, "reward"), 0, "% of the training")
    yield tile("Labelled", 100 * mean(blocks, "valid"), 0, "% of the blocks")


def _describe_arm(rows: pd.DataFrame) -> str:
    both = rows[["feedback", "feedback_real"]].dropna()
    if both.empty:
        return "No feedback was given."
    if np.allclose(both["feedback"], both["feedback_real"]):
        return "The participant saw their own feedback."
    return "The participant saw sham feedback; feedback_real is their own."


def _draw_blocks(blocks: pd.DataFrame, names: list[str]) -> Picture:
    figure = new_figure(2.3)
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        axes.plot(blocks["block"], blocks[name], color=FAINT)
        for kind, group in blocks.groupby("kind", sort=False):
            axes.plot(group["block"], group[name], "o", color=_COLOURS.get(kind, MUTED), label=kind)
        axes.set(title=printable(name), xlabel="block")
        axes.locator_params(axis="x", integer=True)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0)
    return embed(figure, "Each dot is a block.")


def triggers_section(context: ReportContext) -> Section:
    run, lead = context.run, context.run.info.setting("trigger_lead")
    if lead is None:
        return Section("Triggers", [])
    if not (rows := list(_trigger_rows(run))):
        words = "No trigger was sent. The forecast needs a baseline, or 30 s of EEG to learn from."
        return Section("Triggers", [Caveat(words)])
    caption = (
        f"Class {run.info.setting('trigger')} was forecast {lead:g} ms ahead. A hit is a trigger "
        "whose moment got that label; unlabelled moments are not scored. Chance is the class's "
        "coverage. A late trigger left the monitor after its moment had passed."
    )
    parts: list[Part] = [Table("triggers", pd.DataFrame(rows), caption, units=_TRIGGER_UNITS)]
    if delay := run.summary.get("loop_delay_ms"):
        parts.append(Caveat(_describe_delay(delay, lead)))
    return Section("Triggers", parts)


def _trigger_rows(run: Run) -> Iterator[dict[str, Any]]:
    labels = run.samples["label"]
    triggers = run.events[run.events["kind"] == "trigger"]
    for kind in ("trigger", "control"):
        for label in labels_of(run.info.setting("trigger"), run.info.classes):
            name = run.info.classes[label]
            own = triggers[(triggers["code"] == kind) & (triggers["subject"] == name)]
            rows = np.round(own["onset"].to_numpy() * RATE).astype(int)
            found = labels[rows[rows < len(labels)]]
            if len(own):
                yield {
                    "kind": kind,
                    "class": name,
                    "count": len(own),
                    "scored": np.count_nonzero(found >= 0),
                    "hit_rate": _share(found, label),
                    "chance": _share(labels, label),
                    "late": (own["value"].dropna() > 0).mean(),
                }


def _share(labels: np.ndarray, label: int) -> float:
    return float(pd.Series(labels[labels >= 0] == label).mean())


def _describe_delay(delay: dict[str, float], lead: float) -> str:
    if not delay["seen"]:
        return "The sensor saw no stimulus, so the loop delay is unknown."
    return (
        f"The sensor saw {delay['seen']} stimuli and missed {delay['missed']}. The loop delay had "
        f"a median of {delay['median']:.0f} ms (5–95 %: {delay['p5']:.0f}–{delay['p95']:.0f} ms). "
        f"The hit rate describes the stimuli only as far as that equals the lead of {lead:g} ms."
    )
