"""One scan's gradient artefact: learn it, subtract it, doubt it, and notice its end."""

import math
from enum import Enum

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.update import Event
from rtms.scanner.calm import Calm
from rtms.scanner.history import History
from rtms.scanner.memory import LongMemory
from rtms.scanner.period import PeriodTracker
from rtms.scanner.slew import LOUD_UV, slew, slew_span
from rtms.scanner.template import Depths, Template

_GOOD_DEPTH = 3  # a mean of fewer volumes holds half or more of the EEG's own power
_SHORTEST_SCAN_S = 0.5
_PAUSE_S = 0.25  # longer than the silence between slices
_ENDED_S = 0.12
_RETRY_S = 0.1
_CALM_S = 0.3
_LONGEST_UNKNOWN_PERIOD_S = 10.0
_MOST_STRIKES = 4
_LEAST_MISFIT_UV, _LEAST_MISFIT, _MOST_MISFIT = 40.0, 0.025, 0.25  # the last two of the peak slew


class State(Enum):
    LEARNING = "learning the gradient artefact"
    RELEARNING = "relearning the gradient artefact after movement"
    SUBTRACTING = "gradient artefact removed"
    DOUBTING = "the gradient template does not fit"
    OVER = "no scan"


class Scan:
    """Follows a scan from its first loud sample. Positions are rows of the history.

    Attributes
    ----------
    onset, alive : int
        Where the gradients began, and up to where they are known to have run.
    is_real : bool
        False while this could still be a knock on the cables.
    """

    def __init__(
        self, history: History, calm: Calm, width: int, onset: int, depths: Depths
    ) -> None:
        self.state, self.is_real = State.LEARNING, False
        self.onset = self.alive = onset
        self.tracker = PeriodTracker(history, width)
        self.template: Template | None = None
        self.events: list[Event] = []
        self._history, self._width, self._depths, self._calm = history, width, depths, calm
        self._memory: LongMemory | None = None
        self._rate, self._span = history.rate, slew_span(history.rate)
        self._since = onset  # the first row that a new template could use
        self._heard = self._bursts_since = self._next_look = onset
        self._doubted = self._misfitted = self._resumed = onset
        self._missed: int | None = None  # where an expected gradient failed to come
        self._peak = self._usual_residue = 0.0
        self._strikes = 0

    @property
    def period(self) -> float | None:
        return self.template.period if self.template else self.tracker.verified

    @property
    def is_good(self) -> bool:
        return bool(self.tracker.verified and self.template and self.template.depth >= _GOOD_DEPTH)

    def skip(self, block: Floats) -> None:
        """Pass over a block with missing rows."""
        self._history.append(block)
        self._since = self._heard = self._doubted = self._misfitted = self._history.stop
        self._next_look, self._missed = self._since, None
        if self.state is State.SUBTRACTING:
            self.state = State.DOUBTING

    def process(self, block: Floats, loudness: float, hint: float | None) -> tuple[Floats, bool]:
        """Return the block without the artefact, or NaN, and whether it is fit to be labelled."""
        start = self._history.stop
        artefact = self.template.predict(start, start + len(block)) if self.template else None
        # A channel's lost sample would otherwise spoil the next 25 volumes.
        self._history.append(
            block if artefact is None else np.where(block == block, block, artefact)
        )
        self._listen(start, loudness, self.period or hint)
        if self.template is None:
            if start - self._heard >= _PAUSE_S * self._rate:
                return block, True
            self._learn(hint)
        elif self.state is not State.OVER:
            self._judge(self.template, start, block, artefact)
            if self.state is State.SUBTRACTING:
                self._track(self.template, start, hint)
                if artefact is not None and self._memory:
                    eeg_in_artefact = self._memory.correction(start, self._history.stop)
                    return block - artefact + eeg_in_artefact, self.is_good
        return np.full_like(block, np.nan), False

    def _listen(self, start: int, loudness: float, period: float | None) -> None:
        stop = self._history.stop
        if loudness > max(LOUD_UV, 0.15 * self._peak):
            if start - self._heard >= _PAUSE_S * self._rate:
                self._bursts_since = start
            self.alive = self._heard = stop
            self._missed = None
            if stop - self.onset >= _SHORTEST_SCAN_S * self._rate:
                self._announce()
        longest = period or _LONGEST_UNKNOWN_PERIOD_S * self._rate
        if start - self._heard >= _PAUSE_S * self._rate + (longest if self.is_real else 0):
            self._end(self.alive)

    def _learn(self, hint: float | None) -> None:
        stop = self._history.stop
        if hint is None or stop < self._next_look:
            return
        self._next_look = stop + round(max(_RETRY_S * self._rate, (stop - self._since) / 16))
        self._next_look = min(self._next_look, stop + round(self._rate))
        if found := self.tracker.search(self._since, hint):
            self._announce()
            self._adopt(*found)

    def _adopt(self, period: float, since: int) -> None:
        stop = self._history.stop
        if self.state is State.LEARNING and self.onset < self._bursts_since < since + period / 4:
            volumes = (self._bursts_since - self.onset) / period
            if abs(volumes - round(volumes)) > 0.05:  # what came first was a shim or a localiser
                self.onset = self._bursts_since
        self._history.reserve((self._depths.template + 2) * period / self._rate)
        self.template = Template(self._history, period, since, self._depths.template)
        self._memory = LongMemory(
            self._history, self.template, self._calm, self._width, self._depths.memory
        )
        volume = self._history.take(round(stop - period), stop).astype(float)
        self._peak = slew(volume, self._width, self._span)
        self._usual_residue, self._strikes = 0.1 * self._peak, 0
        self.state, self._resumed = State.SUBTRACTING, stop
        self._next_look = stop + round(period)

    def _judge(self, template: Template, start: int, block: Floats, fit: Floats | None) -> None:
        stop = self._history.stop
        if fit is not None and not self._fits(block - fit, template.period):
            self._misfitted = stop
            is_silent = self._heard < stop and slew(fit, self._width, self._span) > self._peak / 4
            if is_silent and self._missed is None:
                self._missed = start
            if self.state is State.SUBTRACTING:
                is_again = start - self._resumed < 1.5 * template.period
                self._strikes = self._strikes + 1 if is_again else 1
                self.state, self._doubted = State.DOUBTING, start
                self._since = self._next_look = stop
        if self.state is State.DOUBTING:
            self._resolve_doubt(template)

    def _fits(self, residue: Floats, period: float) -> bool:
        left = slew(residue, self._width, self._span)
        allowed = max(2.5 * self._usual_residue, _LEAST_MISFIT * self._peak)
        if left > max(min(allowed, _MOST_MISFIT * self._peak), _LEAST_MISFIT_UV):
            return False
        rise = 1.05 * self._usual_residue  # slowly, or a movement would raise its own limit
        fading = math.exp(-len(residue) / (2 * period))
        self._usual_residue = max(fading * self._usual_residue, min(left, rise))
        return True

    def _resolve_doubt(self, template: Template) -> None:
        stop = self._history.stop
        if self._missed is not None:
            if stop - self._missed >= _ENDED_S * self._rate:
                self._end(self._missed)
        elif self._strikes >= (_MOST_STRIKES if self.tracker.verified else 1):
            self._relearn()
        elif stop - self._misfitted >= _CALM_S * self._rate:
            self.state, self._resumed = State.SUBTRACTING, stop
            self._next_look = stop + round(template.period)
        elif stop - self._doubted >= template.period + _CALM_S * self._rate:
            self._relearn()
        elif stop >= self._next_look:
            self._next_look = stop + math.floor(_RETRY_S * self._rate)
            self.tracker.realign(template, self._since)

    def _relearn(self) -> None:
        self.template = None
        if self.tracker.verified:
            self.state = State.RELEARNING
            self.tracker.expect_stillness()
            self._tell(self._doubted, "relearning the gradient artefact")
        else:  # the early period was probably a slice off
            self.state, self._since = State.LEARNING, self.onset

    def _track(self, template: Template, start: int, hint: float | None) -> None:
        stop = self._history.stop
        template.admit(start, stop)
        if hint and (other := self.tracker.verify(template, hint)):
            self._adopt(other, template.unbroken_since)
        elif stop >= self._next_look:
            self._next_look = stop + round(template.period)
            self.tracker.refine(template)

    def _announce(self) -> None:
        if not self.is_real:
            self.is_real = True
            self._tell(self.onset, "scan started")

    def _end(self, position: int) -> None:
        self.state, self.alive = State.OVER, position
        if self.is_real:
            self._tell(position, "scan stopped")

    def _tell(self, position: int, what: str) -> None:
        self.events.append(Event(position / self._rate, 0.0, what, "scan"))
