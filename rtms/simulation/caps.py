"""The channels of a simulated cap."""

import numpy as np

from rtms.base import limits
from rtms.base.errors import RtmsError
from rtms.head.sites import scalp_sites

_SLEEP = "F3 F4 C3 C4 O1 O2"
_CLINICAL = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
_RESEARCH = f"{_CLINICAL} FC5 FC1 FC2 FC6 CP5 CP1 CP2 CP6 FT9 FT10 TP9 TP10 Oz"
_DENSE = (
    f"{_RESEARCH} AF7 AF3 AFz AF4 AF8 F5 F1 F2 F6 FT7 FC3 FCz FC4 FT8 C5 C1 C2 C6 "
    "TP7 CP3 CPz CP4 TP8 P5 P1 P2 P6 PO7 PO3 POz PO4 PO8"
)
_USUAL = [cap.split() for cap in ("F7 F8 O1 O2", _SLEEP, _CLINICAL, _RESEARCH, _DENSE)]


def cap_of(count: int) -> tuple[str, ...]:
    """Name ``count`` sites: the largest usual cap that fits, then those that fill its gaps."""
    sites = {name: place for name, place in scalp_sites().items() if not name.startswith("N")}
    if not limits.MIN_CHANNELS <= count <= len(sites):
        raise RtmsError(
            f"No cap has {count} channels. Simulate {limits.MIN_CHANNELS} to {len(sites)}."
        )
    chosen = next(cap.copy() for cap in reversed(_USUAL) if len(cap) <= count)
    names, places = list(sites), np.array(list(sites.values()))
    nearness = (places @ np.array([sites[name] for name in chosen]).T).max(axis=1)
    while len(chosen) < count:
        loneliest = int(nearness.round(9).argmin())  # rounded, so ties break alike everywhere
        chosen.append(names[loneliest])
        nearness = np.maximum(nearness, places @ places[loneliest])
    return tuple(chosen)
