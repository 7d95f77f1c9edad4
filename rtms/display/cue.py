"""What the participant is shown. It follows from the published feedback and the block alone."""

import math
import re
import time
from typing import Any, NamedTuple

from rtms.base.info import RunInfo
from rtms.display.subscription import Delivery, Subscription, statuses_in, texts_in
from rtms.feedback.blocks import INSTRUCTIONS

_BLOCK_EVENT = re.compile(r"block (\d{1,6}) (\w+)")
_SILENT_STATUS_S = 3.0
_LEAST_PATIENCE_S = 1.0
_SETTLE_S = 4.0


class Cue(NamedTuple):
    """Without a gauge there is a fixation mark; a gauge without feedback is a pause."""

    instruction: str = ""
    remark: str = ""
    gauge: bool = False
    feedback: float = math.nan
    threshold: float = math.nan
    reward: bool = False


SEARCHING = Cue("Please wait", "The session has not started yet.")
INTERRUPTED = Cue("One moment, please", "Waiting for the signal.")
FINISHED = Cue("That is all. Thank you.")


class Cues:
    """Follows the monitor of this name."""

    def __init__(self, name: str) -> None:
        self._subscription = Subscription(name, ("metrics", "events"))
        self._session: _Session | None = None

    def current(self) -> Cue:
        deliveries = self._subscription.pull()
        if (info := self._subscription.info) is None:
            return SEARCHING
        if self._session is None or self._session.info is not info:
            self._session = _Session(info)
        self._session.take(deliveries)
        return self._session.cue(self._subscription.connected)

    def settled(self) -> Cue:
        """Wait for the monitor, and for its feedback if it has any to give."""
        self._subscription.wait()
        deadline = time.monotonic() + _SETTLE_S
        while time.monotonic() < deadline:
            cue = self.current()
            if cue != SEARCHING and (not cue.gauge or math.isfinite(cue.feedback)):
                break
            time.sleep(0.05)
        return self.current()

    def close(self) -> None:
        self._subscription.close()


class _Session:
    def __init__(self, info: RunInfo) -> None:
        self.info = info
        self._blocks = info.settings.get("blocks") or []
        self._patience = max(2.5 * info.settings["step"], _LEAST_PATIENCE_S)
        self._status: dict[str, Any] = {}
        self._block: dict[str, Any] | None = None
        self._block_stamp = -math.inf
        self._values: dict[str, float] = {}
        self._row_at = self._status_at = -math.inf

    def take(self, deliveries: dict[str, Delivery]) -> None:
        if "metrics" in deliveries:
            row = deliveries["metrics"].rows[-1].tolist()
            self._values = dict(zip(self.info.metrics, row, strict=True))
            self._row_at = time.monotonic()
        if "events" in deliveries:
            stamps = deliveries["events"].stamps
            for text, stamp in zip(texts_in(deliveries, "events"), stamps, strict=True):
                self._take_event(text, stamp)
        for status in statuses_in(deliveries):
            self._status, self._status_at = status, time.monotonic()
            if (status.get("stamp") or -math.inf) >= self._block_stamp:  # else it is older news
                self._block = status.get("block")

    def cue(self, connected: bool) -> Cue:
        connection, now = self._status.get("connection"), time.monotonic()
        if connection == "ended":
            return FINISHED
        if not self._status or self._status.get("stamp") is None:
            return SEARCHING
        if connection != "live" or not connected or now - self._status_at > _SILENT_STATUS_S:
            return INTERRUPTED
        if self._blocks and self._block is None:
            return FINISHED if self._is_over() else SEARCHING
        block = self._block or {"kind": "train", "instruction": INSTRUCTIONS["train"]}
        if block["kind"] != "train":
            return Cue(block["instruction"])
        if "feedback" not in self.info.metrics:
            return Cue("Please wait", "This monitor gives no feedback. Start it with --feedback.")
        values = self._values if now - self._row_at < self._patience else {}
        feedback = values.get("feedback", math.nan)
        rewarded = math.isfinite(feedback) and values.get("reward") == 1
        threshold = values.get("reward_threshold", math.nan)
        return Cue(block["instruction"], "", True, feedback, threshold, rewarded)

    def _is_over(self) -> bool:
        return self._status["time"] >= sum(block["duration"] for block in self._blocks) - 1

    def _take_event(self, text: str, stamp: float) -> None:
        """Change block at once, where the status would take up to a second."""
        match = _BLOCK_EVENT.fullmatch(text)
        if match and 1 <= int(match[1]) <= len(self._blocks):
            block = self._blocks[int(match[1]) - 1]
            if block["kind"] == match[2]:
                instruction = block["instruction"] or INSTRUCTIONS[block["kind"]]
                self._block, self._block_stamp = block | {"instruction": instruction}, stamp
