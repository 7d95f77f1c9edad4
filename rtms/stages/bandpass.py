"""The band-pass: live with a look-ahead, and the offline reference that it imitates."""

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.jit import kernel
from rtms.base.limits import RATE
from rtms.base.stretches import stretches
from rtms.stages.filter_design import TAP_GROUP, design
from rtms.stages.ring import Ring

_TILE = 1024  # values filtered at a time, few enough to stay in the fastest cache


class BandPass:
    """Filters a signal that starts at zero. Its output is ``delay`` samples late."""

    def __init__(self, channels: int, band: tuple[float, float], lookahead: int) -> None:
        self.delay = lookahead
        self._highpass, self._taps = design(band, lookahead)
        self._state = np.zeros((2, channels))
        self._recent = Ring(len(self._taps) - 1, (channels,), np.float32)

    def process(self, signal: Floats) -> Floats:
        recent = self._recent.reserve(len(signal))
        out = np.zeros(signal.shape, np.float32)
        _filter(signal, self._highpass, self._state, recent, self._taps, out)
        return out


def zero_phase(eeg: Floats, band: tuple[float, float]) -> Floats:
    """Filter forward and backward, as the literature does, each stretch between NaNs by itself."""
    from scipy.signal import butter, sosfiltfilt

    sections = butter(3, band, "bandpass", fs=RATE, output="sos")
    shortest = 3 * (2 * len(sections) + 1)
    filtered = np.full(eeg.shape, np.nan)
    for channel, trace in enumerate(eeg.T):
        for start, stop in stretches(np.isfinite(trace)):
            if stop - start > shortest:
                stretch = trace[start:stop].astype(float)
                filtered[start:stop, channel] = sosfiltfilt(sections, stretch)
    return filtered


@kernel
def _filter(
    signal: Floats, highpass: Floats, state: Floats, recent: Floats, taps: Floats, out: Floats
) -> None:
    _high_pass(signal, highpass, state, recent[len(taps) - 1 :])
    # Every channel has the same taps, so the rows are one long vector with a tap every `width`.
    source, target, width = recent.ravel(), out.ravel(), signal.shape[1]
    for start in range(0, len(target), _TILE):
        tile = target[start : start + _TILE]
        for tap in range(0, len(taps), TAP_GROUP):
            _add_taps(tile, source[start + tap * width :], width, taps[tap:])


@kernel
def _high_pass(signal: Floats, highpass: Floats, state: Floats, out: Floats) -> None:
    gain, a1, a2 = highpass[0], highpass[1], highpass[2]
    near, far = state[0], state[1]
    for i in range(len(signal)):
        for channel in range(signal.shape[1]):
            x = gain * signal[i, channel]
            y = x + near[channel]
            y = y if abs(y) > 1e-20 else 0.0  # a flat channel would decay into slow subnormals
            near[channel] = far[channel] - 2 * x - a1 * y
            far[channel] = x - a2 * y
            out[i, channel] = y


@kernel
def _add_taps(tile: Floats, source: Floats, width: int, taps: Floats) -> None:
    """Add a group of taps in one pass, spelt out so that they stay in registers."""
    h0, h1, h2, h3, h4, h5, h6, h7 = taps[:TAP_GROUP]
    x0, x1, x2, x3 = source, source[width:], source[2 * width :], source[3 * width :]
    x4, x5, x6, x7 = x3[width:], x3[2 * width :], x3[3 * width :], x3[4 * width :]
    for i in range(len(tile)):
        total = tile[i] + h0 * x0[i] + h1 * x1[i] + h2 * x2[i] + h3 * x3[i]
        tile[i] = total + h4 * x4[i] + h5 * x5[i] + h6 * x6[i] + h7 * x7[i]
