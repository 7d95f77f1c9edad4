"""How calm the corrected EEG was, block by block. Calm moments show the artefact best."""

import math

import numpy as np

from rtms.base.arrays import Floats

_BLOCKS = 2**16  # over 20 minutes
_LOW_EDGE_HZ = 2.0
_SMOOTHING_S = 0.12
_FLOOR = 0.2  # of the usual power, so that no flat moment outweighs the rest


class Calm:
    """Logs the spatial variance of the EEG at about 2–20 Hz, for blocks of a fixed length."""

    def __init__(self, block: int, rate: float) -> None:
        self._block, self._delay = block, _SMOOTHING_S * rate
        self._gain = -math.expm1(-2 * math.pi * _LOW_EDGE_HZ * block / rate)
        self._powers = np.full(_BLOCKS, np.nan)
        self._baseline: Floats | float = math.nan
        self._power, self._rows = math.nan, 0

    def note(self, eeg: Floats) -> None:
        """Take the next corrected rows, a block or less."""
        if not len(eeg):
            return
        level = eeg.mean(axis=0)
        field = level - self._baseline
        is_known = field == field
        self._baseline = np.where(is_known, level - (1 - self._gain) * field, level)
        power = float(field[is_known].var()) if is_known.any() else math.nan
        smoothed = self._power + (power - self._power) * self._block / self._delay
        self._power = power if math.isnan(smoothed) else smoothed
        self._rows += len(eeg)
        self._powers[(self._rows - 1) // self._block % _BLOCKS] = self._power

    def weights(self, rows: Floats) -> Floats:
        """Return inverse-variance weights for these past moments, with a sum of one."""
        blocks = np.minimum(rows + self._delay, self._rows - 1).astype(int) // self._block
        powers = self._powers[blocks % _BLOCKS]
        known = np.sort(powers[powers > 0])
        usual = known[len(known) // 2] if len(known) else 1.0
        weights = 1 / (np.where(powers > 0, powers, usual) + _FLOOR * usual)
        return weights / weights.sum()
