"""Muscle bursts as outliers of power at 110–140 Hz (Krylova et al., 2021)."""

import numpy as np

from rtms.core.arrays import Floats, Ints, Records
from rtms.core.jit import kernel, subkernel
from rtms.core.update import Reason
from rtms.pipeline.step import SourceRows, Step

_MUSCLE, _SCANNER = int(Reason.MUSCLE), int(Reason.SCANNER)
_FRAME_S = 0.048
_CENTRE_HZ = 128.0
_MAINS_HZ = (50, 60, 100, 120, 150, 180)

_POWER_RATIO = 16.0  # times the channel's usual power
_LEAST_POWER = 1.0  # µV²; low-passed recordings hold only rounding noise in this band
_SHARE = 0.25  # of the channels, and at least two
_HOLD_FRAMES = 4
_LEARNING_FRAMES = 20
_RISE, _FALL = 0.008, 0.016  # of the usual power, per frame

_CHANNEL = np.dtype([(name, "f8") for name in ("power", "usual", "frames")])
_CLOCK = np.dtype([("phase", "i8"), ("hold", "i8")])


class MuscleTest(Step):
    """Flags samples while many channels have far more power at 110–140 Hz than they usually do.

    It runs at the amplifier's rate and decides every 48 ms. Each channel has one vote, so a wild
    one cannot raise the flag, and one with NaN abstains.
    """

    def __init__(self, channels: int, rate: float) -> None:
        self._taps = _band_taps(rate)
        self._sums, self._channels = np.zeros((2, channels)), np.zeros(channels, _CHANNEL)
        self._clock = np.zeros(1, _CLOCK)

    @staticmethod
    def works_at(rate: float) -> bool:
        """Say whether a source of this rate holds the band."""
        return rate >= 300

    def process(self, rows: SourceRows) -> SourceRows:
        _test(rows.eeg, rows.reasons, self._taps, self._sums, self._channels, self._clock)
        return rows


def _band_taps(rate: float) -> Floats:
    """Return a frame's tapered cosine and sine, made blind to offset, drift and mains."""
    length = round(_FRAME_S * rate)
    time = (np.arange(length) - (length - 1) / 2) / rate
    taper = np.cos(np.pi * time * rate / (length + 1))[:, None]

    def waves(*hz: float) -> Floats:
        phase = 2 * np.pi * np.outer(time, hz)
        return np.hstack([np.cos(phase), np.sin(phase)])

    mains = waves(*(hz for hz in _MAINS_HZ if hz < rate / 2))
    unwanted = taper * np.column_stack([np.ones(length), time / _FRAME_S, mains])
    wanted = taper * waves(_CENTRE_HZ)
    taps = taper * (wanted - unwanted @ np.linalg.lstsq(unwanted, wanted)[0])
    # Scaled so that white noise gives the power that it has in 30 Hz
    return np.ascontiguousarray(taps * np.sqrt(30 / (rate / 2)) / np.linalg.norm(taps))


@kernel
def _test(
    eeg: Floats, reasons: Ints, taps: Floats, sums: Floats, channels: Records, clocks: Records
) -> None:
    cosine, sine, clock = sums[0], sums[1], clocks[0]
    for row in range(len(eeg)):
        cosine_tap, sine_tap = taps[clock.phase, 0], taps[clock.phase, 1]
        for c in range(len(cosine)):
            cosine[c] += cosine_tap * eeg[row, c]
            sine[c] += sine_tap * eeg[row, c]
        clock.phase += 1
        if clock.phase == len(taps):
            clock.phase = 0
            clock.hold = (
                _HOLD_FRAMES if _is_burst(cosine, sine, channels) else max(clock.hold - 1, 0)
            )
            if reasons[row] & _SCANNER:  # what the correction leaves is the new background
                for c in range(len(cosine)):
                    channels[c].frames = 0
        if clock.hold:
            reasons[row] |= _MUSCLE


@subkernel
def _is_burst(cosine: Floats, sine: Floats, channels: Records) -> bool:
    """Close a frame: take the channels' votes, and follow their usual power."""
    voters = votes = 0
    for c in range(len(channels)):
        frame = cosine[c] ** 2 + sine[c] ** 2
        cosine[c] = sine[c] = 0
        if not 1e-12 < frame < 1e12:
            continue
        frames = channels[c].frames = channels[c].frames + 1
        usual = channels[c].usual if frames > 1 else frame
        # The cap keeps one wild frame from voting for long
        power = min(0.5 * (channels[c].power + frame), 4 * max(_POWER_RATIO * usual, _LEAST_POWER))
        haste = max(1.0, 250 / frames)
        channels[c].power = power
        channels[c].usual = usual * (
            1 + haste * _RISE if power > usual else 1 / (1 + haste * _FALL)
        )
        if frames > _LEARNING_FRAMES:
            voters += 1
            votes += power > max(_POWER_RATIO * usual, _LEAST_POWER)
    return votes >= max(2, _SHARE * voters)
