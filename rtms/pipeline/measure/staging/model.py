"""The five-stage model, its file and its step. The opinions of small networks are multiplied."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy.special import softmax

from rtms.core.arrays import Bools, Floats
from rtms.core.errors import RtmsError
from rtms.core.files import BUILT_IN, read_document, to_json, write_whole
from rtms.core.metrics import AASM_STAGES, STAGES
from rtms.pipeline.measure.staging.derivations import WINDOW_S
from rtms.pipeline.measure.staging.features import (
    INPUTS,
    SPECTRUM,
    Past,
    is_white_noise,
)
from rtms.pipeline.measure.staging.gaussian import GaussianModel
from rtms.pipeline.measure.staging.stager import TOO_LITTLE, UNFAMILIAR, Estimate, WindowStager
from rtms.pipeline.plan import Plan
from rtms.pipeline.product import product
from rtms.pipeline.step import EventQueue, LabelledRows

FORMAT = 2
BUILT_IN_MODEL = BUILT_IN / "staging.json"
N1, REM = AASM_STAGES.index("N1"), AASM_STAGES.index("REM")
_EXTREME = 4.0  # standard deviations
_WAKING_MEMORY_S = 60.0
_NOT_FROM_WAKING = 0.75 * np.array([0, 0, 1, 1, 1])
"""People fall asleep through N1, so after waking the other stages lose this much of their odds."""


def standardised(inputs: Floats, mean: Floats, spread: Floats) -> Floats:
    """Scale the inputs, and cap them so that no single one can overrule the others."""
    return np.clip((inputs - mean) / spread, -_EXTREME, _EXTREME)


@dataclass(frozen=True, eq=False)
class Network:
    """One hidden layer of rectified units. With four outputs, its N1 stands for REM too."""

    kind: str
    """Which inputs it takes."""
    weight: float
    """The power to which its probabilities are raised."""
    mean: Floats
    spread: Floats
    hidden: Floats
    output: Floats
    """Inputs × units for each of the two layers; the last row is the bias."""

    @property
    def knows_rem(self) -> bool:
        return self.output.shape[1] == len(AASM_STAGES)

    def scores(self, inputs: Floats) -> Floats:
        """Return rows × stages of log-probabilities, but for a constant in each row."""
        units = product(standardised(inputs, self.mean, self.spread), self.hidden[:-1])
        return product(np.maximum(units + self.hidden[-1], 0), self.output[:-1]) + self.output[-1]

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any]) -> Self:
        arrays = [np.array(entry[name], float) for name in ("mean", "spread", "hidden", "output")]
        return cls(entry["kind"], float(entry["weight"]), *arrays)

    def check_stages(self) -> None:
        """Raise a ValueError unless this is a whole network of a stager."""
        width, units = INPUTS[self.kind], self.hidden.shape[1]
        arrays = self.mean, self.spread, self.hidden, self.output
        shapes = [(width,), (width,), (width + 1, units), (units + 1, len(STAGES) + self.knows_rem)]
        is_whole = all(np.isfinite(each).all() for each in (*arrays, self.weight))
        if [each.shape for each in arrays] != shapes or not (is_whole and self.spread.all()):
            raise ValueError("a network does not give four or five stages")


@dataclass(frozen=True, eq=False)
class KnownSpectra:
    """The spectra of the training data, as a Gaussian. What lies far outside has no stage."""

    mean: Floats
    whitener: Floats
    farthest: float

    def distances(self, features: Floats) -> Floats:
        return np.linalg.norm(product(features[..., SPECTRUM] - self.mean, self.whitener), axis=-1)

    def include(self, features: Floats) -> Bools:
        is_near = np.isfinite(features).all(axis=-1) & (self.distances(features) <= self.farthest)
        return is_near & ~is_white_noise(features)

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any]) -> Self:
        mean, whitener = (np.array(entry[name], float) for name in ("mean", "whitener"))
        np.zeros(SPECTRUM.stop - SPECTRUM.start) @ (mean @ whitener)  # raises if a shape is wrong
        return cls(mean, whitener, float(entry["farthest"]))


@dataclass(frozen=True, eq=False)
class StagingModel:
    networks: Sequence[Network]
    known: KnownSpectra
    heeds_wakefulness: bool = False
    """Whether wakefulness weighs W against N1. It can, as it reads more of the scalp."""

    @property
    def knows_rem(self) -> bool:
        return any(network.knows_rem for network in self.networks)

    def stager(self, plan: Plan, events: EventQueue) -> "NetworkStager":
        return NetworkStager(plan, events, self)

    def probabilities(self, inputs: Mapping[str, Floats], is_known: Bools) -> Floats:
        """Return windows × stages, from windows × derivations × inputs of each kind.

        All networks decide among W, N1 or REM, N2 and N3. Those that know REM then divide the
        second share.
        """
        depths, split = np.zeros((len(is_known), len(STAGES))), np.zeros((len(is_known), 2))
        with_rem = sum(network.weight for network in self.networks if network.knows_rem)
        for network in self.networks:
            each = np.zeros((*is_known.shape, network.output.shape[1]))
            each[is_known] = network.scores(inputs[network.kind][is_known])
            scores = each.sum(axis=1) / is_known.sum(axis=1, keepdims=True).clip(min=1)
            if network.knows_rem:
                split += network.weight / with_rem * scores[:, [N1, REM]]
                scores[:, N1] = np.logaddexp(scores[:, N1], scores[:, REM])
            depths += network.weight * scores[:, : len(STAGES)]
        chances = np.column_stack((softmax(depths, axis=1), np.zeros(len(depths))))
        if with_rem:
            chances[:, [N1, REM]] = chances[:, [N1]] * softmax(split, axis=1)
        return chances

    def save(self, path: Path, trained_on: Mapping[str, Any]) -> None:
        parts = {"known": _rounded(self.known), "heeds_wakefulness": self.heeds_wakefulness}
        save_networks(path, self.networks, trained_on=trained_on, **parts)


def save_networks(path: Path, networks: Sequence[Network], **parts: Any) -> None:
    """Write a model as JSON, with one line for each part."""
    document = {"format": FORMAT, **parts, "networks": [_rounded(each) for each in networks]}
    lines = ",\n".join(f' "{key}": {to_json(value)}' for key, value in document.items())
    write_whole(path, f"{{\n{lines}\n}}\n")


class NetworkStager(WindowStager):
    """A row gets the stage of the last window that ended by its time."""

    stride_s = 5.0

    def __init__(self, plan: Plan, events: EventQueue, model: StagingModel) -> None:
        super().__init__(plan, events)
        self._estimator = Estimator(model, len(self.derivations.eeg), self.stride_s)
        self._waking_odds: Mapping[int, float] = {}
        self.estimate([], [], self.describe([]))  # so that the first window waits for no kernel

    def watch(self, rows: LabelledRows) -> None:
        self._waking_odds = rows.waking_odds
        super().watch(rows)

    def estimate(
        self, ends: Sequence[int], times: Sequence[float], features: Floats
    ) -> Sequence[Estimate]:
        return self._estimator.next(features, np.array([self._waking_odds[end] for end in ends]))


class Estimator:
    """Turns the features of one window after another into estimates."""

    def __init__(self, model: StagingModel, derivations: int, stride_s: float) -> None:
        self._model, self._past = model, Past(derivations, offsets=round(WINDOW_S / stride_s))
        self._decay = 1 - stride_s / _WAKING_MEMORY_S
        self._waking = self._weight = 0.0

    def next(self, features: Floats, waking_odds: Floats) -> list[Estimate]:
        """Take the next windows × derivations × features, and the log odds of their wakefulness."""
        is_known = self._model.known.include(features)
        inputs = self._past.inputs(np.where(is_known[..., None], features, np.nan))
        odds, has_stage = self._model.probabilities(inputs, is_known), is_known.sum(axis=1) > 0
        waking = [*map(self._recent_waking, odds[has_stage, 0].tolist())]
        odds[has_stage] *= 1 - np.outer(waking, _NOT_FROM_WAKING)
        if self._model.heeds_wakefulness:
            # W and N1 only divide their share anew, because wakefulness takes much REM for waking.
            share = odds[:, 0] + odds[:, N1]
            odds[:, 0] *= np.exp(np.nan_to_num(waking_odds))
            odds[:, [0, N1]] *= (share / (odds[:, 0] + odds[:, N1]))[:, None]
        whys = np.where(np.isnan(features).all(axis=(1, 2)), TOO_LITTLE, UNFAMILIAR).tolist()
        rows = zip(odds / odds.sum(axis=1, keepdims=True), has_stage, whys, strict=True)
        return [chances if is_staged else why for chances, is_staged, why in rows]

    def _recent_waking(self, chance: float) -> float:
        """Return the mean probability of W in the windows before this one, and add this one's."""
        before, self._weight = self._waking, self._decay * self._weight + 1
        self._waking += (chance - before) / self._weight
        return before


def load_model(path: str | Path | None = None) -> StagingModel | GaussianModel:
    """Read a model of any format, by default the built-in one."""
    path = Path(path or BUILT_IN_MODEL)
    document = read_document(path, "a staging model", FORMAT)
    try:
        if document["format"] < FORMAT:
            return GaussianModel.from_dict(document)
        networks = [Network.from_dict(entry) for entry in document["networks"]]
        for network in networks:
            network.check_stages()
        if not min(network.weight for network in networks) > 0:
            raise ValueError("a weight is not positive")
        known = KnownSpectra.from_dict(document["known"])
        return StagingModel(networks, known, document.get("heeds_wakefulness") is True)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise RtmsError(
            f'"{path}" is not a staging model ({error!r}). Make one with rtms fit-staging.'
        ) from None


def built_in_model() -> StagingModel:
    model = load_model()
    assert isinstance(model, StagingModel)
    return model


def _rounded(part: Network | KnownSpectra) -> dict[str, Any]:
    return {
        name: value if isinstance(value, str) else np.asarray(value, float).round(4)
        for name, value in vars(part).items()
    }
