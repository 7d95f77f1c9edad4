"""Gradient correction over a whole run: waits for each scan, and says how it is going."""

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.update import Event
from rtms.scanner.calm import Calm
from rtms.scanner.history import History
from rtms.scanner.scan import Scan, State
from rtms.scanner.series import Gradients
from rtms.scanner.slew import LOUD_UV, slew, slew_span
from rtms.scanner.template import Depths

_UNHINTED_HISTORY_S = 12.0
_PATIENCE_S = 8.0
_PATIENCE_VOLUMES = 5


class GradientCorrection:
    """Removes the gradient artefact from blocks of about 20 ms.

    The first ``width`` columns are EEG in µV, and decide. The ``extra`` ones, such as loops, pass
    through the same template in any unit.

    Attributes
    ----------
    calm : Calm
        To be told the EEG once its pulse artefact is removed too.
    """

    def __init__(self, width: int, extra: int, rate: float, block: int, depths: Depths) -> None:
        self.calm = Calm(block, rate)
        self._scan: Scan | None = None
        self._events: list[Event] = []
        self._history = History(width + extra, rate)
        self._width, self._rate, self._depths = width, rate, depths
        self._span = slew_span(rate)
        self._complaint: str | None = None

    @property
    def status(self) -> str:
        scan = self._scan
        if scan is None:
            return State.OVER.value
        if scan.state is State.SUBTRACTING and scan.model:
            what = scan.state.value if scan.is_good else State.LEARNING.value
            period, depth = scan.model.template.period / self._rate, scan.model.template.depth
            return f"{what} (TR {period:.4f} s, {depth} of {self._depths.template} volumes)"
        return self._complaint if self._complaint and scan.period is None else scan.state.value

    @property
    def gradients(self) -> Gradients | None:
        scan, rate = self._scan, self._rate
        if scan is None or not scan.is_real:
            return None
        period, is_verified = scan.period and scan.period / rate, bool(scan.tracker.verified)
        is_over = scan.state is State.OVER
        return Gradients(scan.onset / rate, scan.alive / rate, period, is_verified, is_over)

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def process(self, block: Floats, hint_s: float | None) -> tuple[Floats, bool]:
        """Return the corrected block, NaN if it cannot be, and whether it is fit to be labelled.

        ``hint_s`` is the volume period as far as the user or the markers tell it.
        """
        stop = self._history.stop
        rows = np.vstack([self._history.take(stop - self._span, stop), block]) if stop else block
        loudness = slew(rows, self._width, self._span)
        if self._scan is None or self._scan.state is State.OVER:
            self._scan = self._start(rows, block) if loudness > LOUD_UV else None
            self._complaint = None
        if self._scan is None:
            self._history.append(block)
            return block, True
        if np.isnan(block[:, : self._width]).all(axis=1).any():
            self._scan.skip(block)
            return np.full_like(block, np.nan), False
        self._history.reserve(3 * hint_s if hint_s else _UNHINTED_HISTORY_S)
        result = self._scan.process(block, loudness, hint_s and hint_s * self._rate)
        self._events += self._scan.events
        self._scan.events.clear()
        if self._scan.state is State.LEARNING and self._complaint is None:
            self._complain(self._scan, hint_s)
        return result

    def _start(self, rows: Floats, block: Floats) -> Scan:
        """Begin a scan where the first loud change begins."""
        loud = next(
            stop
            for stop in range(1, len(rows) + 1)
            if slew(rows[:stop], self._width, self._span) > LOUD_UV
        )
        onset = self._history.stop + len(block) - len(rows) + loud - 1 - self._span
        return Scan(self._history, self.calm, self._width, onset, self._depths)

    def _complain(self, scan: Scan, hint_s: float | None) -> None:
        waited = (scan.alive - scan.onset) / self._rate
        if hint_s is None and waited > _PATIENCE_S:
            self._complaint = "gradients seen, but no --tr and no volume markers"
            remedy = "Give --tr SECONDS, or name the markers with --volume-marker."
        elif hint_s and waited > max(_PATIENCE_VOLUMES * hint_s, _PATIENCE_S):
            self._complaint = f"gradients seen, but they do not repeat every {hint_s:.4g} s"
            remedy = "If this is the functional scan, check --tr and the volume markers."
        else:
            return
        message = f"{self._complaint.capitalize()}, so the EEG stays unlabelled. {remedy}"
        self._events.append(Event(scan.onset / self._rate, 0.0, message, "warning"))
