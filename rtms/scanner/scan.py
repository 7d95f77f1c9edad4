"""One scan's gradient artefact: learn it, subtract it, doubt it, and notice its end."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from rtms.base.arrays import Floats
from rtms.base.update import Event
from rtms.scanner.calm import Calm
from rtms.scanner.fit import FitTest
from rtms.scanner.history import History
from rtms.scanner.memory import LongMemory
from rtms.scanner.period import PeriodTracker
from rtms.scanner.slew import LOUD_UV, PAUSE_S, SHORTEST_SCAN_S
from rtms.scanner.template import Depths, Template

_GOOD_DEPTH = 3  # a mean of fewer volumes holds half or more of the EEG's own power
_ENDED_S = 0.12
_RETRY_S, _LONGEST_RETRY_S = 0.1, 1.0
_PROBATION_S = 0.3
_LONGEST_UNKNOWN_PERIOD_S = 10.0
_LOUD_SHARE = 0.15  # of the peak slew
_MOST_STRIKES = 4  # misfits that follow each other within a volume and a half


class State(Enum):
    LEARNING = "learning the gradient artefact"
    RELEARNING = "relearning the gradient artefact after movement"
    SUBTRACTING = "gradient artefact removed"
    DOUBTING = "the gradient template does not fit"
    OVER = "no gradients"


class Model(NamedTuple):
    """All that is learnt of the artefact, and forgotten when the head moves."""

    template: Template
    memory: LongMemory
    fit: FitTest


class Scan:
    """Follows a scan from its first loud sample. Positions are rows of the history.

    A block that the template does not fit, or a gap, starts a doubt. It ends as the end of the
    scan if the gradients stay away, as a passing jolt if the template fits again, and otherwise,
    after a volume, in relearning.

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
        self.model: Model | None = None
        self.events: list[Event] = []
        self._history, self._calm, self._width, self._depths = history, calm, width, depths
        self._rate = history.rate
        self._since = onset  # the first row that a new template could use
        self._heard = self._bursts_since = self._next_look = onset
        self._doubted = self._misfitted = self._resumed = onset
        self._missed: int | None = None  # where an expected gradient failed to come
        self._loud, self._strikes, self._has_warned = LOUD_UV, 0, False

    @property
    def period(self) -> float | None:
        return self.model.template.period if self.model else self.tracker.verified

    @property
    def is_good(self) -> bool:
        depth = self.model.template.depth if self.model else 0
        return self.tracker.verified is not None and depth >= _GOOD_DEPTH

    def skip(self, block: Floats) -> None:
        """Pass over a block with missing rows."""
        self._history.append(block)
        self._since = self._heard = self._doubted = self._misfitted = self._history.stop
        self._next_look, self._missed = self._since, None
        if self.state is State.SUBTRACTING:
            self.state = State.DOUBTING

    def process(self, block: Floats, loudness: float, hint: float | None) -> tuple[Floats, bool]:
        """Return the block without the artefact, or NaN, and whether it is fit to be labelled."""
        start, stop, model = self._history.stop, self._history.stop + len(block), self.model
        artefact = model.template.predict(start, stop) if model else None
        # A channel's lost sample would otherwise spoil the next 25 volumes.
        whole = block if artefact is None else np.where(np.isnan(block), artefact, block)
        self._history.append(whole)
        self._listen(start, loudness, self.period or hint)
        if model is None:
            if start - self._heard >= PAUSE_S * self._rate:
                return block, True
            self._learn(hint)
            return np.full_like(block, np.nan), False
        if artefact is not None:
            self._judge(model, block, artefact)
        if self.state is State.DOUBTING:
            self._resolve_doubt(model.template)
        if self.state is State.SUBTRACTING:
            self._track(model.template, start, hint)
            if artefact is not None:
                return block - artefact + model.memory.correction(start, stop), self.is_good
        return np.full_like(block, np.nan), False

    def _listen(self, start: int, loudness: float, period: float | None) -> None:
        stop, pause = self._history.stop, PAUSE_S * self._rate
        if loudness > self._loud:
            if start - self._heard >= pause:
                self._bursts_since = start
            self.alive = self._heard = stop
            self._missed = None
            if stop - self.onset >= SHORTEST_SCAN_S * self._rate:
                self._announce()
        longest = period or _LONGEST_UNKNOWN_PERIOD_S * self._rate
        if start - self._heard >= pause + (longest if self.is_real else 0):
            self._end(self.alive)

    def _learn(self, hint: float | None) -> None:
        stop = self._history.stop
        if hint is None or stop < self._next_look:
            return
        wait = min(max(_RETRY_S, (stop - self._since) / self._rate / 16), _LONGEST_RETRY_S)
        self._next_look = stop + round(wait * self._rate)
        if found := self.tracker.search(self._since, hint):
            self._announce()
            self._adopt(*found)

    def _adopt(self, period: float, since: int) -> None:
        history, stop = self._history, self._history.stop
        if self.state is State.LEARNING and self.onset < self._bursts_since < since + period / 4:
            volumes = (self._bursts_since - self.onset) / period
            if abs(volumes - round(volumes)) > 0.05:  # what came first was a shim or a localiser
                self.onset = self._bursts_since
        history.reserve((self._depths.template + 2) * period / self._rate)
        template = Template(history, period, since, self._depths.template)
        memory = LongMemory(history, template, self._calm, self._width, self._depths.memory)
        fit = FitTest(history.take(round(stop - period), stop), self._width, self._rate)
        self.model = Model(template, memory, fit)
        self._loud, self._strikes = max(LOUD_UV, _LOUD_SHARE * fit.peak), 0
        self._resume(period)
        if fit.clipped and not self._has_warned:
            self._has_warned = True
            message = (
                f"The gradient artefact saturates {fit.clipped} channels, which no template can "
                "undo. Choose a wider input range or a lower low-pass on the amplifier."
            )
            self._tell(self.onset, message, "warning")

    def _judge(self, model: Model, block: Floats, artefact: Floats) -> None:
        start, stop = self._history.stop - len(block), self._history.stop
        if model.fit.passes(block - artefact, learns=self.state is State.SUBTRACTING):
            return
        self._misfitted = stop
        if self._missed is None and self._heard < stop and model.fit.is_loud(artefact):
            self._missed = start
        if self.state is State.SUBTRACTING:
            is_again = start - self._resumed < 1.5 * model.template.period
            self._strikes = self._strikes + 1 if is_again else 1
            self.state, self._doubted = State.DOUBTING, start
            self._since = self._next_look = stop

    def _resolve_doubt(self, template: Template) -> None:
        stop, probation = self._history.stop, _PROBATION_S * self._rate
        if self._missed is not None:
            if stop - self._missed >= _ENDED_S * self._rate:
                self._end(self._missed)
        elif self._strikes >= (_MOST_STRIKES if self.tracker.verified else 1):
            self._relearn()
        elif stop - self._misfitted >= probation:
            self._resume(template.period)
        elif stop - self._doubted >= template.period + probation:
            self._relearn()
        elif stop >= self._next_look:
            self._next_look = stop + round(_RETRY_S * self._rate)
            self.tracker.realign(template, self._since)

    def _resume(self, period: float) -> None:
        self.state, self._resumed = State.SUBTRACTING, self._history.stop
        self._next_look = self._resumed + round(period)

    def _relearn(self) -> None:
        self.model = None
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

    def _tell(self, position: int, what: str, kind: str = "scan") -> None:
        self.events.append(Event(position / self._rate, 0.0, what, kind))
