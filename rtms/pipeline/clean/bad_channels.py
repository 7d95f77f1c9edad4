"""Decides which channels are left out, and when they are taken back."""

from typing import Any

import numpy as np

from rtms.core.arrays import Floats, Ints, Records
from rtms.core.jit import kernel, subkernel
from rtms.core.update import Reason
from rtms.pipeline.clean.bad_samples import FLAT, GOOD, NOISY
from rtms.pipeline.clean.features import SLOPE, TICK, near_eyes

_NO_SIGNAL, _DROPOUT = int(Reason.MISSING | Reason.SCANNER), int(Reason.DROPOUT)
_MOVEMENT = int(Reason.MOVEMENT)
_ROUND = 5 * TICK  # rows between verdicts
_ROUNDS_PER_S = 10

# A channel's slope against the median channel's
_WILD = 15.0
_ALARMING = 10.0
_LOUD = 6.0
_ORDINARY = 4.0
_FAINT = 0.01
_IMPLAUSIBLE_UV = 1000.0

# Strong alpha can be loud too, but a neighbour then has a good share of it.
_NEIGHBOURS = 3
_SHARED = 0.4

# Blame for a round. A channel is out at 10: after 0.2 s without samples, 1 s of noise, or
# 3.4 s under the judge's accusation.
_OUT = 10.0
_ALL_LOST, _SOME_LOST, _TOO_LOUD, _ACCUSED = 5.0, 2.0, 1.0, 0.3
_FORGIVEN = 0.15
_FORGIVEN_NEAR_EYES = 1.5  # or frequent blinks would put out the channels that show them

_ALARM = 2 * _ROUND  # rows flagged for a wild channel that is still in use
_PROBATION = 60 * _ROUNDS_PER_S  # failing again within it doubles the wait
_MAX_PATIENCE = 8

_CHANNEL = np.dtype(
    [
        ("near_eyes", "?"),
        ("lost_as", "u1"),
        ("accused_of", "u1"),
        ("lost", "i4"),
        ("neighbours", "i4", _NEIGHBOURS),
        ("blame", "f8"),
        ("good_rounds", "i8"),
        ("patience", "i8"),
    ],
    align=True,
)


class ChannelWatch:
    """Leaves out channels that lose samples or, if ``rejecting``, stand out from the others.

    The scalp channels come first. Then come ``extras`` channels without a position, such as EOG.
    """

    def __init__(self, positions: Floats, extras: int, recovery_s: float, rejecting: bool) -> None:
        self._channels = np.zeros(len(positions) + extras, _CHANNEL)
        scalp, others = np.split(self._channels, [len(positions)])
        scalp["near_eyes"], others["near_eyes"] = near_eyes(positions), True
        # Rounded, and then ordered by place, so that the order of the channels breaks no tie
        distance = np.round(-positions @ positions.T, 6) + 1e-8 * positions @ [1, 0.3, 0.1]
        scalp["neighbours"] = np.argsort(distance).take(range(1, 1 + _NEIGHBOURS), 1, mode="clip")
        others["neighbours"] = np.arange(len(positions), len(self._channels))[:, None]
        self._levels = np.zeros(len(self._channels), np.float32)
        self._alarm = np.zeros(1, np.int64)
        self._recovery = round(recovery_s * _ROUNDS_PER_S)
        self._rejecting = rejecting
        self.faults = np.zeros(len(self._channels), np.uint8)
        """Why each channel is out; ``GOOD`` if it is in use."""

    def process(
        self, lost: Ints, bands: Floats, accused: Ints, reasons: Ints, stored: Floats, start: int
    ) -> int:
        """Watch rows until ``faults`` changes; return how many that took, or 0 if it did not.

        ``accused`` has the fault that the judge finds in each scalp channel, for each tick.
        Bridged samples of channels in use get ``Reason.DROPOUT`` and wild ones ``MOVEMENT``;
        channels that are out become NaN in ``stored``. A change holds from the next row on.
        """
        return _watch(
            lost, bands, accused, reasons, stored, start, self._channels, self._levels,
            self.faults, self._alarm, self._recovery, self._rejecting,
        )  # fmt: skip


@kernel
def _watch(
    lost: Ints, bands: Floats, accused: Ints, reasons: Ints, stored: Floats, start: int,
    channels: Records, levels: Floats, faults: Ints, alarm: Ints, recovery: int, rejecting: bool,
) -> int:  # fmt: skip
    tick = 0
    for row in range(len(lost)):
        present = not reasons[row] & _NO_SIGNAL
        trouble = np.uint8(0)
        for c in range(len(faults)):
            trouble = np.uint8(trouble | lost[row, c] | faults[c])
        if trouble and present and _note_losses(lost[row], stored[row], channels, faults):
            reasons[row] |= _DROPOUT
        if alarm[0]:
            alarm[0] -= 1
            reasons[row] |= _MOVEMENT
        if (start + row + 1) % TICK:
            continue
        for c in range(len(levels)):
            levels[c] += np.float32(0.2) * (abs(bands[tick, SLOPE, c]) - levels[c])
        tick += 1
        if not present or (start + row + 1) % _ROUND:
            continue
        for c in range(accused.shape[1]):
            channels[c].accused_of = accused[tick - 1, c]
        if _update_faults(channels, levels, faults, alarm, recovery, rejecting):
            return row + 1
    return 0


@subkernel
def _note_losses(lost: Ints, stored: Floats, channels: Records, faults: Ints) -> bool:
    """Count one row's bad samples, and say whether a channel in use had one."""
    dropout = False
    for c in range(len(lost)):
        if lost[c] != GOOD:
            channels[c].lost += 1
            channels[c].lost_as = lost[c]
            dropout |= faults[c] == GOOD
        if faults[c] != GOOD:
            stored[c] = np.nan
    return dropout


@subkernel
def _update_faults(
    channels: Records, levels: Floats, faults: Ints, alarm: Ints, recovery: int, rejecting: bool
) -> bool:
    """Decide on every channel at the end of a round, and say whether any fault has changed."""
    median = _median_of_live(levels)
    jumped = 0
    for channel in channels:
        jumped += channel.lost > 0 and channel.lost_as == NOISY
    changed = False
    for c in range(len(channels)):
        channel = channels[c]
        if 2 * jumped > len(channels) and channel.lost_as == NOISY:
            channel.lost = 0  # the head or the reference moved: no channel is to blame
        ratio = 1.0
        if rejecting and levels[c] > 0:
            ratio = np.inf if levels[c] > _IMPLAUSIBLE_UV else levels[c] / median
        shared = ratio > _ORDINARY and _is_shared(levels[c], channel.neighbours, levels, faults)
        if shared and ratio < _WILD:
            ratio = 1.0
        fault = _next_fault(channel, faults[c], ratio, recovery)
        failing = ratio > _ALARMING or (ratio > _LOUD and channel.blame > 2 * _TOO_LOUD)
        if failing and fault == GOOD and not (shared or channel.near_eyes):
            alarm[0] = _ALARM
        changed |= fault != faults[c]
        faults[c] = fault
        channel.lost = 0
    return changed


@subkernel
def _is_shared(level: float, neighbours: Ints, levels: Floats, faults: Ints) -> bool:
    loudest = 0.0
    for c in neighbours:
        loudest = max(loudest, levels[c] if faults[c] == GOOD else 0.0)
    return loudest > _SHARED * level


@subkernel
def _median_of_live(levels: Floats) -> float:
    """Return the lower median of the channels that move, by counting, which is vectorised."""
    idle = 0
    for c in range(len(levels)):
        if levels[c] < 1e-6:
            levels[c] = 0
            idle += 1
    rank = idle + (len(levels) - idle + 1) // 2
    median = np.inf
    lower = 0.0
    for level in levels:
        if lower < level < median:
            at_most = 0
            for c in range(len(levels)):
                at_most += levels[c] <= level
            if at_most >= rank:
                median = level
            else:
                lower = level
    return median


@subkernel
def _next_fault(channel: Any, fault: int, ratio: float, recovery: int) -> int:
    """Add one round to a channel's blame, and return its fault from now on."""
    if channel.lost:
        seen, blame = channel.lost_as, _ALL_LOST if channel.lost >= _ROUND else _SOME_LOST
    elif ratio > _LOUD:
        seen, blame = NOISY, _TOO_LOUD
    elif ratio < _FAINT:
        seen, blame = FLAT, _SOME_LOST
    elif channel.accused_of != GOOD:
        seen, blame = channel.accused_of, _ACCUSED
    else:
        seen, blame = GOOD, -_FORGIVEN_NEAR_EYES if channel.near_eyes else -_FORGIVEN
    channel.blame = min(max(channel.blame + blame, 0.0), _OUT)

    if fault == GOOD:
        channel.good_rounds += 1
        if channel.blame < _OUT:
            return GOOD
        relapse = channel.patience > 0 and channel.good_rounds < _PROBATION
        channel.patience = min(2 * channel.patience, _MAX_PATIENCE) if relapse else 1
        channel.good_rounds = 0
        return seen

    may_be_blink = channel.near_eyes and not channel.lost and channel.blame < _OUT
    if channel.accused_of != GOOD or (seen != GOOD and not may_be_blink):
        channel.good_rounds = 0
    channel.good_rounds += seen == GOOD and ratio < _ORDINARY
    if channel.good_rounds < recovery * channel.patience:
        return fault
    channel.blame = channel.good_rounds = 0
    return GOOD
