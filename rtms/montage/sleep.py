"""The derivations that the AASM recommends for scoring sleep, as far as a source has them."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rtms.core.errors import RtmsError
from rtms.core.info import RunInfo
from rtms.core.settings import Settings
from rtms.core.source import Channel
from rtms.montage.layout import choose_channels
from rtms.montage.names import EYES, MUSCLE, Label, ear_of, read_labels
from rtms.montage.sphere import site_position

EOG, EEG, EMG = "EOG", "EEG", "EMG"
_SITES = ("F3", "F4", "C3", "C4", "O1", "O2")
_LEFT_EAR, _RIGHT_EAR = ("M1", "A1", "TP9"), ("M2", "A2", "TP10")
_AT_THE_EAR = np.cos(np.radians(15))
_CHIN = re.compile("chin|ment", re.IGNORECASE)
_LIMB = re.compile(r"leg|tib|arm|\b[lr]at\b", re.IGNORECASE)


class SleepDerivation(NamedTuple):
    """A column of the source, or the difference of two."""

    name: str
    kind: str
    plus: int
    minus: int | None = None


def sleep_derivations(channels: Sequence[Channel], info: RunInfo) -> list[SleepDerivation]:
    """Return both EOGs, up to six EEG derivations and the chin, for the source of this run.

    The EEG is read against the opposite mastoid, and the EOG against the right one. Where that
    electrode is missing, or has another reference, a channel stays as it was recorded.
    """
    spelt = [each.name.strip() or f"column {n}" for n, each in enumerate(channels, 1)]
    scalp = {}
    for index, names in enumerate(zip(info.source_channels, info.channels, strict=True)):
        # A stored run's source gives a channel the run's name if its own tells no site.
        if columns := [spelt.index(name.strip()) for name in names if name.strip() in spelt]:
            scalp[columns[0]] = index
    others = _other_signals(channels, info)
    left, right = (_ear(sites, scalp, others, info) for sites in (_LEFT_EAR, _RIGHT_EAR))

    def derive(name: str, kind: str, column: int, ear: tuple[int, str] | None) -> SleepDerivation:
        reference = _reference_in(spelt[column])
        if ear and reference == _reference_in(spelt[ear[0]]) and "-" not in name:
            return SleepDerivation(f"{name}-{ear[1]}", kind, column, ear[0])
        is_unsaid = reference and kind == EEG and "-" not in name
        return SleepDerivation(f"{name}-{reference}" if is_unsaid else name, kind, column)

    eyes = [(column, label) for column, label in others.items() if label.not_scalp == EYES]
    found = [
        derive(_short(label), EOG, column, (right or left) if is_one_electrode(label) else None)
        for column, label in eyes[:2]
    ]
    ears = [ear[0] for ear in (left, right) if ear]
    for column in _eeg_columns({c: index for c, index in scalp.items() if c not in ears}, info):
        is_right = info.positions[scalp[column], 0] > 0
        found.append(derive(info.channels[scalp[column]], EEG, column, left if is_right else right))
    if chin := chin_columns(others, unnamed=2):
        found.append(SleepDerivation("-".join(_short(others[c]) for c in chin), EMG, *chin))
    return found


def chin_columns(labels: Mapping[int, Label], unnamed: int = 1) -> list[int]:
    """Return the two electrodes of the chin, or its one channel if that is already bipolar.

    If no label names the chin, the first `unnamed` EMG channels stand in for it.
    """
    found = [
        column
        for column, label in labels.items()
        if label.not_scalp == MUSCLE and not _LIMB.search(label.text)
    ]
    named = [column for column in found if _CHIN.search(labels[column].text)]
    chin = (named or found[:unnamed])[:2]
    return chin if all(is_one_electrode(labels[column]) for column in chin) else chin[:1]


def is_one_electrode(label: Label) -> bool:
    return not re.search(r"[-:/](?!\s*ref\b)|horiz|vert|[hv]eog", label.text, re.IGNORECASE)


def _other_signals(channels: Sequence[Channel], info: RunInfo) -> dict[int, Label]:
    chosen = {name: info.setting(name) for name in ("channels", "exclude")}
    try:
        return dict(choose_channels(channels, Settings("sleep", **chosen)).auxiliary)
    except RtmsError:  # the scalp channels need the run's montage, which may not be at hand
        labels = enumerate(read_labels([channel.name for channel in channels]))
        return {column: label for column, label in labels if label.not_scalp}


def _ear(
    sites: Sequence[str], scalp: Mapping[int, int], others: Mapping[int, Label], info: RunInfo
) -> tuple[int, str] | None:
    """Return the column and the name of an electrode at this ear."""
    for column, label in others.items():
        if (site := ear_of(label.text)[0]) and site in sites:
            return column, site
    nearness = info.positions @ np.array(site_position(sites[-1]))
    for column, index in scalp.items():
        if index == nearness.argmax() and nearness[index] > _AT_THE_EAR:
            return column, info.channels[index]
    return None


def _eeg_columns(scalp: Mapping[int, int], info: RunInfo) -> list[int]:
    """Take the channel nearest to each site, the best matches first, in the order of the sites."""
    nearness = np.array([*map(site_position, _SITES)]) @ info.positions[list(scalp.values())].T
    chosen = {}
    for _ in range(min(nearness.shape)):
        site, place = np.unravel_index(nearness.argmax(), nearness.shape)
        chosen[site] = list(scalp)[place]
        nearness[site] = nearness[:, place] = -np.inf
    return [chosen[site] for site in sorted(chosen)]


def _reference_in(text: str) -> str:
    """Return the reference that a label names, or nothing for the amplifier's own."""
    site, reference = ear_of(text)
    return (site and reference) or ""


def _short(label: Label) -> str:
    """Leave out the type that EDF puts before a name, and the amplifier's own reference."""
    return re.sub(r"^E[EOM]G\s+(?=\w\w)|\s*-\s*ref$", "", label.text.strip(), flags=re.IGNORECASE)
