"""Flags movement, blinks, sideways eye movements and muscle at the analysis rate.

Each is a measure of the average-referenced channels in use, set against its own running median,
so neither the reference nor the amplitude's scale matters to what is rejected.
"""

from typing import Any, NamedTuple

import numpy as np

from rtms.core.arrays import Bools, Floats, Ints, Records
from rtms.core.jit import kernel, subkernel
from rtms.core.settings import Settings
from rtms.core.update import Reason
from rtms.montage.layout import Layout
from rtms.pipeline.clean.features import (
    FAST,
    SLOPE,
    SPAN_TICKS,
    TICK,
    TICKS_PER_S,
    blink_field,
    eye_filter,
    field_in,
    near_eyes,
    saccade_field,
)


class Limits(NamedTuple):
    """How many times its usual size each measure may be."""

    movement: float
    blink: float
    saccade: float
    muscle: float
    habituation: float
    """How fast the usual size rises during an artefact. At 1, it rises by 10 % per second."""


ORDINARY = Limits(movement=7.0, blink=9.0, saccade=np.inf, muscle=4.0, habituation=1.0)
STRICT = Limits(movement=5.0, blink=6.0, saccade=8.5, muscle=2.5, habituation=0.05)
"""For feedback, where the person is awake and an artefact must not be worth making."""

_NO_SIGNAL, _SCANNER = int(Reason.MISSING | Reason.SCANNER), int(Reason.SCANNER)
_NOISE = int(Reason.NOISE)
_MOVEMENT, _BLINK, _MUSCLE = int(Reason.MOVEMENT), int(Reason.BLINK), int(Reason.MUSCLE)
_SACCADE = int(Reason.SACCADE)
_GLANCE = 1 << 15  # above every reason, and never leaves this file

_SACCADE_FIT, _ACROSS_FIT = 0.25, 0.6  # spatial correlations with the field of a look
_GLANCE_SIZE, _ACROSS_SIZE = 0.58, 0.68  # of the saccade limit
_LEAST_GLANCE = 6.0  # a step of 16 µV at F7 and F8; the brain often makes smaller ones
_SIDE_LEARNING, _SIDE_FORGETTING = 0.2, 2e-4  # per tick
_BLINK_FIT = 0.8  # spatial correlation with a blink's field
_BLINK_FOCUS = 0.85  # the blink filter's estimate over the plain one; less is a wider field
_K_COMPLEX_SIZE = 0.4  # of the blink limit
_RELEASE = 0.6  # of a limit; a flag that is up stays up above this
_TINY = 1e-6
_DRIFT = 0.002  # of a running median, per tick

# In ticks
_HOLD = 15
_GLANCE_HOLD = 25
_MUSCLE_HOLD = 10
_LEARNING = 40
_SETTLED = 500
_K_COMPLEX = 60

_MEASURES = ("slope", "fast", "eye", "side", "across")
_ARTEFACTS = ("movement", "blink", "saccade", "muscle")
_STATE = np.dtype(
    [(name, "f8") for name in (*_MEASURES, "eye_fit", "eye_focus", "side_fit", "ringing")]
    + [("least_glance", "f8")]
    + [(f"usual_{name}", "f8") for name in _MEASURES]
    + [(f"{name}_limit", "f8") for name in _ARTEFACTS]
    + [(f"{name}_for", "f8") for name in (*_ARTEFACTS, "glance", "blind", "wave")]
    + [("habituation", "f8"), ("wave_ticks", "f8"), ("ticks", "i8"), ("flags", "i8")]
)


class _Weights(NamedTuple):
    """One weight per channel in each field. A channel that is left out has zero."""

    share: Floats
    """The weight in the mean of the channels."""
    eye_field: Floats
    blink_filter: Floats
    side_field: Floats
    side_model: Floats
    """The filter for sideways looks that the model of the head gives."""
    side_filter: Floats
    """That filter, adapted to this person's EEG."""


def limits_for(settings: Settings) -> Limits:
    """Choose the limits. Ordinary runs keep sideways movements, as the eyes are usually closed."""
    if settings.preset_name == "feedback" or settings.feedback or settings.trigger_lead is not None:
        return STRICT
    return ORDINARY._replace(saccade=ORDINARY.blink) if settings.blinks == "correct" else ORDINARY


class ArtefactWatch:
    """Raises a flag within a tick, and holds it while a band-pass from ``low_hz`` would ring."""

    def __init__(self, layout: Layout, low_hz: float, limits: Limits) -> None:
        self._positions = layout.positions
        self._field = field_in(layout, blink_field)
        self._side = field_in(layout, saccade_field)
        self._weights = np.zeros((len(_Weights._fields), len(self._field)), np.float32)
        self._waves = np.zeros((2, len(self._field)), np.float32)
        self._state = state = np.zeros(1, _STATE)
        for name in _ARTEFACTS:
            state[f"{name}_limit"] = getattr(limits, name)
        state["habituation"] = limits.habituation
        state["ringing"] = TICKS_PER_S / (np.pi * low_hz)  # a 3rd-order Butterworth's slowest pole
        self._glances = list[int]()
        self._may_sleep = limits != STRICT
        self.use(np.ones(len(self._field), bool))

    def use(self, in_use: Bools) -> None:
        """Look only at these channels from now on."""
        self._weights[:] = 0
        weights, positions = _Weights(*self._weights), self._positions
        weights.share[in_use] = 1 / max(in_use.sum(), 1)
        weights.eye_field[:], weights.blink_filter[:] = eye_filter(self._field, positions, in_use)
        weights.side_field[:], weights.side_model[:] = eye_filter(self._side, positions, in_use)
        weights.side_filter[:] = weights.side_model
        self._state["least_glance"] = _LEAST_GLANCE * (weights.side_field @ self._side)
        # Far from the eyes, only its first, negative wave tells a K-complex from a blink.
        ambiguous = self._may_sleep and not near_eyes(positions[in_use]).any()
        self._state["wave_ticks"] = _K_COMPLEX if ambiguous else 0

    def process(self, bands: Floats, reasons: Ints, start: int) -> None:
        """Add the flags to the reasons of rows that are numbered from ``start``."""
        if _flag(bands, reasons, start, self._weights, self._waves, self._state):
            self._glances += (start + np.flatnonzero(reasons & _GLANCE)).tolist()
            reasons &= _GLANCE - 1

    def take_glances(self) -> list[int]:
        """Return the numbers of the rows since the last call that may hold a small sideways look.

        Too much EEG looks like these to reject them, but they must earn no reward.
        """
        glances, self._glances = self._glances, []
        return glances


@kernel
def _flag(
    bands: Floats, reasons: Ints, start: int, table: Floats, waves: Floats, states: Records
) -> bool:
    """Flag the rows, and return whether any of them may hold a glance."""
    state, wave, drift = states[0], waves[0], waves[1]
    weights = _Weights(table[0], table[1], table[2], table[3], table[4], table[5])
    tick = seen = 0
    for row in range(len(reasons)):
        if reasons[row] & (_NO_SIGNAL | _NOISE):
            state.blind_for = SPAN_TICKS + 1
            # What the scanner's correction leaves is a new background. The judge needs some
            # seconds, so a young background may be all noise.
            young = _SETTLED if reasons[row] & _NOISE else _LEARNING
            if reasons[row] & _SCANNER or state.ticks < young:
                state.ticks = 0
        if (start + row + 1) % TICK == 0:
            if state.blind_for <= 0:
                _integrate(bands[tick, SLOPE], wave, drift)
                _measure(bands[tick, SLOPE], bands[tick, FAST], wave, weights, state)
                if state.ticks > _LEARNING:
                    _start_holds(state)
                _update_medians(state)
                if state.ticks > _LEARNING and not (state.flags or state.glance_for > 0):
                    _adapt_side_filter(wave, weights)
            _count_down(state)
            tick += 1
        reasons[row] |= state.flags
        seen |= state.flags
    return seen >= _GLANCE


@subkernel
def _integrate(slope: Floats, wave: Floats, drift: Floats) -> None:
    """Add a slope to ``wave``, which is then the EEG at about 1–10 Hz."""
    for c in range(len(wave)):
        change = slope[c] - drift[c] + np.float32(_TINY)  # so that nothing decays to denormals
        wave[c] += np.float32(0.15) * (change - wave[c]) + np.float32(_TINY**2)
        drift[c] += np.float32(0.02) * change


@subkernel
def _measure(slope: Floats, fast: Floats, wave: Floats, weights: _Weights, state: Any) -> None:
    """Update the measures from one tick."""
    share, eye_field, blink_filter, side_field, _, side_filter = weights
    mean_slope = mean_fast = mean_wave = along_field = eye = along_side = side = np.float32(0)
    for c in range(len(wave)):
        mean_slope += share[c] * slope[c]
        mean_fast += share[c] * fast[c]
        mean_wave += share[c] * wave[c]
        along_field += eye_field[c] * wave[c]
        eye += blink_filter[c] * wave[c]
        along_side += side_field[c] * wave[c]
        side += side_filter[c] * wave[c]
    slope_power = fast_size = wave_power = np.float32(0)
    for c in range(len(wave)):
        slope_power += share[c] * (slope[c] - mean_slope) ** 2
        fast_size += share[c] * abs(fast[c] - mean_fast)
        wave_power += (wave[c] - mean_wave) ** 2 if share[c] else np.float32(0)
    state.slope += 0.4 * (np.sqrt(slope_power) - state.slope)
    state.fast += 0.3 * (fast_size - state.fast)
    state.eye = eye
    state.eye_fit = abs(along_field) / np.sqrt(wave_power)
    state.eye_focus = eye / along_field
    state.side = abs(side)
    # A look lasts, and a rhythm cancels itself. The gain keeps a look's peak about as high.
    state.across += 0.2 * (2 * along_side - state.across)
    state.side_fit = abs(along_side) / np.sqrt(wave_power)


@subkernel
def _start_holds(state: Any) -> None:
    """Start or renew the hold of each artefact whose measure exceeds its limit."""
    movement = state.slope / (state.movement_limit * state.usual_slope)
    blink = abs(state.eye) / (state.blink_limit * state.usual_eye)
    # Low-passed EEG has so little that is fast that its own median is too low a limit.
    muscle = state.fast / max(state.muscle_limit * state.usual_fast, state.usual_slope)
    if state.eye < 0 and blink > _K_COMPLEX_SIZE and state.blink_for <= 0:
        state.wave_for = state.wave_ticks
    if blink > (_RELEASE if state.blink_for > 0 else 1) and _is_ocular(state):
        state.blink_for = max(state.blink_for, _HOLD + state.ringing * np.log(max(blink, 1)))
    elif movement > 1:
        state.movement_for = max(state.movement_for, _HOLD + state.ringing * np.log(movement))
    saccade = state.side / (state.saccade_limit * state.usual_side)
    if saccade > 1 and state.side_fit > _SACCADE_FIT:
        state.saccade_for = max(state.saccade_for, _HOLD + state.ringing * np.log(saccade))
    if _is_glance(state):
        state.glance_for = _GLANCE_HOLD
    if muscle > (_RELEASE if state.muscle_for > 0 else 1):
        state.muscle_for = _MUSCLE_HOLD


@subkernel
def _is_ocular(state: Any) -> bool:
    return state.eye_fit > _BLINK_FIT and state.eye_focus > _BLINK_FOCUS and state.wave_for <= 0


@subkernel
def _is_glance(state: Any) -> bool:
    """Say whether either measure shows a small sideways look.

    ``side`` is more sensitive, but it can miss a look whose field is unlike the model's.
    ``across``, the plain projection on that field, depends far less on its shape.
    """
    side = max(_GLANCE_SIZE * state.saccade_limit * state.usual_side, state.least_glance)
    across = max(_ACROSS_SIZE * state.saccade_limit * state.usual_across, state.least_glance)
    return (state.side > side and state.side_fit > _SACCADE_FIT) or (
        abs(state.across) > across and state.side_fit > _ACROSS_FIT
    )


@subkernel
def _update_medians(state: Any) -> None:
    """Move the running medians: they start as means, and their steps shrink with time."""
    state.ticks += 1
    if state.ticks <= _LEARNING:
        weight = 1 / state.ticks
        state.usual_slope += weight * (state.slope + _TINY - state.usual_slope)
        state.usual_fast += weight * (state.fast + _TINY - state.usual_fast)
        state.usual_eye += weight * (abs(state.eye) + _TINY - state.usual_eye)
        state.usual_side += weight * (state.side + _TINY - state.usual_side)
        state.usual_across += weight * (abs(state.across) + _TINY - state.usual_across)
        return
    fall = max(_DRIFT, 3 / state.ticks)
    rise = _DRIFT * state.habituation if state.flags & ~_GLANCE else fall
    state.usual_slope = _step_median(state.usual_slope, state.slope, rise, fall)
    state.usual_fast = _step_median(state.usual_fast, state.fast, rise, fall)
    state.usual_eye = _step_median(state.usual_eye, abs(state.eye), rise, fall)
    state.usual_side = _step_median(state.usual_side, state.side, rise, fall)
    state.usual_across = _step_median(state.usual_across, abs(state.across), rise, fall)


@subkernel
def _adapt_side_filter(wave: Floats, weights: _Weights) -> None:
    """Pass less of this person's own EEG, and as much of a sideways look as before.

    This is a normalised, leaky form of Frost's (1972) constrained least-mean-squares filter.
    """
    share, _, _, field, model, own = weights
    mean = along = passed = 0.0
    for c in range(len(wave)):
        mean += share[c] * wave[c]
        along += field[c] * wave[c]
        passed += own[c] * wave[c]
    power = _TINY**2
    for c in range(len(wave)):
        power += (wave[c] - mean) ** 2 if share[c] else 0.0
    for c in range(len(wave)):
        if share[c]:
            change = _SIDE_LEARNING * passed / power * (wave[c] - mean - along * field[c])
            own[c] += _SIDE_FORGETTING * (model[c] - own[c]) - change


@subkernel
def _step_median(median: float, value: float, rise: float, fall: float) -> float:
    return median * (1 + rise) if value > median else max(median / (1 + fall), _TINY)


@subkernel
def _count_down(state: Any) -> None:
    state.flags = (
        _MOVEMENT * (state.movement_for > 0)
        | _BLINK * (state.blink_for > 0)
        | _SACCADE * (state.saccade_for > 0)
        | _MUSCLE * (state.muscle_for > 0)
        | _GLANCE * (state.glance_for > 0)
    )
    state.glance_for -= 1
    state.movement_for -= 1
    state.blink_for -= 1
    state.saccade_for -= 1
    state.muscle_for -= 1
    state.blind_for -= 1
    state.wave_for -= 1
