"""Gathers GFP peaks in bounded memory, fits named maps to them, and judges each solution."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

import rtms
from rtms.core import limits
from rtms.core.arrays import Bools, Floats
from rtms.core.errors import RtmsError
from rtms.maps.clustering import (
    CLEAR_ELBOW,
    aahc,
    cluster,
    cross_validation,
    explained_variance,
    krzanowski_lai,
)
from rtms.maps.matching import agreement, default_reference, group_maps, name_after, outlying
from rtms.maps.options import METHODS, RESTARTS
from rtms.maps.templates import Templates
from rtms.montage.layout import Layout

MOST_PEAKS = 40_000
"""About half an hour's. A longer recording is thinned evenly, to no fewer than half of this."""
_FEWEST_PEAKS = 100
_COMPLETE_SHARE = 0.8

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Peaks:
    """One recording's peaks: average-referenced µV, peaks × the channels of ``layout``."""

    name: str
    layout: Layout
    values: Floats
    dropped: tuple[str, ...] = ()
    """Channels that were bad for too long to take part."""
    settings: dict[str, Any] = field(default_factory=dict)
    """How the signal was filtered and cleaned."""
    maps: Floats | None = None
    """Maps that were fitted earlier. They take the place of ``values``, which is then empty."""


class TooFewPeaks(RtmsError):
    """A recording, or the part of it that was chosen, is too short or too noisy for a fit."""


class PeakCollector:
    """Keeps every peak at first, and every second, fourth, … one as the recording grows."""

    def __init__(self, name: str, layout: Layout, settings: dict[str, Any]) -> None:
        self._name, self._layout, self._settings = name, layout, settings
        self._kept = np.empty((MOST_PEAKS, len(layout.names)), np.float32)
        self._count = self._seen = 0
        self._stride = 1

    def add(self, topographies: Floats) -> None:
        """Take peaks × channels, with NaN for a channel that is left out."""
        for topography in topographies:
            if self._seen % self._stride == 0:
                self._kept[self._count] = topography
                self._count += 1
            self._seen += 1
            if self._count == MOST_PEAKS:
                self._count, self._stride = MOST_PEAKS // 2, 2 * self._stride
                self._kept[: self._count] = self._kept[::2]

    def finish(self) -> Peaks:
        """Return the peaks at which all channels are good, without the channels that seldom are."""
        values = self._kept[: self._count]
        columns = _reliable_columns(np.isnan(values))
        values = values[np.isfinite(values)[:, columns].all(axis=1)][:, columns].astype(float)
        if len(values) < _FEWEST_PEAKS:
            raise TooFewPeaks(
                f'"{self._name}" has {len(values)} clean GFP peaks, and a fit needs at least '
                f"{_FEWEST_PEAKS}. Record a minute or more, and check the electrodes."
            )
        layout = _keep_channels(self._layout, columns)
        dropped = tuple(name for name in self._layout.names if name not in layout.names)
        if dropped:
            _log.warning('"%s": fitted without bad channels %s.', self._name, ", ".join(dropped))
        values -= values.mean(axis=1, keepdims=True)
        return Peaks(self._name, layout, values, dropped, self._settings)


def _reliable_columns(missing: Bools) -> list[int]:
    """Drop the worst channel until most peaks have all the rest."""
    columns = list(range(missing.shape[1]))
    allowed = (1 - _COMPLETE_SHARE) * len(missing)
    while len(columns) > limits.MIN_CHANNELS and missing[:, columns].any(axis=1).sum() > allowed:
        del columns[missing[:, columns].sum(axis=0).argmax()]
    return columns


def _keep_channels(layout: Layout, columns: list[int]) -> Layout:
    return replace(
        layout,
        names=tuple(layout.names[column] for column in columns),
        source_names=tuple(layout.source_names[column] for column in columns),
        picks=tuple(layout.picks[column] for column in columns),
        positions=layout.positions[columns],
        references=None if layout.references is None else layout.references[columns],
    )


@dataclass(frozen=True)
class Member:
    """How well a solution describes one recording."""

    name: str
    peaks: int
    dropped: tuple[str, ...]
    gev: float
    """What the solution's maps explain of its peaks."""
    own_gev: float
    """What its own maps explain."""
    agreement: float
    """Mean |r| of its own maps with those of the rest of the group; NaN if it is alone."""
    outlying: bool
    settings: dict[str, Any]


@dataclass(frozen=True)
class Solution:
    """The maps for one number of classes."""

    templates: Templates
    reference: str
    matches: list[float]
    """Each class's |r| with the reference's class of that name; NaN if there is none."""
    members: list[Member]
    cross_validation: float
    krzanowski_lai: float
    """NaN unless several numbers of classes were compared."""
    procedure: dict[str, Any]
    """The ``clustering`` and its options, and the fingerprint of the set that sorted the maps."""
    own_maps: list[Templates]
    """Each recording's maps on its own channels, unsorted."""

    @property
    def gev(self) -> float:
        return float(np.mean([member.gev for member in self.members]))

    def documented(self) -> Templates:
        """Return the maps with the method and these figures as their origin.

        Group maps come with each recording's own, which they have sorted.
        """
        clustering = METHODS.get(self.procedure["clustering"])
        method = f"{clustering} on GFP peaks" if clustering else "maps that were fitted earlier"
        grouped = f"{method}, then the full permutation procedure"
        origin = {
            "method": grouped if len(self.members) > 1 else method,
            "version": rtms.__version__,
            **self.procedure,
            "gev": self.gev,
            "reference": self.reference,
            "matches": dict(zip(self.templates.classes, self.matches, strict=True)),
            "recordings": [vars(member) for member in self.members],
        }
        result = replace(self.templates, origin=origin, individual={})
        if len(self.members) == 1:
            return result
        origin = origin | {"method": method, "reference": "the group maps"}
        origin |= {"sorted_by": result.fingerprint, "group": result.provenance}
        for member, own in zip(self.members, self.own_maps, strict=True):
            maps, matches = name_after(own, result)
            figures: dict[str, Any] = {"gev": member.own_gev, "recordings": [vars(member)]}
            figures["matches"] = dict(zip(maps.classes, matches, strict=True))
            result.individual[member.name] = replace(maps, origin=origin | figures)
        return result


def solve(
    recordings: Sequence[Peaks],
    counts: Sequence[int],
    reference: Templates | None = None,
    restarts: int = RESTARTS,
    seed: int = 0,
    method: str = "kmeans",
) -> list[Solution]:
    """Fit each number of classes: individual maps to one recording, group maps to several.

    The criteria are those of each recording's own maps, averaged.
    """
    channels = [len(peaks.layout.names) for peaks in recordings]
    shared = _shared_layout(recordings)
    is_clustered = all(peaks.maps is None for peaks in recordings)
    procedure = {"clustering": method if is_clustered else None, "seed": seed}
    procedure |= {"restarts": restarts} if method == "kmeans" else {}
    hierarchy = cache(lambda peaks: aahc(peaks.values, max(counts) + 1))

    def maps_of(peaks: Peaks, count: int) -> Floats:
        if peaks.maps is not None:
            return peaks.maps
        if method == "aahc":
            return hierarchy(peaks)[count]
        return cluster(peaks.values, count, restarts, seed)

    @cache
    def own_maps(count: int) -> list[Floats]:
        if len(counts) > 1:
            _log.info("Clustering with K = %d.", count)
        return [maps_of(peaks, count) for peaks in recordings]

    def own_gevs(count: int) -> list[float]:
        return list(map(_gev, recordings, own_maps(count)))

    def elbow(count: int) -> float:
        gevs = [float(np.mean(own_gevs(near))) for near in (count - 1, count, count + 1)]
        return krzanowski_lai(gevs, count, float(np.mean(channels)))

    def solution(count: int) -> Solution:
        kl = elbow(count) if len(counts) > 1 else float("nan")
        pairs = zip(recordings, own_maps(count), strict=True)
        own = [Templates.on_layout(peaks.layout, maps, peaks.name) for peaks, maps in pairs]
        maps, agreements = _combine(own, shared, seed)
        model = reference or default_reference(count)
        templates, matches = name_after(Templates.on_layout(shared, maps, "fitted"), model)
        gevs = own_gevs(count)
        cv = np.mean([cross_validation(g, count, n) for g, n in zip(gevs, channels, strict=True)])
        members = _members(recordings, templates, gevs, agreements)
        how = procedure | {"sorted_by": model.fingerprint}
        return Solution(templates, model.name, matches, members, float(cv), kl, how, own)

    return [solution(count) for count in counts]


def choose(solutions: Sequence[Solution]) -> Solution:
    """Return the last clear elbow, or failing that the number nearest to the usual four.

    Beyond the lowest cross-validation criterion maps fit noise, and the ratio of two such gains
    means nothing, so only one more class than that is considered.
    """
    judged = np.nan_to_num([each.cross_validation for each in solutions], nan=np.inf)
    candidates = solutions[: int(np.argmin(judged)) + 2]
    clear = [each for each in candidates if each.krzanowski_lai >= CLEAR_ELBOW]
    return clear[-1] if clear else min(solutions, key=lambda each: abs(len(each.matches) - 4))


def _shared_layout(recordings: Sequence[Peaks]) -> Layout:
    """Return the commonest montage, bad channels aside, and of it the most complete instance."""
    montages = [frozenset((*peaks.layout.names, *peaks.dropped)) for peaks in recordings]
    users = Counter(montages)
    ranked = [
        (users[montage], len(peaks.layout.names), peaks.layout)
        for montage, peaks in zip(montages, recordings, strict=True)
    ]
    layout = max(ranked, key=lambda rank: rank[:2])[2]
    for peaks in recordings:
        if peaks.layout.references is not None and not _same_derivations(peaks.layout, layout):
            raise RtmsError(
                f'The channels of "{peaks.name}" have different references, so its maps cannot be '
                "moved to the others' montage. Give all recordings the same good derivations "
                "with --exclude, or leave this one out."
            )
    return layout


def _same_derivations(one: Layout, other: Layout) -> bool:
    return other.references is not None and set(one.names) == set(other.names)


def _gev(peaks: Peaks, maps: Floats) -> float:
    return explained_variance(peaks.values, maps) if len(peaks.values) else float("nan")


def _combine(own: Sequence[Templates], layout: Layout, seed: int) -> tuple[Floats, Floats]:
    """Return the maps on the shared layout, and each recording's agreement with the others."""
    if len(own) == 1:
        return own[0].maps, np.array([np.nan])
    individual = np.array([maps.project(layout) for maps in own])
    maps = group_maps(individual, seed)
    return maps, agreement(individual, maps)


def _members(
    recordings: Sequence[Peaks], templates: Templates, own_gevs: list[float], agreements: Floats
) -> list[Member]:
    return [
        Member(
            peaks.name,
            len(peaks.values),
            peaks.dropped,
            _gev(peaks, templates.project(peaks.layout)),
            own_gev,
            float(agrees),
            bool(is_outlying),
            peaks.settings,
        )
        for peaks, own_gev, agrees, is_outlying in zip(
            recordings, own_gevs, agreements, outlying(agreements), strict=True
        )
    ]
