"""A long FIR that adds no delay, and costs little more than a short one.

The samples are grouped in *frames* on a fixed grid of sample numbers. What the earlier frames add
to a frame's output is worked out by FFT as that frame begins. What its own samples add is summed
directly as they come. So no output waits for a frame to fill, and none depends on the chunking.

The FFT is our own, because it takes all channels in one vector loop, which makes it several times
as fast as SciPy's. It reads two frames as the real and the imaginary part of a polynomial, and
evaluates that at the roots of z^FRAME = i. A product of such values is a convolution.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtms.core.arrays import Floats
from rtms.core.jit import kernel, subkernel

FRAME = 64
_GROUP = 8  # taps that are added in one pass
_LANES = 32  # channels that fill the vector loops
_REAL, _IMAGINARY = range(2)


class Convolution:
    """Filters each channel with the same ``taps``, which begin with that of the newest sample."""

    def __init__(self, taps: Floats, channels: int) -> None:
        frames = 2 * math.ceil((len(taps) - 1) / (2 * FRAME))  # the earlier ones that are kept
        padded = np.zeros((frames + 1) * FRAME)
        padded[: len(taps)] = taps
        roots = np.full(2 * FRAME, 1j)  # a binary tree: a node's children are its square roots
        for node in range(1, FRAME):
            roots[2 * node : 2 * node + 2] = np.sqrt(roots[node]) * np.array([1, -1])
        reaching = [padded[age * FRAME : (age + 2) * FRAME] for age in range(frames)]
        responses = np.array([np.polyval(part[::-1], roots[FRAME:]) for part in reaching])
        first_taps = padded[:FRAME].astype(np.float32)
        self._filter = first_taps, _as_pairs(responses / FRAME), _as_pairs(roots[::2])
        shapes = (_GROUP + FRAME,), (frames, 2, FRAME), (2, FRAME)
        self._state = [np.zeros((*shape, channels), np.float32) for shape in shapes]
        self._memory, self._lanes, self._count = len(padded), _LANES // channels, 0

    def process(self, signal: Floats) -> Floats:
        """Return the filtered rows. They take the place of the ``signal``, which is float32."""
        rest = signal
        if self._lanes > 1 and len(signal) > (self._lanes + 1) * self._memory:
            rest = signal[self._side_by_side(signal) :]
        _convolve(rest, self._count, *self._filter, *self._state)
        self._count += len(rest)
        return signal

    def _side_by_side(self, signal: Floats) -> int:
        """Filter stretches of a few long channels as if they were many, and return the rows done.

        The stretches overlap by the filter's memory, after which their output is exact.
        """
        lanes, memory, width = self._lanes, self._memory, signal.shape[1]
        length = (len(signal) - memory) // (lanes * FRAME) * FRAME
        stretches = sliding_window_view(signal, memory + length, axis=0)[::length][:lanes]
        wide = stretches.transpose(2, 0, 1).copy()
        state = [np.tile(each, lanes) for each in self._state]
        _convolve(wide.reshape(len(wide), -1), self._count, *self._filter, *state)
        self._state = [each[..., -width:].copy() for each in state]
        self._count += len(wide)
        done = memory + lanes * length
        signal[:memory] = wide[:memory, 0]
        signal[memory:done].reshape(lanes, length, width)[:] = wide[memory:].swapaxes(0, 1)
        return done


def _as_pairs(values: Floats) -> Floats:
    return np.stack((values.real, values.imag), axis=-1).astype(np.float32)


@kernel
def _convolve(
    signal: Floats, count: int, first_taps: Floats, responses: Floats, twiddles: Floats,
    frame: Floats, spectra: Floats, from_past: Floats,
) -> None:  # fmt: skip
    """``frame`` holds zeros and then the frame's samples, and ``spectra`` the earlier frames."""
    # Every channel has the same taps, so the rows are one long vector with a tap every `width`.
    width, done = signal.shape[1], 0
    while done < len(signal):
        number, start = divmod(count + done, FRAME)
        stop = min(FRAME, start + len(signal) - done)
        rows = signal[done : done + stop - start].ravel()
        _copy(rows, frame[_GROUP + start :].ravel())
        sums = from_past[_IMAGINARY]
        for lag in range(0, stop, _GROUP):
            first = max(start, lag)
            oldest = frame[first - lag + 1 :].ravel()
            _add_taps(sums[first:stop].ravel(), oldest, width, first_taps[lag:])
        _copy(sums[start:stop].ravel(), rows)
        done += stop - start
        if stop == FRAME:
            newest = number % len(spectra)
            _copy(frame[_GROUP:].ravel(), spectra[newest, _REAL].ravel())
            _clear(spectra[newest, _IMAGINARY].ravel())
            _transform(spectra[newest], twiddles)
            _multiply(spectra, newest, responses, from_past)
            _transform_back(from_past, twiddles)


@subkernel
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@subkernel
def _clear(values: Floats) -> None:
    for i in range(len(values)):
        values[i] = 0


@subkernel
def _add_taps(sums: Floats, oldest: Floats, width: int, taps: Floats) -> None:
    """Add a group of taps in one pass, spelt out so that they stay in registers."""
    h0, h1, h2, h3, h4, h5, h6, h7 = taps[:_GROUP]
    x7, x6, x5, x4 = oldest, oldest[width:], oldest[2 * width :], oldest[3 * width :]
    x3, x2, x1, x0 = x4[width:], x4[2 * width :], x4[3 * width :], x4[4 * width :]
    for i in range(len(sums)):
        total = sums[i] + h0 * x0[i] + h1 * x1[i] + h2 * x2[i] + h3 * x3[i]
        sums[i] = total + h4 * x4[i] + h5 * x5[i] + h6 * x6[i] + h7 * x7[i]


@subkernel
def _multiply(spectra: Floats, newest: int, responses: Floats, total: Floats) -> None:
    """Sum each kept frame's spectrum times the response for its age, two frames in a pass."""
    _clear(total.ravel())
    for age in range(0, len(spectra), 2):
        young, old = spectra[newest - age], spectra[newest - age - 1]
        for root in range(FRAME):
            a0, b0 = responses[age, root, _REAL], responses[age, root, _IMAGINARY]
            a1, b1 = responses[age + 1, root, _REAL], responses[age + 1, root, _IMAGINARY]
            for c in range(total.shape[2]):
                x0, y0 = young[_REAL, root, c], young[_IMAGINARY, root, c]
                x1, y1 = old[_REAL, root, c], old[_IMAGINARY, root, c]
                total[_REAL, root, c] += a0 * x0 - b0 * y0 + a1 * x1 - b1 * y1
                total[_IMAGINARY, root, c] += a0 * y0 + b0 * x0 + a1 * y1 + b1 * x1


@subkernel
def _transform(values: Floats, twiddles: Floats) -> None:
    """Go down the tree of roots. Each node splits its rows between its two children."""
    real, imaginary = values[_REAL].ravel(), values[_IMAGINARY].ravel()
    for node in range(1, FRAME):
        a, b = twiddles[node, _REAL], twiddles[node, _IMAGINARY]
        start, half = _first_half(node, values.shape[2])
        for i in range(start, start + half):
            x0, y0, x1, y1 = real[i], imaginary[i], real[i + half], imaginary[i + half]
            x, y = a * x1 - b * y1, a * y1 + b * x1
            real[i], imaginary[i] = x0 + x, y0 + y
            real[i + half], imaginary[i + half] = x0 - x, y0 - y


@subkernel
def _transform_back(values: Floats, twiddles: Floats) -> None:
    """Undo `_transform`, but for a factor of `FRAME`."""
    real, imaginary = values[_REAL].ravel(), values[_IMAGINARY].ravel()
    for node in range(FRAME - 1, 0, -1):
        a, b = twiddles[node, _REAL], twiddles[node, _IMAGINARY]
        start, half = _first_half(node, values.shape[2])
        for i in range(start, start + half):
            x0, y0, x1, y1 = real[i], imaginary[i], real[i + half], imaginary[i + half]
            x, y = x0 - x1, y0 - y1
            real[i], imaginary[i] = x0 + x1, y0 + y1
            real[i + half], imaginary[i + half] = a * x + b * y, a * y - b * x


@subkernel
def _first_half(node: int, width: int) -> tuple[np.uint64, np.uint64]:
    """Return where a node's values start, and half their number. Unsigned indices vectorise."""
    siblings, half = 1, FRAME // 2 * width
    while 2 * siblings <= node:
        siblings, half = 2 * siblings, half // 2
    return np.uint64(2 * half * (node - siblings)), np.uint64(half)
