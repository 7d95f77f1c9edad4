"""Where the panels lie. Each purpose of a run has a layout that leads with what it needs."""

import math
from typing import NamedTuple

import numpy as np

from rtms.core.info import RunInfo, is_blinded
from rtms.core.limits import MIN_CHANNELS
from rtms.core.metrics import WAKEFULNESS, stage_column, trends_of
from rtms.ui.geometry import Box
from rtms.ui.panels import Panel, Waiting
from rtms.ui.panels.bars import LINE_HEIGHT, HeaderPanel, Keys, Notices, Remark, Status
from rtms.ui.panels.history import (
    EventNames,
    HypnogramPanel,
    TimeAxis,
    TrendPanel,
    WakefulnessPanel,
)
from rtms.ui.panels.parameters import AutoinformationPanel, ClassTable, Transitions
from rtms.ui.panels.scalp import Maps
from rtms.ui.panels.session import BlockStrip, ScanProgress, Training
from rtms.ui.panels.signal import Channels, FourChannels, Markers, Ribbon, SpanAxis
from rtms.ui.panels.sleep import PageAxis, PageMarkers, PageTitle, SleepTraces

FIRST_SPANS = {"rest": 3.0, "sleep": 30.0, "scanner": 10.0, "feedback": 3.0}
"""The layouts, and the seconds of signal that each shows at first."""
_GAP = 8
_SIDE_SHARE = 0.3
_UPPER_ROWS = (166, 220)
_LANES_IN_A_COLUMN, _MOST_COLUMNS = 36, 3


def layouts_of(info: RunInfo) -> list[str]:
    """Return the layouts that a run can fill, beginning with that of its purpose."""
    if is_blinded(info):  # the trained value can be worked out from any of the others
        return ["feedback"]
    preset = info.settings["preset"]
    first = ["feedback"] if preset == "feedback" or "feedback" in info.metrics else []
    if _is_in_scanner(info):  # the sleep page would show the source, with all its artefacts
        return [*first, "scanner", "rest"]
    return [*first, *(["sleep", "rest"] if preset == "sleep" else ["rest", "sleep"]), "scanner"]


def _is_in_scanner(info: RunInfo) -> bool:
    return info.settings["preset"] == "fmri" or any(map(info.setting, ("scanner", "tr")))


class Shape(NamedTuple):
    """All that the places depend on, beside the window's size."""

    info: RunInfo | None
    layout: str
    notice_lines: int
    trend_page: int


class PanelLayout:
    """Cards, and the panels that lie on them."""

    def __init__(self, page: Box, shape: Shape) -> None:
        self.cards: list[Box] = []
        self._trend_page = shape.trend_page
        header, body = page.cut_top(52)
        footer, body = body.inset(left=12, right=12).cut_bottom(48)
        status, keys = footer.inset(6, 4, 6, 3).rows([1, 1])
        self.panels: list[Panel] = [HeaderPanel(header.inset(12, 6, 12, 6))]
        self.panels += [Status(status), Keys(keys)]
        if shape.notice_lines:
            notices, body = body.cut_bottom(LINE_HEIGHT * shape.notice_lines + 4)
            self.panels.append(Notices(notices.inset(6, 4, 6, 0)))
        if shape.info is None:
            self.panels.append(Waiting(self._card(body)))
            return
        layouts = {"sleep": self._sleep, "scanner": self._scanner, "feedback": self._feedback}
        layouts.get(shape.layout, self._rest)(body, shape.info)

    def _rest(self, body: Box, info: RunInfo) -> None:
        present, past = body.rows([394, 210], _GAP)
        if len(info.channels) < MIN_CHANNELS:
            self._add_signal(present, info)
        else:
            side, main = present.cut_right(_SIDE_SHARE * body.width, _GAP)
            maps, signal = main.rows(_UPPER_ROWS, _GAP)
            table, matrix = side.rows(_UPPER_ROWS, _GAP)
            self.panels.append(Maps(self._card(maps), info))
            self._add_signal(signal, info)
            self.panels.append(ClassTable(self._card(table), info))
            self.panels.append(Transitions(self._card(matrix), info))
            if "aif_peak" in info.metrics and info.settings["preset"] != "feedback":
                corner, past = past.cut_right(side.width, _GAP)  # 2 s are too few for the curve
                self.panels.append(AutoinformationPanel(self._card(corner)))
        self._add_trends(past, info, rows=4)

    def _sleep(self, body: Box, info: RunInfo) -> None:
        past, page = body.cut_bottom(164, _GAP)
        title, page = self._card(page).cut_top(20)
        markers, page = page.cut_top(17)
        axis, traces = page.cut_bottom(18)
        self.panels += [PageTitle(title, info), PageMarkers(markers)]
        self.panels += [SleepTraces(traces), PageAxis(axis)]
        self._add_trends(past, info, rows=2)

    def _scanner(self, body: Box, info: RunInfo) -> None:
        top, signal = body.cut_top(164, _GAP)
        if _is_in_scanner(info):
            side, top = top.cut_right(0.24 * body.width, _GAP)
            self.panels.append(ScanProgress(self._card(side)))
        self._add_trends(top, info, rows=2)
        count = min(math.ceil(len(info.channels) / _LANES_IN_A_COLUMN), _MOST_COLUMNS)
        parts = np.array_split(np.arange(len(info.channels)), count)
        for box, columns in zip(self._card(signal).columns([1] * count), parts, strict=True):
            markers, plots = box.cut_top(17)
            axis, traces = plots.cut_bottom(18)
            self.panels += [Markers(markers), Channels(traces, info, columns.tolist())]
            self.panels.append(SpanAxis(axis))

    def _feedback(self, body: Box, info: RunInfo) -> None:
        top, body = body.cut_top(128, _GAP)
        self.panels.append(Training(self._card(top), info))
        if info.setting("blocks"):
            blocks, body = body.cut_top(72, _GAP)
            self.panels.append(BlockStrip(self._card(blocks), info))
        if is_blinded(info):
            words = "This run is blinded, so its EEG and its metrics are not shown."
            self.panels.append(Remark(self._card(body), words))
            return
        past, signal = body.rows([1, 1], _GAP)
        self._add_trends(past, info, rows=2, first="feedback")
        self._add_signal(signal, info)

    def _card(self, box: Box) -> Box:
        self.cards.append(box)
        return box.inset(14, 9, 14, 7)

    def _add_signal(self, box: Box, info: RunInfo) -> None:
        markers, plots = self._card(box).cut_top(17)
        axis, plots = plots.cut_bottom(18)
        if len(info.channels) < MIN_CHANNELS:
            remark, traces = plots.cut_bottom(22)
            words = f"Microstates need {MIN_CHANNELS} channels, so this run has none."
            self.panels.append(Remark(remark, words))
        else:
            traces, ribbon = plots.rows([10, 9])
            self.panels.append(Ribbon(ribbon, info))
        self.panels += [Markers(markers), FourChannels(traces, info), SpanAxis(axis)]

    def _add_trends(self, box: Box, info: RunInfo, rows: int, first: str = "") -> None:
        """The first trend stays, and the others take turns in the rows that are left."""
        names, rest = self._card(box).cut_top(17)
        axis, plots = rest.cut_bottom(16)
        leading = [first, WAKEFULNESS.name, stage_column(info.metrics), "feedback"]
        curves = _trends_that_hold(info)
        curves = list(dict.fromkeys([*(name for name in leading if name in curves), *curves]))
        pages = max(math.ceil((len(curves) - 1) / (rows - 1)), 1)
        page = self._trend_page % pages
        shown = curves[:1] + curves[1 + page * (rows - 1) :][: rows - 1]
        turn = f"Trends {page + 1} of {pages}; T shows the next" if pages > 1 else ""
        self.panels += [EventNames(names, turn), TimeAxis(axis)]
        heights = [1.4 if name in leading[:3] else 1 for name in shown] or [1]
        kinds = {WAKEFULNESS.name: WakefulnessPanel, stage_column(info.metrics): HypnogramPanel}
        for name, row in zip(shown, plots.rows(heights), strict=False):
            self.panels.append(kinds.get(name, TrendPanel)(row, name))


def _trends_that_hold(info: RunInfo) -> list[str]:
    """Return the metrics that get a curve, without those that would mislead in this run."""
    hidden = set()
    if len(info.channels) < MIN_CHANNELS:
        hidden.add("entropy_rate")
    # The ratio holds for a person who rests with closed eyes, and spindles raise it too.
    is_used = "vigilance" in f"{info.setting('alert')} {info.setting('feedback')}"
    if layouts_of(info)[0] != "rest" and WAKEFULNESS.name in info.metrics and not is_used:
        hidden.add("vigilance")
    return [name for name in trends_of(info) if name not in hidden]
