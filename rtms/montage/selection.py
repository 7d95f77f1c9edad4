"""Leaves out the channels that the user does not want, and those that are not scalp EEG."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rtms.core.arrays import Floats
from rtms.core.errors import RtmsError, suggestion
from rtms.core.settings import Settings
from rtms.core.source import Channel, is_trigger, microvolts_in
from rtms.core.text import some_of
from rtms.montage.names import Label, key_of, read_label, read_labels, signal_named
from rtms.montage.sphere import site_position, standard_name

NOT_NAMED = "not named in --channels"
EXCLUDED = "named in --exclude"
MARKED_BAD = "marked bad in the recording"
_SKIP = ("", "-")
_NOT_ON_THE_SCALP = re.compile(
    "(meg|nirs).*|magn?|grad|ref_meg|seeg|ecog|dbs|csd|bio|"
    "pupil|gaze|audio|sysclock|adc|dac|pd|ornt"
)
"""The types of MNE and BIDS that `signal_named` does not know."""
_VAGUE_TYPES = ("misc", "aux", "other")


@dataclass(eq=False)
class SourceColumn:
    """One column of the source, and what is known of it so far."""

    index: int
    channel: Channel
    label: Label
    chosen: bool = False
    """Named with ``--channels``, which counts for more than a declared type."""
    position: Floats | None = None
    why_not: str = ""

    @property
    def source_name(self) -> str:
        """The source's own label, or the column's number if it has none."""
        return self.channel.name if self.channel.name.strip() else f"column {self.index + 1}"

    def leave_out(self, why: str) -> None:
        """Leave the column out. If it is left out already, keep the earlier reason."""
        self.why_not = self.why_not or why

    def answers_to(self, name: str) -> bool:
        """Whether ``name`` is this column's label, in any spelling, or its site."""
        if key_of(name) in (key_of(self.source_name), key_of(self.label.text)):
            return True
        asked = read_label(name)
        if asked.site:
            return asked.site == self.label.site and asked.reference in ("", self.label.reference)
        electrode = self.label.text.split("-")[0]
        return standard_name(name) is not None and key_of(electrode) == key_of(name)


def columns_of(channels: Sequence[Channel | str]) -> list[SourceColumn]:
    """Start from what the source declares."""
    declared = [Channel(each) if isinstance(each, str) else each for each in channels]
    labels = read_labels([channel.name for channel in declared])
    return [
        SourceColumn(index, *pair) for index, pair in enumerate(zip(declared, labels, strict=True))
    ]


def relabel(columns: Sequence[SourceColumn], names: dict[int, str]) -> None:
    """Give new names to the columns with these indices."""
    for index, label in zip(names, read_labels(list(names.values())), strict=True):
        columns[index].label = label


def listing(columns: Iterable[SourceColumn], most: int = 4) -> str:
    """Name the first few columns, for a message."""
    names = [column.label.text.strip()[:40] or column.source_name for column in columns]
    return some_of(names, most)


def apply_channels(columns: Sequence[SourceColumn], settings: Settings) -> list[str]:
    """Select by ``--channels`` if the source has those names, else give them to it in order."""
    names = [name for name in settings.channels if name not in _SKIP]
    if not names:
        return []
    matches = {name: _namesakes(columns, name, settings) for name in names}
    if all(matches.values()):
        return _select(columns, [column for found in matches.values() for column in found])
    _check_as_labels(columns, settings.channels, matches)
    given = {index: name for index, name in enumerate(settings.channels) if name not in _SKIP}
    _spare_triggers(columns, given, settings)
    renamed = [
        columns[index]
        for index, name in given.items()
        if columns[index].label.site and not columns[index].answers_to(name)
    ]
    notes = [f"--channels replaces the source's own labels {listing(renamed)}."] if renamed else []
    relabel(columns, given)
    for column in columns:
        column.chosen = column.index in given
        skipped = column.index < len(settings.channels) and not column.chosen
        if skipped or not (column.chosen or column.label.site or column.label.not_scalp):
            column.leave_out(NOT_NAMED)
    return notes


def apply_exclusions(columns: Sequence[SourceColumn], settings: Settings) -> list[str]:
    """Leave out ``--exclude``, and the channels that the scanner's correction listens to."""
    reasons = dict.fromkeys(settings.exclude, EXCLUDED)
    reasons |= dict.fromkeys(settings.loops, "a carbon-wire loop")
    reasons |= {settings.ecg or "": "heart", settings.volume_marker or "": "the volumes' trigger"}
    reasons[settings.trigger_sensor or ""] = "the sensor of the stimulus"
    notes = []
    for name, why in reasons.items():
        found = [column for column in columns if name and column.answers_to(name)]
        for column in found:
            column.leave_out(why)
        if name and not found and why == EXCLUDED:
            notes.append(_absent(name, columns))
    return notes


def leave_out_other_signals(columns: Sequence[SourceColumn]) -> None:
    """Go by the label first, then by the declared type and unit."""
    sited = [column.channel for column in columns if column.label.site]
    sited = sited or [column.channel for column in columns]
    # Some programs call every channel AUX, or give each the same odd unit; that says nothing.
    types_tell = 2 * sum(channel.type.lower() not in _VAGUE_TYPES for channel in sited) > len(sited)
    units_tell = 2 * sum(microvolts_in(channel.unit) is not None for channel in sited) > len(sited)
    for column in columns:
        kind, unit = column.channel.type.strip().lower(), column.channel.unit.strip()
        column.leave_out(column.label.not_scalp)
        if column.chosen:
            continue
        if kind == "bad":
            column.leave_out(MARKED_BAD)
        elif types_tell if kind in _VAGUE_TYPES else is_other_type(kind):
            column.leave_out(f"of type {column.channel.type}")
        elif unit and units_tell and microvolts_in(unit) is None:
            column.leave_out(f"in {unit}, which is not a voltage")


def keep_one_reference(columns: Sequence[SourceColumn]) -> None:
    """Keep the channels that can be compared: those of one reference, or of known sites."""
    kinds = {
        column: "a site" if site_position(reference) is not None else reference
        for column in columns
        if not column.why_not
        for reference in [column.label.reference]
    }
    counts = Counter(kinds.values())
    commonest = max(counts, key=lambda kind: (counts[kind], kind == ""), default="")
    for column, kind in kinds.items():
        if kind != commonest:
            column.leave_out("has another reference than the rest")


def keep_first_of_each(columns: Sequence[SourceColumn]) -> list[str]:
    """Leave out the later of two channels that claim the same electrode and reference."""
    seen, repeats = set(), []
    for column in [each for each in columns if not each.why_not]:
        identity = (column.label.site or column.label.text or column.index, column.label.reference)
        if identity in seen:
            column.leave_out("a second channel of that name")
            repeats.append(column)
        seen.add(identity)
    if not repeats:
        return []
    return [f"Labels occur twice ({listing(repeats)}); the first is used. --channels renames them."]


def is_other_type(kind: str) -> bool:
    """Whether a declared type rules scalp EEG out."""
    kind = kind.strip().lower()
    return bool(_NOT_ON_THE_SCALP.fullmatch(kind)) or (
        "eeg" not in kind and bool(signal_named(kind))
    )


def _namesakes(
    columns: Sequence[SourceColumn], name: str, settings: Settings
) -> list[SourceColumn]:
    """Find the columns that have this name already; socket C3 is not the site that a user means."""
    means_site = bool(read_label(name).site) and settings.montage is None
    return [
        column
        for column in columns
        if column.answers_to(name) and (column.label.site or not means_site)
    ]


def _select(columns: Sequence[SourceColumn], wanted: Sequence[SourceColumn]) -> list[str]:
    for column in columns:
        column.chosen = column in wanted
        if not column.chosen:
            column.leave_out(NOT_NAMED)
    order = [column.index for column in wanted]
    if len(order) < len(columns) or order == sorted(order):
        return []
    return ["The source has the names in --channels in another order, and its own order stands."]


def _check_as_labels(
    columns: Sequence[SourceColumn], names: Sequence[str], matches: dict[str, list[SourceColumn]]
) -> None:
    """Refuse a selection with a mistyped name, which would otherwise rename the channels."""
    if len(names) > len(columns):
        raise RtmsError(
            f"--channels has {len(names)} names, and the source only {len(columns)} channels. "
            "Give at most one name for each, in the source's order."
        )
    elsewhere = sum(
        any(column.label.site for column in matches[name]) and columns[index] not in matches[name]
        for index, name in enumerate(names)
        if name not in _SKIP
    )
    if elsewhere and len(names) < len(columns):
        missing = next(name for name, found in matches.items() if not found)
        raise RtmsError(
            f'The source has some of the names in --channels, but no "{missing}".'
            f"{suggestion(missing, _known_names(columns))} "
            f"To replace its labels instead, give all {len(columns)}."
        )


def _spare_triggers(
    columns: Sequence[SourceColumn], given: dict[int, str], settings: Settings
) -> None:
    """Refuse to put a trigger channel on the scalp, which would also shift the whole cap."""
    for index, name in given.items():
        channel, label = columns[index].channel, read_label(name)
        is_scalp = label.site or (settings.montage is not None and not label.not_scalp)
        if is_scalp and (is_trigger(channel.name, channel.type) or channel.type == "stim"):
            raise RtmsError(
                f'--channels would name column {index + 1} "{name}", but the source says that it '
                f'is a trigger channel, "{channel.name}". Put a - in its place in the list, as in '
                "--channels=-,Fp1,Fp2 for the first column."
            )


def _absent(name: str, columns: Sequence[SourceColumn]) -> str:
    """Refuse a misspelt name. A real site is allowed, since one list may serve several caps."""
    label, hint = read_label(name), suggestion(name, _known_names(columns))
    message = f'--exclude names "{name}", and the source has no such channel.'
    if label.site or label.not_scalp:
        return message
    raise RtmsError(message + (hint or f" Its channels are {listing(columns, 12)}."))


def _known_names(columns: Sequence[SourceColumn]) -> list[str]:
    return [column.label.site or column.label.text for column in columns]
