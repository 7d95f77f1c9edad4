"""Which of a source's channels are scalp EEG, and where they lie."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtms.base import limits
from rtms.base.arrays import Floats
from rtms.base.errors import RtmsError
from rtms.base.source import Channel
from rtms.head import placement, selection
from rtms.head.columns import Column, columns_of, listing
from rtms.head.labels import key_of, numbered_run
from rtms.head.montages import load_montage
from rtms.head.sites import EARS, site_position
from rtms.settings import Settings

_UNPLACED = "position unknown"
_REMEDY = "Name them with --channels Fz,C3,... or give --montage"
_USUAL_MONTAGES = {  # by the first label and the number of numbered channels
    **{("a1", count): f"biosemi{count}" for count in (16, 32, 64, 128, 160, 256)},
    **{("e1", count): f"GSN-HydroCel-{count}" for count in (32, 128, 129, 256, 257)},
    **{("e1", count): f"GSN-HydroCel-{count}_1.0" for count in (64, 65)},
}


@dataclass(frozen=True, eq=False)
class Layout:
    """The scalp channels in use, in the source's order.

    Attributes
    ----------
    names : tuple of str
        Standard names, each different; a bipolar channel's has both its electrodes.
    source_names : tuple of str
        The same channels as the source spells them.
    picks : tuple of int
        Their columns in the source.
    positions : array, shape (channels, 3)
        On the unit sphere: x is right, y the nose and z up.
    references : array, shape (channels, 3), or None
        Where each channel's reference lies, if they differ, as in F3-M2 and F4-M1.
    left_out : tuple of (str, str)
        Each other channel's name in the source, and why it is not used.
    notes : tuple of str
        Warnings, as sentences.
    """

    names: tuple[str, ...]
    source_names: tuple[str, ...]
    picks: tuple[int, ...]
    positions: Floats
    references: Floats | None = None
    left_out: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()


def choose_channels(channels: Sequence[Channel | str], settings: Settings = Settings()) -> Layout:  # noqa: B008
    """Pick a source's scalp channels and place them on the head; refuse fewer than four."""
    if len(channels) > limits.MAX_CHANNELS:
        raise RtmsError(
            f"The source has {len(channels)} channels, and the limit is {limits.MAX_CHANNELS}. "
            "Send or export only its EEG."
        )
    columns = columns_of(channels)
    montage = None if settings.montage is None else load_montage(settings.montage)
    notes = selection.apply_channels(columns, settings)
    if montage:
        notes += placement.name_from_montage(columns, montage)
    notes += selection.apply_exclusions(columns, settings)
    selection.leave_out_other_signals(columns)
    if montage:
        notes += placement.place_from_montage(columns, montage)
    elif columns:
        notes += placement.place_from_source(columns)
    unplaced = [column for column in columns if column.position is None and not column.why_not]
    for column in unplaced:
        column.leave_out(_UNPLACED)
    selection.keep_one_reference(columns)
    notes += selection.keep_first_of_each(columns)

    used = [column for column in columns if not column.why_not]
    if len(used) < limits.MIN_CHANNELS:
        causes = notes if len(columns) >= limits.MIN_CHANNELS else []
        raise RtmsError(" ".join([_too_few(columns, used, unplaced), *causes]))
    return _layout(columns, used, notes + _on_unplaced(unplaced, used))


def _layout(columns: Sequence[Column], used: Sequence[Column], notes: list[str]) -> Layout:
    references = [column.label.reference for column in used]
    differ = len(set(references)) > 1
    bipolar = differ and not set(references) <= set(EARS)
    if bipolar:
        notes.append(
            "The channels are bipolar. The maps go through the same derivations, but the results "
            "do not compare with those of a common reference."
        )
    names = [
        column.label.site or column.label.text.strip() or str(column.index + 1) for column in used
    ]
    counts = Counter(names)
    return Layout(
        names=tuple(
            f"{name}-{reference}" if bipolar or counts[name] > 1 else name
            for name, reference in zip(names, references, strict=True)
        ),
        source_names=tuple(column.source_name for column in used),
        picks=tuple(column.index for column in used),
        positions=np.array([column.position for column in used]),
        references=np.array([site_position(name) for name in references]) if differ else None,
        left_out=tuple((each.source_name, each.why_not) for each in columns if each.why_not),
        notes=tuple(notes),
    )


def _on_unplaced(unplaced: Sequence[Column], used: Sequence[Column]) -> list[str]:
    """Warn where the user evidently meant a channel, or where much of the cap is missing."""
    meant = (
        unplaced if 2 * len(unplaced) > len(used) else [each for each in unplaced if each.chosen]
    )
    if not meant:
        return []
    return [f"No position is known for {listing(meant)}, which are left out. {_REMEDY} FILE."]


def _too_few(columns: Sequence[Column], used: Sequence[Column], unplaced: Sequence[Column]) -> str:
    needed = f"Microstates need at least {limits.MIN_CHANNELS} scalp channels, and the source has"
    if len(columns) < limits.MIN_CHANNELS:
        return f"{needed} {len(columns)} in all. Record more, or choose another --stream or file."
    if not any(column.label.text.strip() for column in columns):
        return (
            f"The source has {len(columns)} channels and no labels, so their positions are "
            f"unknown. {_REMEDY} FILE."
        )
    if len(used) + len(unplaced) >= limits.MIN_CHANNELS:
        run = [unplaced[index] for index in numbered_run([each.label for each in unplaced])]
        usual = _USUAL_MONTAGES.get((key_of(run[0].label.text), len(run))) if run else None
        return (
            f"The labels {listing(unplaced)} are not 10-05 sites, so the positions of "
            f"{len(unplaced)} channels are unknown. {_REMEDY} "
            + (f"{usual}, if that is the cap." if usual else "NAME or FILE.")
        )
    reasons = {column.why_not for column in columns if column.label.site}
    if selection.EXCLUDED in reasons:
        remedy = "Leave fewer out with --exclude."
    elif selection.NOT_NAMED in reasons or any(column.chosen for column in columns):
        remedy = "Name more of them in --channels."
    else:
        remedy = "If others are scalp EEG too, name them all with --channels."
    which = f" ({listing(used)})" if used else ""
    return f"{needed} {len(used)}{which}. {remedy}"
