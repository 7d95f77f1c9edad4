"""The live band-pass with its look-ahead, and the offline reference that it imitates.

The reference is a third-order Butterworth band-pass run forward and backward. The live filter is
a gentle causal high-pass, which removes offsets and drift, followed by an FIR. The FIR is the
least-squares (Wiener) fit of the whole chain to the reference, for a model of the EEG's spectrum.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import solve_toeplitz

from rtms.core.arrays import Floats, stretches
from rtms.core.jit import kernel
from rtms.core.limits import RATE
from rtms.pipeline.label.convolution import Convolution

_TAP_GROUP = 8  # the number of taps is a multiple of this
_GRID = 2**15
_FILTERED_VALUES = 2**21  # at once, because SciPy makes several copies of them


@lru_cache(maxsize=8)
def design(band: tuple[float, float], lookahead: int) -> tuple[Floats, Floats]:
    """Return the high-pass as (gain, a1, a2), and the FIR's taps, the oldest sample's first."""
    past = int(np.clip(max(300 / band[0], 1.5 * lookahead), 150, 500))  # a longer one gains little
    count = -(-(past + lookahead + 1) // _TAP_GROUP) * _TAP_GROUP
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


class BandPass:
    """Filters a signal that starts at zero. Its output is ``delay`` samples late."""

    def __init__(self, channels: int, band: tuple[float, float], lookahead: int) -> None:
        self.delay = lookahead
        self._highpass, taps = design(band, lookahead)
        self._state = np.zeros((2, channels))
        self._fir = Convolution(taps[::-1], channels)

    def process(self, signal: Floats) -> Floats:
        filtered = np.empty(signal.shape, np.float32)
        _high_pass(signal, self._highpass, self._state, filtered)
        return self._fir.process(filtered)


def zero_phase(eeg: Floats, band: tuple[float, float] | None) -> Floats:
    """Filter forward and backward, as the literature does, each stretch between NaNs by itself."""
    from scipy.signal import butter, sosfiltfilt

    if band is None:
        return np.array(eeg, dtype=float)
    sections = butter(3, band, "bandpass", fs=RATE, output="sos")
    shortest = 3 * (2 * len(sections) + 1)
    filtered = np.full(eeg.shape, np.nan)
    is_whole = np.isfinite(eeg).all(axis=0) & (len(eeg) > shortest)
    whole, at_once = np.flatnonzero(is_whole), max(_FILTERED_VALUES // (len(eeg) or 1), 1)
    for first in range(0, len(whole), at_once):
        group = whole[first : first + at_once]
        filtered[:, group] = sosfiltfilt(sections, eeg.T[group].astype(float)).T
    for channel in np.flatnonzero(~is_whole):
        trace = eeg[:, channel]
        for start, stop in stretches(np.isfinite(trace)):
            if stop - start > shortest:
                stretch = trace[start:stop].astype(float)
                filtered[start:stop, channel] = sosfiltfilt(sections, stretch)
    return filtered


@kernel
def _high_pass(signal: Floats, highpass: Floats, state: Floats, out: Floats) -> None:
    gain, a1, a2 = highpass[0], highpass[1], highpass[2]
    near, far = state[0], state[1]
    for i in range(len(signal)):
        for channel in range(signal.shape[1]):
            x = gain * signal[i, channel]
            y = x + near[channel]
            near[channel] = far[channel] - 2 * x - a1 * y
            # Without the tiny terms, a flat channel would decay into slow subnormal numbers.
            far[channel] = (x + 1e-30) - a2 * y
            out[i, channel] = y if abs(y) > 1e-20 else 0.0
