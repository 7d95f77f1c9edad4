"""Designs the live filter as the best match, for its look-ahead, to the offline reference.

The reference is a third-order Butterworth band-pass run forward and backward. The live filter is
a gentle causal high-pass, which removes offsets and drift, followed by an FIR. The FIR is the
least-squares (Wiener) fit of the whole chain to the reference, for a model of the EEG's spectrum.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import solve_toeplitz

from rtms.base.arrays import Floats
from rtms.base.limits import RATE

TAP_GROUP = 8
"""The number of taps is a multiple of this, which is how many the kernel takes at a time."""
_GRID = 2**15


@lru_cache(maxsize=8)
def design(band: tuple[float, float], lookahead: int) -> tuple[Floats, Floats]:
    """Return the high-pass as (gain, a1, a2), and the FIR's taps from the oldest sample on."""
    past = int(np.clip(max(300 / band[0], 1.5 * lookahead), 150, 500))  # a longer one gains little
    count = -(-(past + lookahead + 1) // TAP_GROUP) * TAP_GROUP
    highpass = _highpass(band[0] / (4 if band[0] < 1 else 8))

    frequency = np.fft.rfftfreq(_GRID, 1 / RATE)
    lag = np.exp(-2j * np.pi * frequency / RATE)
    gain, a1, a2 = highpass
    first = gain * (1 - lag) ** 2 / (1 + a1 * lag + a2 * lag**2)
    wanted = _reference(frequency, band) * lag**lookahead
    power = _model_spectrum(frequency)
    autocorrelation = np.fft.irfft(power * np.abs(first) ** 2)[:count]
    crosscorrelation = np.fft.irfft(power * first.conj() * wanted)[:count]
    taps = solve_toeplitz(autocorrelation, crosscorrelation)
    return highpass, np.ascontiguousarray(taps[::-1], dtype=np.float32)


def _highpass(edge: float) -> Floats:
    """A second-order Butterworth, by the bilinear transform."""
    k = np.tan(np.pi * edge / RATE)
    return np.array([1, 2 * (k**2 - 1), 1 - 2**0.5 * k + k**2]) / (1 + 2**0.5 * k + k**2)


def _reference(frequency: Floats, band: tuple[float, float]) -> Floats:
    """The squared magnitude of a third-order Butterworth band-pass."""
    low, high = np.tan(np.pi * np.array(band) / RATE)
    warped = np.tan(np.pi * np.clip(frequency, 1e-6, RATE / 2 - 1e-6) / RATE)
    return 1 / (1 + ((warped**2 - low * high) / (warped * (high - low))) ** 6)


def _model_spectrum(frequency: Floats) -> Floats:
    """A 1/f background with an alpha bump, and both mains frequencies as strong lines."""

    def bump(centre: float, width: float) -> Floats:
        return np.exp(-0.5 * ((frequency - centre) / width) ** 2)

    background = (11.5 / (frequency + 1.5)) ** 1.5  # 1 at 10 Hz
    return background + 5 * bump(10, 1.5) + 300 * (bump(50, 0.3) + bump(60, 0.3))
