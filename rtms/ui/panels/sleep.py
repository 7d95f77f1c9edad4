"""The sleep page, as the AASM's manual has it: negative up, on a fixed scale."""

import math

import numpy as np

from rtms.core.info import RunInfo
from rtms.core.metrics import stage_column
from rtms.montage.sleep import EEG, EMG
from rtms.ui import theme
from rtms.ui.geometry import Box, round_up
from rtms.ui.panels import Panel
from rtms.ui.panels.history import STAGE_COLOURS
from rtms.ui.panels.signal import Markers, SpanAxis, Traces
from rtms.ui.pen import CENTRE, RIGHT, Pen
from rtms.ui.renderer import Sketch
from rtms.ui.snapshot import EPOCH_S, SCORED, UNKNOWN, Link, Snapshot, stage_name
from rtms.ui.traces import Lane

SLOW_WAVE_UV = 75.0
_LANE_UV, _EMG_LANE_UV = 150.0, 25.0
_LEAST_LANES = 4
"""Fewer derivations do not fill the page, because a scorer's eye is used to one size."""
_FILTERS = "EEG and EOG 0.3–35 Hz, EMG 10–100 Hz, negative up"


class PageTitle(Panel):
    """The epoch's number and its stages, and how the traces are made."""

    def __init__(self, box: Box, info: RunInfo) -> None:
        super().__init__(box)
        self._stage = stage_column(info.metrics)

    def content(self, shot: Snapshot) -> tuple[str, dict[str, str], str]:
        stages = {}
        if self._stage:
            stages["estimated"] = stage_name(self._stage, shot.value(self._stage)) or UNKNOWN
        if SCORED in shot.values:
            stages["scored"] = stage_name("aasm_stage", shot.value(SCORED)) or UNKNOWN
        is_moving = shot.link is not Link.STORED and not shot.paused
        epoch = math.ceil((shot.time - shot.first_epoch) / EPOCH_S - (0 if is_moving else 0.5))
        derivations = shot.page.derivations
        remark = shot.page.problem if derivations else ""
        if not remark and any(each.kind == EEG and "-" not in each.name for each in derivations):
            remark = "No mastoid: the reference is the recording's"
        return f"Epoch {max(epoch, 1)}", stages, remark

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        (epoch, stages, problem), line = self.content(shot), self.box
        line = line.inset(left=max(pen.text(epoch, line, 16, theme.INK, bold=True).width, 84) + 18)
        for kind, name in stages.items():
            line = line.inset(left=pen.text(kind, line.inset(top=2), 13).width + 7)
            pen.text(name, line, 19, STAGE_COLOURS.get(name, theme.FAINT), bold=True)
            line = line.inset(left=62)
        line = line.inset(right=pen.text(_FILTERS, line, 12, theme.FAINT, RIGHT).width + 18)
        pen.text(problem, line, 12, theme.CAUTION, RIGHT)


class PageMarkers(Markers):
    names_width, title = 76, ""


class PageAxis(SpanAxis):
    names_width = PageMarkers.names_width


class SleepTraces(Traces):
    names_width = PageMarkers.names_width

    def __init__(self, box: Box) -> None:
        super().__init__(box)
        self._derivations: object = None

    def content(self, shot: Snapshot) -> object:
        page = shot.page
        return page.derivations, page.end, page.problem, shot.span, shot.gain, shot.link

    def paint(self, pen: Pen, sketch: Sketch, shot: Snapshot) -> None:
        page, room = shot.page, self.box
        if not page.derivations:
            if shot.link.has_data:
                pen.text(page.problem, room, 15, theme.MUTED, CENTRE)
            else:
                self.paint_traces(pen, shot, (), page.rows, 0)
            return
        pitch = room.height / (max(len(page.derivations), _LEAST_LANES) + 0.6)
        if page.derivations is not self._derivations:
            self._derivations = page.derivations
            self.leave_margin((room.height - pitch * len(page.derivations)) / 2)
        plot = self.plot
        for before in np.arange(shot.span + 0.5):
            x = min(plot.right - before / shot.span * plot.width, plot.right - 1)
            pen.rule(x, room.top, x, room.bottom, theme.WELL if before % 5 else theme.RULE)
        lanes = []
        for column, (name, kind, *_) in enumerate(page.derivations):
            unit = (_EMG_LANE_UV if kind == EMG else _LANE_UV) / shot.gain
            lanes.append(Lane(name, column, -unit))
            y, height = plot.top + (column + 0.5) * pitch, pitch * SLOW_WAVE_UV / unit
            if kind == EEG and height <= pitch:
                for level in (y - height / 2, y + height / 2):
                    pen.fill(Box(plot.left, level - 0.5, plot.width, 1), theme.ACCENT, alpha=0.3)
            if not column or kind != page.derivations[column - 1].kind:
                fits = kind != EMG and height <= pitch
                bar = SLOW_WAVE_UV if fits else round_up(unit / 3, (1, 2, 5, 10))
                self.paint_scale(pen, y, pitch * bar / unit, bar)
        self.paint_traces(pen, shot, lanes, page.rows, page.end)
