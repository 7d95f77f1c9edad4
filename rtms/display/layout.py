"""Which panels a run has, and where they go."""

from rtms.base.info import RunInfo, is_blinded
from rtms.display.box import Box
from rtms.display.panels.autoinformation import Autoinformation
from rtms.display.panels.classes import Classes
from rtms.display.panels.header import Header
from rtms.display.panels.hypnogram import Hypnogram
from rtms.display.panels.maps import Maps
from rtms.display.panels.markers import Markers
from rtms.display.panels.panel import Panel
from rtms.display.panels.ribbon import Ribbon
from rtms.display.panels.status import Keys, Status
from rtms.display.panels.timeline import EventNames, TimeAxis
from rtms.display.panels.traces import Traces
from rtms.display.panels.transitions import Transitions
from rtms.display.panels.trend import LOOKS, Trend
from rtms.display.panels.waiting import Waiting

LEAST_SIZE = (1280, 720)
"""In points. A window of another shape has more of them across, or more down."""
_GAP = 8
_SIDE_SHARE = 0.3
_UPPER_ROWS = (166, 220)


class Layout:
    """Cards, and the panels that lie on them."""

    def __init__(self, page: Box, info: RunInfo | None) -> None:
        self.cards: list[Box] = []
        header, body = page.cut_top(52)
        footer, body = body.inset(left=12, right=12).cut_bottom(48)
        status, keys = footer.inset(6, 4, 6, 3).rows([1, 1])
        self.panels: list[Panel] = [Header(header.inset(12, 6, 12, 6)), Status(status), Keys(keys)]
        if info is None:
            self.panels.append(Waiting(self._card(body)))
            return
        present, past = body.rows([394, 210], _GAP)
        side, main = present.cut_right(_SIDE_SHARE * body.width, _GAP)
        self._add_signal(main, info)
        self._add_classes(side, info)
        if "aif_peak" in info.metrics:
            corner, past = past.cut_right(side.width, _GAP)
            self.panels.append(Autoinformation(self._card(corner)))
        self._add_trends(past, info)

    def _card(self, box: Box) -> Box:
        self.cards.append(box)
        return box.inset(14, 9, 14, 7)

    def _add_signal(self, box: Box, info: RunInfo) -> None:
        maps, signal = box.rows(_UPPER_ROWS, _GAP)
        self.panels.append(Maps(self._card(maps), info))
        markers, plots = self._card(signal).cut_top(17)
        traces, ribbon = plots.rows([10, 11])
        self.panels += [Markers(markers), Traces(traces, info), Ribbon(ribbon, info)]

    def _add_classes(self, box: Box, info: RunInfo) -> None:
        table, matrix = box.rows(_UPPER_ROWS, _GAP)
        self.panels += [Classes(self._card(table), info), Transitions(self._card(matrix), info)]

    def _add_trends(self, box: Box, info: RunInfo) -> None:
        names, rest = self._card(box).cut_top(17)
        axis, plots = rest.cut_bottom(16)
        metrics = [metric for metric in ("sleep_stage", *LOOKS) if metric in info.metrics]
        if is_blinded(info) and "feedback" in metrics:
            metrics.remove("feedback")
        weights = [1.15 if metric == "sleep_stage" else 1 for metric in metrics]
        self.panels += [EventNames(names), TimeAxis(axis)]
        self.panels += [
            Hypnogram(row) if metric == "sleep_stage" else Trend(row, metric)
            for metric, row in zip(metrics, plots.rows(weights), strict=True)
        ]
