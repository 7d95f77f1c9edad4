"""Measures the volume period from the signal, starting from a hint, and keeps it exact."""

from rtms.scanner.history import History
from rtms.scanner.lag import Match, find_lag
from rtms.scanner.markers import is_near
from rtms.scanner.template import Template

_WIDE, _NARROW = 0.08, 0.005  # how wrong a hint may be, as a share of it
_JITTER_S = 0.005
_LEAST_WINDOW_S = 0.16
_MOST_SLIP_S = 0.02
_WORST_MISFIT = 0.05
_ENOUGH_VOLUMES = 10


class PeriodTracker:
    """One scan's period, in samples.

    Early in the second volume only lags very near the hint are tried, since part of a volume also
    fits a slice earlier or later. Once a whole volume can be compared, the search is wide, and
    its result is *verified*.
    """

    def __init__(self, history: History, width: int) -> None:
        self._history, self._width = history, width
        self.verified: float | None = None
        self._verified_hint = 0.0
        self._baseline = 0  # volumes over which the period was last measured
        self._misfit = self._allowed = _WORST_MISFIT

    def search(self, since: int, hint: float) -> tuple[float, int] | None:
        """Return the period of the latest rows from ``since`` on, and the first that share it."""
        if self.verified and not is_near(self.verified, hint):  # the markers have overruled the TR
            self.verified, self._baseline = None, 0
        stop, hint = self._history.stop, self.verified or hint
        is_wide = self.verified is None and self._has_two_volumes(since, hint)
        if self._baseline and not (is_wide or self.verified):
            return None  # an early search has already misled once
        tolerance = hint * (_WIDE if is_wide else _NARROW) + _JITTER_S * self._history.rate
        start = round(max(since + hint + tolerance, stop - hint))
        if stop - start < min(_LEAST_WINDOW_S * self._history.rate, hint / 2):
            return None
        match = self._find(start, hint, tolerance)
        self._allowed = min(1.1 * self._allowed, _WORST_MISFIT)
        if match is None or match.misfit > self._allowed:
            return None
        if is_wide:
            self.verified, self._verified_hint, self._misfit = match.lag, hint, match.misfit
        self._baseline = 1
        return match.lag, max(since, round(start - hint - tolerance))

    def expect_stillness(self) -> None:
        """Make the next searches wait for a fit like the scan's usual one, though not for ever."""
        self._allowed = max(4 * self._misfit, 1e-4)

    def verify(self, template: Template, hint: float) -> float | None:
        """Search widely if this hint has not been, and return the period if it is another one."""
        is_known = abs(hint - self._verified_hint) < _NARROW * hint
        if is_known or not self._has_two_volumes(template.unbroken_since, hint):
            return None
        match = self._find(round(self._history.stop - hint), hint, _WIDE * hint)
        if match is not None and match.misfit <= _WORST_MISFIT:
            self.verified, self._misfit = match.lag, match.misfit
        self._verified_hint, self.verified = hint, self.verified or template.period
        if abs(self.verified - template.period) < 1:
            return None
        self._baseline = 1
        return self.verified

    def refine(self, template: Template) -> None:
        """Measure the period over as many volumes as there are, which divides its error."""
        stop = self._history.stop
        start = max(round(stop - template.period), template.unbroken_since)
        unslipped = [each.volumes for each in template.repeats(start, stop) if not each.slip]
        volumes = max(unslipped, default=0)
        if volumes < max(1, min(self._baseline, _ENOUGH_VOLUMES)):
            return
        match = self._find(start, volumes * template.period, 1)
        if match is not None and match.misfit <= _WORST_MISFIT:
            template.period, self._baseline = match.lag / volumes, volumes
            self.verified = self.verified and template.period

    def realign(self, template: Template, since: int) -> None:
        """Follow a slip of a few samples, as when a gap's length is not known exactly."""
        stop, rate = self._history.stop, self._history.rate
        start = round(stop - _LEAST_WINDOW_S * rate)
        repeats = template.repeats(start, stop)
        if start > since and repeats:
            expected = template.lag_of(repeats[0])
            match = self._find(start, expected, _MOST_SLIP_S * rate)
            if match and match.misfit <= _WORST_MISFIT and abs(match.lag - expected) > 0.05:
                template.slip(match.lag - expected)

    def _has_two_volumes(self, since: int, hint: float) -> bool:
        return self._history.stop - since >= (2 + _WIDE) * hint

    def _find(self, start: int, expected: float, tolerance: float) -> Match | None:
        return find_lag(self._history, self._width, start, self._history.stop, expected, tolerance)
