"""Runs YASA's pretrained classifier on a night that is still going on.

YASA (Vallat & Walker, 2021, eLife 10:e70092) describes whole recordings. Here its features are
computed one epoch at a time, and scaled by the night so far.
"""

import warnings
from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import simpson
from scipy.ndimage import convolve1d
from scipy.signal import firwin, freqz, welch

from rtms.core.arrays import Bools, Floats
from rtms.core.errors import RtmsError
from rtms.pipeline.measure.staging.derivations import (
    STAGING_RATE,
    WINDOW_HZ,
    WINDOW_S,
    Derivation,
    at_staging_rate,
)
from rtms.pipeline.measure.staging.model import KnownSpectra, built_in_model
from rtms.pipeline.measure.staging.stager import TOO_LITTLE, UNFAMILIAR, Estimate, WindowStager
from rtms.pipeline.plan import Plan
from rtms.pipeline.step import EventQueue

_INSTALL = 'Install it with: pip install "rtms-eeg[yasa]"'
_SIGNAL_SETS = ("eeg", "eeg+eog", "eeg+emg", "eeg+eog+emg")
_CLASSIFIER_VERSION = "0.5.0"
_STAGES = ("W", "N1", "N2", "N3", "R")
_NIGHT_S = 8 * 3600  # stands in for the length of the night, which is not known yet
_MOST_EPOCHS = 12 * 3600 // WINDOW_S
_BANDS = {
    "sdelta": (0.4, 1), "fdelta": (1, 4), "theta": (4, 8),
    "alpha": (8, 12), "sigma": (12, 16), "beta": (16, 30),
}  # fmt: skip
_SMOOTHING = {
    "_c7min_norm": 1 - np.abs(np.arange(-7, 8)) / 8,
    "_p2min_norm": np.r_[0, 0, 0, 1, 1, 1, 1],
}


def _low_pass(taps: int, hz: float) -> Floats:
    return np.abs(freqz(firwin(taps, hz, fs=STAGING_RATE), worN=WINDOW_HZ, fs=STAGING_RATE)[1])


_GAIN = _low_pass(45, 33.75) - _low_pass(825, 0.2)
"""MNE's default filter for 0.4–30 Hz."""


@dataclass(frozen=True, eq=False)
class YasaModel:
    classifiers: Mapping[str, Any]
    """By the signals that each needs."""
    known: KnownSpectra
    knows_rem = True

    def stager(self, plan: Plan, events: EventQueue) -> "YasaStager":
        return YasaStager(plan, events, self)


@cache
def load_yasa() -> YasaModel:
    """Read the classifiers without importing YASA itself, which takes many seconds."""
    package = find_spec("yasa")
    if not (package and package.origin and find_spec("lightgbm")):
        raise RtmsError(f"--staging-model yasa needs YASA, which is not installed. {_INSTALL}")
    import joblib

    folder = Path(package.origin).with_name("classifiers")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an older scikit-learn stored the names of the stages
            classifiers = {
                signals: joblib.load(folder / f"clf_{signals}_lgb_{_CLASSIFIER_VERSION}.joblib")
                for signals in _SIGNAL_SETS
            }
    except (OSError, ImportError) as error:
        raise RtmsError(
            f"YASA's classifier cannot be loaded ({error}). {_INSTALL}. On macOS, LightGBM also "
            "needs: brew install libomp"
        ) from None
    return YasaModel(classifiers, built_in_model().known)


class YasaStager(WindowStager):
    """Stages each epoch in a thread, so that no label waits for it."""

    stride_s = WINDOW_S
    allowance_s = 1.0

    def __init__(self, plan: Plan, events: EventQueue, model: YasaModel) -> None:
        super().__init__(plan, events)
        self._model = model
        self._signals = dict(zip(("eeg", "eog", "emg"), self.groups(), strict=True))
        self._nights = {signal: Night(signal) for signal in self._signals}
        self._worker = ThreadPoolExecutor(1, "yasa")
        used = (f"{each[0].name} as {kind.upper()}" for kind, each in self._signals.items() if each)
        self.notes = [
            f"YASA reads {', '.join(used)}. It needs whole nights, and is poor on naps and scans."
        ]

    def groups(self) -> Sequence[Sequence[Derivation]]:
        return self.derivations.eeg, self.derivations.eog, self.derivations.emg

    def estimate(
        self, ends: Sequence[int], times: Sequence[float], features: Floats
    ) -> Sequence[Future[Estimate]]:
        return [
            self._worker.submit(self._estimate, time, own, *self.windows.cut([end]))
            for end, time, own in zip(ends, times, features, strict=True)
        ]

    def _estimate(self, end_s: float, features: Floats, cut: Floats, is_cut: Bools) -> Estimate:
        kinds = [kind for kind, derivations in self._signals.items() for _ in derivations]
        windows: dict[str, Floats] = {}
        for kind, window in zip(compress(kinds, is_cut[0]), cut, strict=False):
            windows.setdefault(kind, window.astype(float))
        if "eeg" not in windows:
            return TOO_LITTLE
        if not self._model.known.include(features[is_cut[0]])[0]:
            return UNFAMILIAR
        start_s = end_s - WINDOW_S
        values = {"time_hour": start_s / 3600, "time_norm": min(start_s / _NIGHT_S, 1)}
        for signal, window in windows.items():
            values |= self._nights[signal].add(at_staging_rate(window[None], _GAIN)[0])
        classifier = self._model.classifiers["+".join(windows)]
        row = np.array([[values[name] for name in classifier.feature_name_]], np.float32)
        chances = classifier.booster_.predict(row, num_threads=1)[0]
        return chances[[list(classifier.classes_).index(stage) for stage in _STAGES]]


class Night:
    """The features of one signal, in the epochs of the last 12 hours."""

    def __init__(self, signal: str) -> None:
        self._signal = signal
        self._epochs: deque[Floats] = deque(maxlen=_MOST_EPOCHS)

    def add(self, epoch: Floats) -> dict[str, float]:
        """Take a filtered epoch, and return the features that YASA gives the last of a night."""
        features = epoch_features(epoch)
        self._epochs.append(np.array([*features.values()]))
        night = np.array(self._epochs)
        versions = {"": night[-1]}
        for suffix, weights in _SMOOTHING.items():
            smooth = convolve1d(night, weights, axis=0, mode="constant")
            smooth /= convolve1d(np.ones((len(night), 1)), weights, axis=0, mode="constant")
            low, middle, high = np.percentile(smooth, (5, 50, 95), axis=0)
            versions[suffix] = (smooth[-1] - middle) / np.where(high - low > 1e-12, high - low, 1)
        return {
            f"{self._signal}_{name}{suffix}": value
            for suffix, values in versions.items()
            for name, value in zip(features, values.tolist(), strict=True)
        }


def epoch_features(epoch: Floats) -> dict[str, float]:
    """Describe 30 s at 100 Hz, in µV, under the names that the classifiers know."""
    centred, slope = epoch - epoch.mean(), np.diff(epoch)
    mobility = slope.std() / epoch.std()
    turns, length = _sign_changes(slope), len(epoch)
    return _spectral(epoch) | {
        "std": epoch.std(ddof=1),
        "iqr": np.ptp(np.percentile(epoch, (25, 75))),
        "skew": np.mean(centred**3) / epoch.var() ** 1.5,
        "kurt": np.mean(centred**4) / epoch.var() ** 2 - 3,
        "nzc": _sign_changes(epoch),
        "hmob": mobility,
        "hcomp": np.diff(slope).std() / slope.std() / mobility,
        "perm": _permutation_entropy(epoch),
        "higuchi": _higuchi_dimension(epoch),
        "petrosian": np.log(length) / np.log(length**2 / (length + 0.4 * turns)),
    }


def _spectral(epoch: Floats) -> dict[str, float]:
    hz, density = welch(epoch, STAGING_RATE, "hamming", 5 * STAGING_RATE, average="median")

    def within(low: float, high: float) -> Floats:
        return density[(hz >= low) & (hz <= high)]

    whole = within(0.4, 30)
    shares = {name: simpson(within(*band)) / simpson(whole) for name, band in _BANDS.items()}
    delta = shares["sdelta"] + shares["fdelta"]
    return shares | {
        "dt": delta / shares["theta"],
        "ds": delta / shares["sigma"],
        "db": delta / shares["beta"],
        "at": shares["alpha"] / shares["theta"],
        "abspow": np.trapezoid(whole, dx=hz[1]),
    }


def _sign_changes(values: Floats) -> int:
    return int(np.count_nonzero(np.diff(np.signbit(values))))


def _permutation_entropy(epoch: Floats) -> float:
    first, second, third = epoch[:-2], epoch[1:-1], epoch[2:]
    counts = np.bincount((first > second) + 2 * (second > third) + 4 * (first > third))
    shares = counts[counts > 0] / len(first)
    return -(shares * np.log(shares)).sum() / np.log(6)


def _higuchi_dimension(epoch: Floats) -> float:
    lags = np.arange(1, 11)
    lengths = [np.abs(epoch[lag:] - epoch[:-lag]).mean() / lag**2 for lag in lags]
    return -np.polyfit(np.log(lags), np.log(lengths), 1)[0]
