"""One band's covariance maps, their permutation test and their R, from sums over blocks."""

import numpy as np
from scipy.fft import irfft, rfft
from scipy.signal import detrend

from rtms.base.arrays import Floats

PERMUTATIONS = 999


class Covariance:
    """Takes timelines, classes × samples, with envelopes, channels × samples.

    The null rotates each block's timelines against its envelopes by a random step, which keeps
    the autocorrelation of both and the correlation between channels.
    """

    def __init__(self, classes: int, channels: int, rng: np.random.Generator) -> None:
        self._rng, self._classes, self._count = rng, classes, 0
        self._sums = np.zeros(classes + channels)
        self._products = np.zeros((classes + channels,) * 2)
        self._rotated = np.zeros((classes, channels, 1 + PERMUTATIONS))

    def add(self, timelines: Floats, envelopes: Floats) -> None:
        both, length = np.vstack([timelines, envelopes]), timelines.shape[1]
        self._count += length
        self._sums += both.sum(axis=1)
        self._products += both @ both.T
        steps = np.append(0, self._rng.integers(length, size=PERMUTATIONS))
        # A shared trend would pass for coupling. Taken out of both sides, it narrows the null.
        spectra = rfft(detrend(envelopes))
        for rotated, timeline in zip(self._rotated, rfft(timelines), strict=True):
            rotated += irfft(timeline.conj() * spectra, length)[:, steps]

    def maps(self) -> tuple[Floats, Floats, Floats]:
        """Return beta, classes × channels, then each class's p and r; NaN if it never occurs."""
        classes, means = self._classes, self._sums / self._count
        covariance = self._products / self._count - np.outer(means, means)
        cross, among = covariance[:classes, classes:], covariance[classes:, classes:]
        with np.errstate(invalid="ignore", divide="ignore"):
            beta = cross / means[:classes, None]
            projected = np.sum(beta @ among * beta, axis=1)
            r = np.sum(beta * cross, axis=1) / np.sqrt(projected * covariance.diagonal()[:classes])
        strength = np.square(self._rotated).sum(axis=1)
        p = np.mean(strength >= strength[:, :1], axis=1)
        return beta, np.where(np.isnan(r), np.nan, p), r
