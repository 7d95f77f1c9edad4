"""Which of a source's channels are scalp EEG, and where they lie."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtms.core import limits
from rtms.core.arrays import Floats
from rtms.core.errors import RtmsError
from rtms.core.settings import Settings
from rtms.core.source import Channel
from rtms.montage import selection
from rtms.montage.names import Label, key_of, numbered_run, read_labels, signal_named
from rtms.montage.positions import Montage, align, load_montage
from rtms.montage.selection import SourceColumn, columns_of, is_other_type, listing, relabel
from rtms.montage.sphere import EARS, site_position

_VERTEX = ("cz", "vref")
"""A geodesic net's last electrode is its reference, which a recording may well lack."""
_MOST_OTHER_CHANNELS = 12
"""Sensors and counters that may follow the EEG in a source that labels none of them."""

_UNPLACED = "position unknown"
_REMEDY = "Name them with --channels Fz,C3,... or give --montage"
_STAGE_ONLY = " A run with --staging gives the sleep stage from one channel."
_USUAL_MONTAGES = {  # by the first label and the number of numbered channels
    **{("a1", count): f"biosemi{count}" for count in (16, 32, 64, 128, 160, 256)},
    **{("e1", count): f"GSN-HydroCel-{count}" for count in (32, 128, 129, 256, 257)},
    **{("e1", count): f"GSN-HydroCel-{count}_1.0" for count in (64, 65)},
}


def _name_from_montage(columns: Sequence[SourceColumn], montage: Montage) -> list[str]:
    """Give numbered columns the montage's names in order, unless they have them already."""
    free = [each for each in columns if not each.why_not and not is_other_type(each.channel.type)]
    run = [free[index] for index in numbered_run([column.label for column in free])]
    if len(run) < max(limits.MIN_CHANNELS, sum(bool(column.label.site) for column in free) + 1):
        return []
    names = list(montage.electrodes)
    if len(names) == len(run) + 1 and key_of(names[-1]) in _VERTEX:
        names.pop()
    rank = {key_of(name): index for index, name in enumerate(names)}
    ranks = [rank.get(key_of(column.label.text)) for column in run]
    shared = {index: found for index, found in enumerate(ranks) if found is not None}
    if not montage.is_file:
        _check_same_cap(run, names, montage, len(shared))
    as_listed = len(names) == len(run) and all(index == found for index, found in shared.items())
    if len(shared) == len(run) or (shared and not as_listed):
        return [_mismatch(run, names, montage)] if len(names) > 1.5 * len(run) else []
    if not 0 <= len(run) - len(names) <= _MOST_OTHER_CHANNELS:
        raise RtmsError(_mismatch(run, names, montage))
    relabel(columns, {column.index: name for column, name in zip(run, names, strict=False)})
    return [
        f"{len(names)} channels ({run[0].source_name} to {run[len(names) - 1].source_name}) are "
        f'taken to be the electrodes of "{montage.name}", in its order.'
    ]


def _place_from_montage(columns: Sequence[SourceColumn], montage: Montage) -> list[str]:
    """Look each column up by its label, then by its site; the 10-05 system fills what is absent."""
    labels = read_labels(list(montage.electrodes))
    pairs = zip(labels, montage.electrodes.values(), strict=True)
    known = [(label, place) for label, place in pairs if np.isfinite(place).all()]
    # Two tables, so that socket C3 and site C3 are never taken for each other.
    by_site = {label.site: place for label, place in reversed(known) if label.site}
    by_socket = {key_of(label.text): place for label, place in known if not label.site}
    for column in columns:
        key, site = key_of(column.label.text), column.label.site
        column.position = by_site.get(site) if site else by_socket.get(key)
    absent = [
        each for each in columns if each.position is None and each.label.site and not each.why_not
    ]
    _place_from_names(absent)
    if not absent:
        return []
    return [f'"{montage.name}" lacks {listing(absent)}, so the 10-05 positions are used for them.']


def _place_from_source(columns: Sequence[SourceColumn]) -> list[str]:
    """Use the 10-05 sites of names, and the source's coordinates where names say nothing."""
    _place_from_names(columns)
    points = np.array([column.channel.position or (0, 0, 0) for column in columns], dtype=float)
    points[[bool(column.label.not_scalp) for column in columns]] = 0
    located = [each for each in columns if np.nan_to_num(points[each.index]).any()]
    unnamed = [column for column in located if not column.label.site]
    if all(column.why_not for column in unnamed):
        return []
    try:
        places = align([column.label.text for column in columns], points)
    except RtmsError as error:
        return [f"The source's own coordinates are not used, as they {error}"]
    # On a net that is mostly numbered, a name only marks the electrode nearest to that site.
    for column in located if 2 * len(unnamed) > len(located) else unnamed:
        if np.isfinite(places[column.index]).all():
            column.position = places[column.index]
    return []


def _place_from_names(columns: Sequence[SourceColumn]) -> None:
    """Place each column that is named after a site at that site."""
    for column in columns:
        column.position = site_position(column.label.site)


def _check_same_cap(
    run: Sequence[SourceColumn], names: Sequence[str], montage: Montage, shared: int
) -> None:
    """E1 to E128 are on the 256-channel net too, but in other places."""
    numbered = len(numbered_run(read_labels(names))) > len(names) / 2
    if not (numbered or montage.name.lower().startswith("biosemi")):
        raise RtmsError(
            f'Montage "{montage.name}" does not say in which order the source has its electrodes. '
            "Name them with --channels Fz,C3,... or give --montage FILE."
        )
    is_whole_cap = len(run) % 32 in (0, 1)  # the usual numbers of channels
    most_of_it = shared == len(run) and len(run) > 0.65 * len(names) and not is_whole_cap
    if abs(len(run) - len(names)) > 1 and not most_of_it:
        raise RtmsError(_mismatch(run, names, montage))


def _mismatch(run: Sequence[SourceColumn], names: Sequence[str], montage: Montage) -> str:
    return (
        f'"{montage.name}" has {len(names)} electrodes and the source {len(run)} numbered channels '
        f"({listing(run)}). Give the --montage of that cap, or name them with --channels."
    )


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
        Their columns in the source. One beyond its last is their reference, which is zero.
    positions : array, shape (channels, 3)
        On the unit sphere: x is right, y the nose and z up.
    references : array, shape (channels, 3), or None
        Where each channel's reference lies, if they differ, as in F3-M2 and F4-M1.
    left_out : tuple of (str, str)
        Each other channel's name in the source, and why it is not used.
    notes : tuple of str
        Warnings, as sentences.
    reference : str
        The reference that the labels name, if it is the same for all.
    auxiliary : tuple of (int, Label)
        The columns of other signals, such as EOG or a mastoid, that the user has not left out.
    """

    names: tuple[str, ...]
    source_names: tuple[str, ...]
    picks: tuple[int, ...]
    positions: Floats
    references: Floats | None = None
    left_out: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()
    reference: str = ""
    auxiliary: tuple[tuple[int, Label], ...] = ()

    @property
    def has_microstates(self) -> bool:
        """Whether there are enough channels. Only a run with a sleep stage may have fewer."""
        return len(self.names) >= limits.MIN_CHANNELS

    def columns_of(self, channels: Sequence[Channel]) -> list[Channel]:
        """Return the source's channels, and one of zeros if their reference is an electrode."""
        is_added = len(channels) in self.picks
        return [*channels, Channel(self.names[-1])] if is_added else list(channels)


def choose_channels(channels: Sequence[Channel | str], settings: Settings = Settings()) -> Layout:  # noqa: B008
    """Pick a source's scalp channels and place them on the head. Only staging takes under four."""
    if len(channels) > limits.MAX_CHANNELS:
        raise RtmsError(
            f"The source has {len(channels)} channels, and the limit is {limits.MAX_CHANNELS}. "
            "Send or export only its EEG."
        )
    columns = columns_of(channels)
    montage = None if settings.montage is None else load_montage(settings.montage)
    notes = selection.apply_channels(columns, settings)
    if montage:
        notes += _name_from_montage(columns, montage)
    notes += selection.apply_exclusions(columns, settings)
    selection.leave_out_other_signals(columns)
    if montage:
        notes += _place_from_montage(columns, montage)
    elif columns:
        notes += _place_from_source(columns)
    if settings.is_staged:
        notes += _place_lone_eeg(columns)
    unplaced = [column for column in columns if column.position is None and not column.why_not]
    for column in unplaced:
        column.leave_out(_UNPLACED)
    selection.keep_one_reference(columns)
    notes += selection.keep_first_of_each(columns)

    used = [column for column in columns if not column.why_not]
    used += _reference_as_a_fourth(used, len(columns))
    lacks_names = len(numbered_run([column.label for column in unplaced])) >= limits.MIN_CHANNELS
    if 0 < len(used) < limits.MIN_CHANNELS and settings.is_staged and not lacks_names:
        notes.append(
            f"Microstates need at least {limits.MIN_CHANNELS} scalp channels, and the source has "
            f"{len(used)}. The run has the sleep stage, the spectra and alerts, but its microstate "
            "metrics are NaN."
        )
    elif len(used) < limits.MIN_CHANNELS:
        causes = notes if len(columns) >= limits.MIN_CHANNELS else []
        message = _too_few(columns, used, unplaced)
        if settings.is_staged:
            message = message.replace(_STAGE_ONLY, f" {_REMEDY} FILE.")
        raise RtmsError(" ".join([message, *causes]))
    return _layout(columns, used, notes + _on_unplaced(unplaced, used))


def _reference_as_a_fourth(used: Sequence[SourceColumn], index: int) -> list[SourceColumn]:
    """Three derivations with one reference are four electrodes, of which one is always zero."""
    references = {column.label.reference for column in used}
    if len(used) != limits.MIN_CHANNELS - 1 or len(references) > 1:
        return []
    site = references.pop()
    if (position := site_position(site)) is None or any(each.label.site == site for each in used):
        return []
    return [SourceColumn(index, Channel(site), Label(site, site, site), position=position)]


def _place_lone_eeg(columns: Sequence[SourceColumn]) -> list[str]:
    """Take a few channels that are called ``EEG``, numbered or alone for central derivations."""
    free = [column for column in columns if not column.why_not]
    named = [column for column in free if "eeg" in column.label.text.lower()]
    numbered = [free[index] for index in numbered_run([column.label for column in free])]
    lone = free if len(free) == 1 else named or numbered
    if not 0 < len(lone) < limits.MIN_CHANNELS or any(each.position is not None for each in free):
        return []
    for column in lone:
        column.position = site_position("C4")
    return [f"No position is known for {listing(lone)}, so staging assumes a central derivation."]


def _auxiliary(columns: Sequence[SourceColumn]) -> tuple[tuple[int, Label], ...]:
    return tuple(
        (column.index, column.label._replace(not_scalp=kind))
        for column in columns
        if column.why_not in (column.label.not_scalp, f"of type {column.channel.type}")
        and column.why_not
        and (kind := column.label.not_scalp or signal_named(column.channel.type))
    )


def _layout(
    columns: Sequence[SourceColumn], used: Sequence[SourceColumn], notes: list[str]
) -> Layout:
    references = [column.label.reference for column in used]
    differ = len(set(references)) > 1
    bipolar = differ and not set(references) <= set(EARS)
    if bipolar and len(used) >= limits.MIN_CHANNELS:
        notes.append(
            "The channels are bipolar. The maps go through the same derivations, but the results "
            "do not compare with those of a common reference."
        )
    if used[-1] not in columns:
        notes.append(
            f"There are only three derivations, so their reference {references[-1]} counts as a "
            "fourth electrode. So few can hardly tell the classes apart: rely on the sleep stage "
            "and the metrics of the whole field, not on those of a class."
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
        reference="" if differ else references[0],
        auxiliary=_auxiliary(columns),
    )


def _on_unplaced(unplaced: Sequence[SourceColumn], used: Sequence[SourceColumn]) -> list[str]:
    """Warn where the user evidently meant a channel, or where much of the cap is missing."""
    meant = [each for each in unplaced if each.chosen or 2 * len(unplaced) > len(used)]
    if not meant:
        return []
    return [f"No position is known for {listing(meant)}, which are left out. {_REMEDY} FILE."]


def _too_few(
    columns: Sequence[SourceColumn], used: Sequence[SourceColumn], unplaced: Sequence[SourceColumn]
) -> str:
    needed = f"Microstates need at least {limits.MIN_CHANNELS} scalp channels, and the source has"
    if len(columns) < limits.MIN_CHANNELS:
        return (
            f"{needed} {len(columns)} in all. Record more, or choose another --stream or file."
            f"{_STAGE_ONLY}"
        )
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
    return f"{needed} {len(used)}{which}. {remedy}{_STAGE_ONLY if used else ''}"
