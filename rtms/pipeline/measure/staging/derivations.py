"""Chooses the derivations that a model reads, and cuts windows from their last 30 s."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from rtms.core.arrays import FFT_LANES, Bools, Floats, Ints, Records, Ring
from rtms.core.jit import kernel
from rtms.core.limits import RATE
from rtms.core.update import NOT_EEG
from rtms.montage.names import EYES, ear_of
from rtms.montage.sleep import chin_columns, is_one_electrode
from rtms.montage.sphere import site_position
from rtms.pipeline.plan import Plan
from rtms.pipeline.step import LabelledRows

WINDOW_S, LEAST_S = 30, 15
STAGING_RATE = 100
YASA = "yasa"
WINDOW_HZ = np.arange(WINDOW_S * STAGING_RATE) / (2 * WINDOW_S)
"""The frequencies at which `at_staging_rate` takes a filter's gain."""

REGIONS = {"eyes": ("Fp2", "Fp1"), "front": ("F4", "F3"), "back": ("O2", "O1")}
"""Each is read against the central channel of its side, so the source's reference drops out."""

_LENGTH, _LEAST = round(WINDOW_S * RATE), round(LEAST_S * RATE)
_AVERAGED = 2  # derivations of one kind, which are usually the right and the left
_NEAR = np.cos(np.radians(21))  # Oz can stand in for O1, and AF3 for Fp1
_LEFT_EAR, _RIGHT_EAR = ("M1", "A1", "TP9", "T9"), ("M2", "A2", "TP10", "T10")
_SPARES = 4
_CENTRAL = np.cos(np.radians(48))  # from C3 or C4; this takes in F3, Cz and P3


class Derivation(NamedTuple):
    """A column, or the difference of two. The scalp channels come first, then the auxiliary."""

    name: str
    plus: int
    minus: int | None = None


class Derivations:
    """Reads a source as a sleep lab would: central EEG against the opposite mastoid.

    Attributes
    ----------
    eeg : list of Derivation
        The best first. The later ones stand in while those are bad.
    regions : list of list of Derivation
        For each of the `REGIONS`, the sides that the source has.
    eog, emg : list of Derivation
        One each, if the source has it and the model is YASA's.
    picks : list of int
        The source's columns that these need beyond the scalp channels.
    """

    def __init__(self, plan: Plan) -> None:
        layout, settings = plan.layout, plan.settings
        self._layout, self.picks = layout, list[int]()
        in_scanner = settings.scanner or settings.tr or settings.removes_pulse
        with_eog_and_emg = (settings.staging_model or "").lower() == YASA
        # The scanner's artefact is removed from the scalp channels only.
        self._auxiliary = {} if in_scanner else dict(layout.auxiliary)
        left, right = self._ear(_LEFT_EAR), self._ear(_RIGHT_EAR)
        ears = {ear.plus for ear in (left, right) if ear}
        ranked = np.argsort(-self._centrality(), kind="stable").tolist()
        best = [Derivation(layout.names[c], c) for c in ranked if c not in ears][:_SPARES]
        self.eeg = [
            _against(each, ear)
            for each in best
            if (ear := (left or right) if layout.positions[each.plus, 0] > 0 else (right or left))
        ]
        self.eeg += best or [Derivation(layout.names[0], 0)]
        self.regions = [self._region(sites) for sites in REGIONS.values()]
        self.eog = self._eog(right or left) if with_eog_and_emg else []
        self.emg = self._emg() if with_eog_and_emg else []

    def notes(self) -> list[str]:
        """Warn if the EEG is not from where the stagers learnt."""
        if self._centrality()[self.eeg[0].plus] >= _CENTRAL:
            return []
        return [
            f"No channel lies near C3 or C4, so wakefulness and any sleep stage come from "
            f"{self.eeg[0].name}. They may be far less accurate there."
        ]

    def _centrality(self) -> Floats:
        centres = np.array([site_position("C4"), site_position("C3")]).T
        nearness = (self._layout.positions @ centres).max(axis=1)
        if self._layout.references is not None:  # Fpz-Cz is central by its reference
            nearness = np.maximum(nearness, (self._layout.references @ centres).max(axis=1) - 0.01)
        return (nearness + 1e-3 * self._layout.positions[:, 0]).round(6)  # C4 before C3

    def _region(self, sites: Sequence[str]) -> list[Derivation]:
        layout, found = self._layout, []
        for pair in zip(sites, ("C4", "C3"), strict=True):
            nearness = layout.positions @ np.array([*map(site_position, pair)]).T
            plus, minus = nearness.argmax(axis=0).tolist()
            references = layout.references
            is_alike = references is None or np.array_equal(references[plus], references[minus])
            if is_alike and nearness.max(axis=0).min() >= _NEAR:
                found.append(Derivation(f"{layout.names[plus]}-{layout.names[minus]}", plus, minus))
        return found

    def _ear(self, sites: Sequence[str]) -> Derivation | None:
        """Find an electrode at this ear that has the scalp channels' reference."""
        layout = self._layout
        for site in sites if layout.references is None else ():
            for column, label in self._auxiliary.items():
                if ear_of(label.text) == (site, layout.reference):
                    return self._take(column)._replace(name=site)
            if site in layout.names:
                return Derivation(site, layout.names.index(site))
        return None

    def _eog(self, ear: Derivation | None) -> list[Derivation]:
        for column, label in self._auxiliary.items():
            if label.not_scalp == EYES:
                eog = self._take(column)
                return [_against(eog, ear) if ear and is_one_electrode(label) else eog]
        return []

    def _emg(self) -> list[Derivation]:
        chin = [self._take(column) for column in chin_columns(self._auxiliary)]
        return [_against(*chin)] if len(chin) == 2 else chin

    def _take(self, column: int) -> Derivation:
        self.picks.append(column)
        index = len(self._layout.names) + len(self.picks) - 1
        return Derivation(self._auxiliary[column].text.strip(), index)


def _against(channel: Derivation, reference: Derivation) -> Derivation:
    return Derivation(f"{channel.name}-{reference.name}", channel.plus, reference.plus)


class Windows:
    """Keeps the recent EEG of some groups of derivations, and cuts windows of a length from it.

    Blinks, muscle and movement stay in, because they tell that a person is awake.
    """

    def __init__(
        self,
        plan: Plan,
        groups: Sequence[Sequence[Derivation]],
        length: int = _LENGTH,
        least: int = _LEAST,
    ) -> None:
        scalp, picks = len(plan.layout.names), Derivations(plan).picks
        sources = {None: -1} | {
            scalp + i: scalp + plan.others.index(p) for i, p in enumerate(picks)
        }
        self._pairs = np.array(
            [
                (sources.get(each.plus, each.plus), sources.get(each.minus, each.minus), number)
                for number, group in enumerate(groups)
                for each in group
            ]
        )
        self._length, self._least, self._end = length, least, 0
        self._ring = Ring(length, (len(self._pairs),), float, fill=np.nan)
        self._recent = self._ring.reserve(0)

    def add(self, rows: LabelledRows) -> None:
        self._recent, self._end = self._ring.reserve(len(rows.samples)), rows.end
        others = np.ascontiguousarray(rows.others, float)
        _derive(rows.eeg, others, rows.samples, NOT_EEG, self._pairs, self._recent[self._length :])

    def cut(self, ends: Sequence[int]) -> tuple[Floats, Bools]:
        """Cut the windows that end at these rows, from the first two usable derivations of a group.

        Return windows × samples, and ends × derivations that say which windows those are. Rows of
        zeros follow the windows. The ends must lie among the rows that were added last.
        """
        stops = np.array(ends, np.int64) + len(self._recent) - self._end
        most = len(ends) * min(len(self._pairs), _AVERAGED * (self._pairs[-1, 2] + 1))
        windows = np.empty((most + FFT_LANES, self._length), np.float32)
        is_cut = np.zeros((len(ends), len(self._pairs)), bool)
        count = _cut(self._recent, stops, self._pairs, self._least, windows, is_cut)
        windows[count : count + -count % FFT_LANES] = 0
        return windows[: count + -count % FFT_LANES], is_cut


@kernel
def _derive(
    eeg: Floats, others: Floats, samples: Records, unusable: int, pairs: Ints, out: Floats
) -> None:
    """The columns of ``others`` are counted on from those of ``eeg``, and −1 is no column."""
    scalp = eeg.shape[1]
    for j in range(len(pairs)):
        plus, minus = pairs[j, 0], pairs[j, 1]
        for i in range(len(out)):
            value = eeg[i, plus] if plus < scalp else others[i, plus - scalp]
            if minus >= 0:
                value -= eeg[i, minus] if minus < scalp else others[i, minus - scalp]
            out[i, j] = math.nan if samples[i]["reason"] & unusable else value


@kernel
def _cut(recent: Floats, stops: Ints, pairs: Ints, least: int, out: Floats, is_cut: Bools) -> int:
    """What is missing is cut out without leaving a step, and the rest is mirrored to the length."""
    count, last = 0, out.shape[1] - 1
    for end in range(len(stops)):
        found = 0
        for j in range(len(pairs)):
            if j and pairs[j, 2] != pairs[j - 1, 2]:
                found = 0
            if found == _AVERAGED:
                continue
            window, start = out[count], np.uint64(stops[end] - last - 1)
            newest, moves, is_whole = recent[stops[end] - 1, j], False, True
            for k in range(np.uint64(last + 1)):
                window[k] = level = recent[start + k, j] - newest
                moves, is_whole = moves | (level != 0), is_whole & (abs(level) < math.inf)
            first = 0
            if not is_whole:
                signal, first, level, moves = recent[start:, j], last, 0.0, False
                window[last] = 0
                for i in range(last, 0, -1):
                    step = signal[i - 1] - signal[i]
                    if math.isfinite(step):
                        first, level, moves = first - 1, level + step, moves | (step != 0)
                        window[first] = level
            if moves and last - first + 1 >= least:
                for i in range(first):
                    window[i] = window[last - abs(last - 2 * first + i)]
                count, found, is_cut[end, j] = count + 1, found + 1, True
    return count


def at_staging_rate(windows: Floats, gain: Floats) -> Floats:
    """Filter windows × samples without a shift in time, and resample them to 100 Hz.

    The windows are overwritten.
    """
    spectra = dct(windows, norm="forward", overwrite_x=True)[:, : len(gain)]
    return idct(spectra * gain.astype(spectra.dtype), norm="forward", overwrite_x=True)
