"""Two time series of one run, in which NaN marks a rejected epoch."""

import math

import numpy as np
from scipy.signal import correlate

from rtms.base.arrays import Floats
from rtms.study.inference import varies

FEWEST_EPOCHS = 10


def xdf(x: Floats, y: Floats) -> tuple[float, float]:
    """Return Pearson's r, and its z-score given both series' auto- and cross-correlation.

    This is the xDF of Afyouni, Smith and Nichols (2019), with adaptive truncation. Its variance is
    itself estimated, so the score is read as Student's t and then made normal.
    """
    known = np.isfinite(x) & np.isfinite(y)
    count = int(known.sum())
    if count < FEWEST_EPOCHS or not (varies(x[known]) and varies(y[known])):
        return math.nan, math.nan
    x, y = (np.where(known, (each - each[known].mean()) / each[known].std(), 0) for each in (x, y))
    r = float(np.clip(x @ y / count, -1 + 1e-12, 1 - 1e-12))
    pairs = _lagged(known.astype(float), known.astype(float)).round()
    xx, yy, xy, yx = (
        _lagged(a, b) / np.maximum(pairs, 1) for a, b in ((x, x), (y, y), (x, y), (y, x))
    )
    reach = [int(np.argmax(np.abs(each) < 1.96 / count**0.5)) for each in (xx, yy)]
    xx[reach[0] :] = yy[reach[1] :] = xy[max(reach) :] = yx[max(reach) :] = 0
    terms = (
        r**2 * (xx**2 + yy**2 + xy**2 + yx**2)
        - 2 * r * (xx + yy) * (xy + yx)
        + 2 * (xx * yy + xy * yx)
    )
    inflation = 1 + max(float(pairs @ terms), 0) / (count * (1 - r**2) ** 2)
    t_squared = math.atanh(r) ** 2 * (count - 3) / inflation
    freedom = max(count / (1 + 2 * min(reach)), 1)
    return r, math.copysign(math.sqrt((freedom - 0.5) * math.log1p(t_squared / freedom)), r)


def granger(source: Floats, target: Floats) -> float:
    """Return ln of the factor by which the source's last epoch shrinks the target's error."""
    known = np.isfinite(source) & np.isfinite(target)
    rows = np.column_stack([target[1:], target[:-1], source[:-1]])[known[1:] & known[:-1]]
    if len(rows) < FEWEST_EPOCHS or not all(map(varies, rows.T)):
        return math.nan
    (_, own, cross), (_, _, past), _ = np.corrcoef(rows.T)
    room = (1 - own**2) * (1 - past**2)
    partial = (cross - own * past) ** 2 / room if room > 1e-12 else math.nan
    return -math.log1p(-partial) if partial < 1 else math.nan


def _lagged(a: Floats, b: Floats) -> Floats:
    """Return the sums of products at lags 1, 2 … and a last of zero."""
    return np.append(correlate(a, b)[len(a) :], 0.0)
