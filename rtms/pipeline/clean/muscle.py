"""Muscle bursts as outliers of power at 110–140 Hz (Krylova et al., 2021)."""

import numpy as np

from rtms.core.arrays import Floats, Ints
from rtms.core.jit import kernel
from rtms.core.update import Reason
from rtms.pipeline.step import Block, Step

_MUSCLE, _SCANNER = int(Reason.MUSCLE), int(Reason.SCANNER)
_BLOCK_S = 0.048
_CENTRE_HZ = 128.0
_MAINS_HZ = (50, 60, 100, 120, 150, 180)

_POWER_RATIO = 16.0  # times the channel's usual power
_LEAST_POWER = 1.0  # µV²; low-passed recordings hold only rounding noise in this band
_SHARE = 0.25  # of the channels, and at least two
_HOLD_BLOCKS = 4
_LEARNING_BLOCKS = 20
_RISE, _FALL = 0.008, 0.016  # of the usual power, per block

_COSINE, _SINE, _POWER, _USUAL, _BLOCKS = range(5)
_PHASE, _HOLD = range(2)


class MuscleTest(Step):
    """Flags samples while many channels have far more power at 110–140 Hz than they usually do.

    It runs at the amplifier's rate and decides every 48 ms. Each channel has one vote, so a wild
    one cannot raise the flag, and one with NaN abstains.
    """

    def __init__(self, channels: int, rate: float) -> None:
        self._taps = _band_taps(rate)
        self._state = np.zeros((5, channels))
        self._clock = np.zeros(2, np.int64)

    @staticmethod
    def works_at(rate: float) -> bool:
        """Say whether a source of this rate holds the band."""
        return rate >= 300

    def process(self, block: Block) -> Block:
        _test(block.eeg, block.reasons, self._taps, self._state, self._clock)
        return block


def _band_taps(rate: float) -> Floats:
    """Return a block's tapered cosine and sine, made blind to offset, drift and mains."""
    length = round(_BLOCK_S * rate)
    time = (np.arange(length) - (length - 1) / 2) / rate
    taper = np.cos(np.pi * time * rate / (length + 1))[:, None]

    def waves(*hz: float) -> Floats:
        phase = 2 * np.pi * np.outer(time, hz)
        return np.hstack([np.cos(phase), np.sin(phase)])

    mains = waves(*(hz for hz in _MAINS_HZ if hz < rate / 2))
    unwanted = taper * np.column_stack([np.ones(length), time / _BLOCK_S, mains])
    wanted = taper * waves(_CENTRE_HZ)
    taps = taper * (wanted - unwanted @ np.linalg.lstsq(unwanted, wanted)[0])
    # Scaled so that white noise gives the power that it has in 30 Hz
    return np.ascontiguousarray(taps * np.sqrt(30 / (rate / 2)) / np.linalg.norm(taps))


@kernel
def _test(eeg: Floats, reasons: Ints, taps: Floats, state: Floats, clock: Ints) -> None:
    cosine, sine = state[_COSINE], state[_SINE]
    for row in range(len(eeg)):
        cosine_tap, sine_tap = taps[clock[_PHASE], 0], taps[clock[_PHASE], 1]
        for c in range(len(cosine)):
            cosine[c] += cosine_tap * eeg[row, c]
            sine[c] += sine_tap * eeg[row, c]
        clock[_PHASE] += 1
        if clock[_PHASE] == len(taps):
            clock[_PHASE] = 0
            clock[_HOLD] = _HOLD_BLOCKS if _is_burst(state) else max(clock[_HOLD] - 1, 0)
            if reasons[row] & _SCANNER:  # what the correction leaves is the new background
                for c in range(len(cosine)):
                    state[_BLOCKS, c] = 0
        if clock[_HOLD]:
            reasons[row] |= _MUSCLE


@kernel
def _is_burst(state: Floats) -> bool:
    """Close a block: take the channels' votes, and follow their usual power."""
    voters = votes = 0
    for c in range(state.shape[1]):
        block = state[_COSINE, c] ** 2 + state[_SINE, c] ** 2
        state[_COSINE, c] = state[_SINE, c] = 0
        if not 1e-12 < block < 1e12:
            continue
        blocks = state[_BLOCKS, c] = state[_BLOCKS, c] + 1
        usual = state[_USUAL, c] if blocks > 1 else block
        # The cap keeps one wild block from voting for long
        power = min(0.5 * (state[_POWER, c] + block), 4 * max(_POWER_RATIO * usual, _LEAST_POWER))
        haste = max(1.0, 250 / blocks)
        state[_POWER, c] = power
        state[_USUAL, c] = usual * (1 + haste * _RISE if power > usual else 1 / (1 + haste * _FALL))
        if blocks > _LEARNING_BLOCKS:
            voters += 1
            votes += power > max(_POWER_RATIO * usual, _LEAST_POWER)
    return votes >= max(2, _SHARE * voters)
