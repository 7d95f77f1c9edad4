"""Pairing maps one to one, and naming them after a reference set."""

from collections.abc import Sequence
from dataclasses import replace
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from rtms.base.arrays import Floats
from rtms.maps.likeness import correlations
from rtms.maps.templates import Templates

WEAK_MATCH = 0.8
"""Below this |r|, a map is not recognisably the class whose name it took."""
_SPARE_NAMES = ascii_uppercase[7:]  # A to G mean something in the literature


class Pair(NamedTuple):
    """A map, its partner among the others, and their signed correlation."""

    own: int
    other: int
    r: float


def pair_up(maps: Floats, others: Floats) -> list[Pair]:
    """Pair maps for the most shared variance, in the others' order; the larger set has spares."""
    r = correlations(others, maps)
    rows, columns = linear_sum_assignment(r**2, maximize=True)
    return [Pair(int(j), int(i), float(r[i, j])) for i, j in zip(rows, columns, strict=True)]


def default_reference(count: int) -> Templates:
    """Return the MetaMaps whose number of classes is nearest."""
    return Templates.load(f"meta{min(max(count, 4), 7)}")


def name_after(templates: Templates, reference: Templates) -> tuple[Templates, list[float]]:
    """Name, order and sign the maps as the reference does, and return each one's |r| with it.

    Maps for which the reference has no class come last, as H, I and so on, with an |r| of NaN.
    """
    pairs = pair_up(templates.maps, reference.project(templates.layout))
    spares = np.delete(templates.maps, [pair.own for pair in pairs], axis=0)
    maps = [np.copysign(1, pair.r) * templates.maps[pair.own] for pair in pairs]
    maps += [spare * np.sign(spare[np.abs(spare).argmax()]) for spare in spares]
    classes = [reference.classes[pair.other] for pair in pairs]
    classes += _unused_names(reference.classes)[: len(spares)]
    matches = [abs(pair.r) for pair in pairs] + [float("nan")] * len(spares)
    return replace(templates, classes=tuple(classes), maps=np.array(maps)), matches


def on_same_channels(one: Templates, other: Templates) -> tuple[Templates, Templates]:
    """Put two sets on the channels of one of them.

    A model can be put anywhere, and otherwise the denser set is read at the sparser one's sites.
    """
    host = min(
        one, other, key=lambda it: (it.dipoles is not None, it.references is None, len(it.channels))
    )
    return one.moved_to(host.layout), other.moved_to(host.layout)


def _unused_names(taken: Sequence[str]) -> list[str]:
    return [name for name in _SPARE_NAMES if name not in taken]
