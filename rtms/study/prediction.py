"""Vigilance predicted from the microstate parameters by linear SVR, after Krylova et al. (2021)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn import config_context
from sklearn.svm import LinearSVR

from rtms.base.arrays import Floats, Ints
from rtms.study.inference import varies
from rtms.study.measures import Series
from rtms.study.timeseries import FEWEST_EPOCHS

FEWEST_TO_PERMUTE = 4

_FOLDS = 8
_MOST_TRAINING_EPOCHS = 4000  # ample for 24 weights; whole nights would only take longer


class Prediction(NamedTuple):
    """``r`` is the mean over subjects, each predicted by a model that never saw them."""

    subjects: int
    r: float = math.nan
    null_mean: float = math.nan
    null_95: float = math.nan
    p: float = math.nan


def predict(
    runs: Sequence[Series], names: Sequence[str], permutations: int, rng: np.random.Generator
) -> Prediction:
    """Cross-validate by subject; for the null, do it again with vigilance swapped among them."""
    features, targets = _by_subject(runs, names)
    count = len(targets)
    if count < 2:
        return Prediction(count)
    folds = np.arange(count) % _FOLDS
    r = _cross_validate(features, targets, folds)
    if count < FEWEST_TO_PERMUTE:
        return Prediction(count, r)
    null = np.empty(permutations)
    for index in range(permutations):
        donors = zip(rng.permutation(count), features, strict=True)
        swapped = [np.resize(targets[donor], len(own)) for donor, own in donors]
        null[index] = _cross_validate(features, swapped, folds)
    p = (1 + np.sum(null >= r)) / (1 + permutations)
    return Prediction(count, r, null.mean(), np.quantile(null, 0.95), p)


def _by_subject(runs: Sequence[Series], names: Sequence[str]) -> tuple[list[Floats], list[Floats]]:
    """Standardise each run, so that differences between runs predict nothing."""
    tables: dict[str, list[Floats]] = {}
    for subject, _, epochs in runs:
        kept = epochs[epochs["vigilance"].notna() & epochs[names].notna().any(axis=1)]
        if len(kept) >= FEWEST_EPOCHS and varies(kept["vigilance"].to_numpy()):
            kept = kept[["vigilance", *names]]
            scores = (kept - kept.mean()) / kept.std().where(lambda spread: spread > 1e-12)
            tables.setdefault(subject, []).append(scores.fillna(0.0).to_numpy())
    joined = [np.vstack(each) for each in tables.values()]
    return [each[:, 1:] for each in joined], [each[:, 0] for each in joined]


@config_context(assume_finite=True, skip_parameter_validation=True)
def _cross_validate(features: list[Floats], targets: list[Floats], folds: Ints) -> float:
    scores = []
    for fold in np.unique(folds):
        training = np.flatnonzero(folds != fold)
        step = math.ceil(sum(len(targets[i]) for i in training) / _MOST_TRAINING_EPOCHS)
        x, y = (np.concatenate([each[i][::step] for i in training]) for each in (features, targets))
        # Standard scores span about five times the paper's 0 to 1, so its C of 1 is 1/25 here.
        model = LinearSVR(C=0.04, epsilon=0.1, loss="squared_epsilon_insensitive", dual=False)
        weights = model.fit(x, y).coef_
        for i in np.flatnonzero(folds == fold):
            predicted = features[i] @ weights
            can_tell = varies(predicted) and varies(targets[i])
            scores.append(np.corrcoef(predicted, targets[i])[0, 1] if can_tell else 0.0)
    return float(np.mean(scores))
