"""The start window: the list of streams, the set-up and the run, from left to right."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import pylsl
from PySide6.QtCore import Qt, QTimer
from PySide6.QtGui import QCloseEvent, QColor
from PySide6.QtWidgets import (
    QButtonGroup,
    QFileDialog,
    QHBoxLayout,
    QListWidget,
    QListWidgetItem,
    QPlainTextEdit,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from rtms.core.errors import RtmsError
from rtms.core.settings import PRESETS, Settings
from rtms.core.text import command_line, counted, printable
from rtms.live.discovery import Directory, is_markers, is_outlet
from rtms.live.survey import StreamReport, survey
from rtms.ui import theme
from rtms.ui.jobs import Job, signal_options
from rtms.ui.live_feed import DISPLAY_ID
from rtms.ui.start.earlier import EarlierRun
from rtms.ui.start.form import Form
from rtms.ui.start.runs import RunPanel
from rtms.ui.start.setup import GENERAL, Setup, fields_named_in, for_the_form, title_of
from rtms.ui.widgets import STYLE, button, give_role, in_background, label, pane, row, say_in

_LOOK_MS = 500
_AGAIN = 20
"""After this many searches, the streams are examined again even if nothing has changed."""
_DECISIVE = ("channels", "exclude", "montage", "rate", "unit", "staging", "staging_model")
_NONE = "No stream is visible.\nStart the amplifier's LSL connector, or replay a file."
_PURPOSES = {"sleep": "Sleep", "fmri": "Scanner", "feedback": "Neurofeedback", "rest": "Rest"}
_BEGUN = {
    "monitor": "The monitor is starting. The first time on a computer, that can take a minute.",
    "demo": "The demo is starting. Closing its display ends it.",
    "calibrate": "The baseline takes two minutes. Ask the participant to rest.",
    "replay": "The file appears among the streams in a moment, and plays once it is listened to.",
    "report": "The report is being written.",
    "export": "The run is being exported.",
    "regressors": "The regressors are being written.",
}
_DEMOS = {"sleep": ("--preset=sleep",), "fmri": ("--preset=fmri", "--scanner")}
_WITHOUT_LSL = ("report", "export", "regressors")
_VERDICT = ("The baseline is", "  ok", "  PROBLEM")
_VERDICT_ROLE = Qt.ItemDataRole.UserRole + 1
_CONFIGS = "Config files (*.toml);;All files (*)"
_TYPING_MS, _JOBS_MS = 300, 300

Faults = dict[str, str]
_Then = Callable[[Job], object] | None
_Refused = Callable[[str], object] | None


class StreamList(QListWidget):
    """A click gives `choose` the name (the source id where names are shared) and the verdict."""

    def __init__(self, setup: Setup, choose: Callable[[str, str], None]) -> None:
        super().__init__()
        self.setWordWrap(True)
        # With setSpacing, Qt measures a wider line than it draws, and cuts off the last words.
        self.setStyleSheet("QListWidget::item { padding: 4px 0; }")
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setResizeMode(QListWidget.ResizeMode.Adjust)
        self._setup, self._choose, self._directory = setup, choose, Directory()
        self._asked: Any = None
        self._reports: list[StreamReport] | None = None
        self._markers: set[tuple[str, str]] = set()
        self._looks, self._is_asking = 0, False
        self.itemClicked.connect(self._pick)
        self.itemActivated.connect(self._pick)
        self._show([])
        timer = QTimer(self, interval=_LOOK_MS)
        timer.timeout.connect(self._look)
        timer.start()

    def mark_chosen(self) -> None:
        chosen = self._setup.entries.get("stream")
        for item in map(self.item, range(self.count())):
            item.setSelected(bool(chosen) and _choice(item) == chosen)

    def _pick(self, item: QListWidgetItem) -> None:
        if _choice(item):
            self._choose(_choice(item), item.data(_VERDICT_ROLE))

    def _look(self) -> None:
        streams = [each for each in self._directory.streams() if not _is_ours(each)]
        given, settings = self._setup.settings(), Settings()
        with suppress(RtmsError):  # the form explains it
            preset = "sleep" if self._setup.default("staging") else "rest"
            settings = Settings(preset, **{n: given[n] for n in _DECISIVE if n in given})
        self._looks += 1
        question = {each.uid() for each in streams}, settings, self._looks // _AGAIN
        if question != self._asked and not self._is_asking:
            self._asked, self._is_asking = question, True
            self._markers = {(s.name(), s.source_id()) for s in streams if is_markers(s)}
            in_background(self, lambda: survey(streams, settings), self._show, self._fail)

    def _fail(self, error: str) -> None:
        self._reports, self._is_asking = None, False
        self.clear()
        self._add(error, theme.ALARM_INK)

    def _show(self, reports: list[StreamReport]) -> None:
        self._is_asking = False
        if reports == self._reports:
            return
        self._reports, names = reports, [report.name for report in reports]
        self.clear()
        for report in sorted(reports, key=lambda each: not each.analysable):
            if (report.name, report.source_id) in self._markers:
                self._add(f"{printable(report.name)}\n{report.verdict}", theme.FAINT)
                continue
            facts = f"{counted(report.channels, 'channel')}, {report.rate:g} Hz, on {report.host}"
            verdict = f"{'Can' if report.analysable else 'Cannot'} be analysed. "
            verdict += for_the_form(report.verdict)
            text = "\n".join(map(printable, (report.name, facts, verdict)))
            is_ambiguous = names.count(report.name) > 1 and report.source_id
            choice = report.source_id if is_ambiguous else report.name
            colour = theme.GOOD if report.analysable else theme.CAUTION
            self._add(text, colour, choice, report.verdict)
        if not reports:
            self._add(_NONE, theme.MUTED)
        self.mark_chosen()

    def _add(self, text: str, colour: str, choice: str = "", verdict: str = "") -> None:
        item = QListWidgetItem(text, self)
        item.setData(_VERDICT_ROLE, verdict)
        item.setForeground(QColor(colour))
        item.setData(Qt.ItemDataRole.UserRole, choice)
        if not choice:
            item.setFlags(Qt.ItemFlag.ItemIsEnabled)


def _is_ours(stream: pylsl.StreamInfo) -> bool:
    return is_outlet(stream) or stream.source_id().startswith(DISPLAY_ID)


def _choice(item: QListWidgetItem) -> str:
    return item.data(Qt.ItemDataRole.UserRole)


class StartWindow(QWidget):
    """All work is done by other processes, so closing or killing this window stops no run."""

    def __init__(self, local: bool) -> None:
        super().__init__(windowTitle="rtms", styleSheet=STYLE)
        self.setObjectName("page")
        self.setMinimumSize(1100, 620)
        self.setup, self._local = Setup.remembered(), ["--local"] if local else []
        self.jobs: dict[Job, tuple[_Then, _Refused]] = {}
        self._is_checking = False
        self._after_check: Callable[[Faults], None] | None = None
        self._checker = QTimer(self, interval=_TYPING_MS, singleShot=True)
        self._checker.timeout.connect(self._check)
        self.form = Form(self.setup, self._checker.start)
        self.streams = StreamList(self.setup, self._choose_stream)
        self.earlier = EarlierRun(self._launch, self._tell, lambda: self.setup.home)
        self.runs = RunPanel(self._launch, self._tell, self.earlier)
        self.message, self.fault = label(role="warning"), label(role="fault")
        self.command = QPlainTextEdit(readOnly=True)
        self.command.setMaximumHeight(62)
        self.start = button("Start", lambda: self._check(self._start), "main")
        self.calibrate = button("Record a baseline", lambda: self._check(self._calibrate))
        self.purposes = {
            name: button(_PURPOSES.get(name, name.capitalize()), partial(self._choose, name))
            for name in dict.fromkeys([*_PURPOSES, *PRESETS])
        }
        columns = QHBoxLayout(self)
        self._fill_signal(_card(columns, "1  Signal and participant", 30))
        self._fill_setup(_card(columns, "2  Set-up", 42))
        run = _card(columns, "3  Run", 30)
        run.addWidget(self.runs, stretch=1)
        run.addWidget(self.earlier)
        self._tell("")
        self._choose(self.setup.purpose)
        self.startTimer(_JOBS_MS)

    def timerEvent(self, event: object) -> None:
        for job in [each for each in self.jobs if not each.is_running]:
            then, refused = self.jobs.pop(job)
            if failure := job.failure():
                self._tell(failure)
                if refused:
                    refused(failure)
            elif then and job.process.returncode == 0:
                then(job)
        give_role(self.start, "" if self.runs.any_running else "main")
        if self.runs.account.get("connection") == "live" and self.message.text() in (
            _BEGUN[command] for command in ("monitor", "demo", "replay")
        ):
            self._tell("")

    def closeEvent(self, event: QCloseEvent) -> None:
        self.setup.remember()
        self._end_replays()

    def _end_replays(self) -> None:
        """End those that this window started, unless a monitor may be listening."""
        for job in [each for each in self.jobs if each.command == "replay"]:
            if not self.runs.any_running:
                del self.jobs[job]
                job.process.terminate()

    def _fill_signal(self, layout: QVBoxLayout) -> None:
        layout.addWidget(self.streams, stretch=1)
        layout.addWidget(button("Show the signal", self._show_signal))
        layout.addLayout(row(button("Replay a file…", self._replay), button("Demo", self._demo)))
        layout.addSpacing(10)
        layout.addLayout(self.form.shared)

    def _fill_setup(self, layout: QVBoxLayout) -> None:
        group = QButtonGroup(self)
        for each in self.purposes.values():
            each.setCheckable(True)
            group.addButton(each)
        layout.addLayout(row(*self.purposes.values()))
        layout.addWidget(self.form, stretch=1)
        load, save = button("Load a config…", self._load), button("Save as a config…", self._save)
        layout.addLayout(row(self.form.more, load, save))
        layout.addWidget(label("The same run from a terminal:", "hint"))
        layout.addWidget(self.command)
        layout.addWidget(self.fault)
        layout.addWidget(self.message)
        layout.addLayout(last := QHBoxLayout())
        last.addWidget(self.calibrate)
        last.addStretch()
        last.addWidget(self.start)  # in the corner, where nothing that comes or goes can move it
        for each in (self.calibrate, self.start):
            each.setFixedSize(150, 38)

    def _choose(self, purpose: str) -> None:
        self.setup.choose(purpose)
        self.purposes[purpose].setChecked(True)
        self.calibrate.setVisible(purpose == "feedback")
        self.form.fill()
        self._check()

    def _choose_stream(self, name: str, verdict: str) -> None:
        self.form.set_text("stream", name)
        for remedy in fields_named_in(verdict):
            self.form.fields[remedy].show()

    def _check(self, then: Callable[[Faults], None] | None = None) -> None:
        """Check a copy of the set-up on another thread, since that builds the engine's steps."""
        self._after_check = then or self._after_check
        if self._is_checking:
            return
        self._is_checking, asked = True, deepcopy(self.setup)

        def finish(faults: Faults) -> None:
            self._is_checking = False
            if asked != self.setup:
                self._check()
                return
            self._explain(faults)
            then, self._after_check = self._after_check, None
            if then:
                then(faults)

        in_background(self, asked.faults, finish, lambda error: finish({GENERAL: error}))

    def _explain(self, faults: Faults) -> None:
        """Say what is wrong beside its field."""
        command = ""
        try:
            if not faults:
                command = command_line(["rtms", *self.setup.monitor_words(), *self._local])
        except (OSError, RtmsError) as error:
            faults[GENERAL] = str(error)
        self.form.explain(faults)
        advice = f"To start, correct {', '.join(map(title_of, faults))}." if faults else ""
        say_in(self.fault, for_the_form(faults.get(GENERAL, advice)))
        self.command.setPlainText(command)
        self.start.setEnabled(not faults)
        self.streams.mark_chosen()

    def _tell(self, text: str) -> None:
        say_in(self.message, "\n".join(map(printable, for_the_form(text).splitlines())))

    def _launch(self, *words: str, then: _Then = None, refused: _Refused = None) -> None:
        local = [] if words[0] in _WITHOUT_LSL else self._local
        try:
            self.jobs[Job(*words, *local)] = then, refused
        except RtmsError as error:
            self._tell(str(error))
        else:
            self._tell(_BEGUN.get(words[0], ""))

    def _start(self, faults: Faults) -> None:
        def begin() -> None:
            self.setup.keep_note(out := self.setup.new_folder())
            self._launch(*self.setup.monitor_words(out))

        if not faults:
            self.setup.remember()
            self._attempt(begin)

    def _calibrate(self, faults: Faults) -> None:
        out = self.setup.new_folder("baseline")

        def use_baseline(job: Job) -> None:
            verdict = [line.strip() for line in job.last_lines() if line.startswith(_VERDICT)]
            self._tell("\n".join(verdict))
            if verdict and "NOT" not in verdict[0]:
                self._choose("feedback")
                self.form.set_text("baseline", str(out))
            else:
                self._tell("\n".join([*verdict, f'To use it anyway, enter "{out}" as Baseline.']))

        if not faults.keys() - {"baseline", "feedback"}:
            self._launch(*self.setup.calibration_words(out), then=use_baseline)

    def _show_signal(self) -> None:
        band = PRESETS[self.setup.purpose].get("band")
        self._launch("signal", *signal_options({"band": band} | self.setup.settings()))

    def _replay(self) -> None:
        if path := QFileDialog.getOpenFileName(self, "Choose a recording")[0]:
            self._end_replays()
            self.form.set_text("stream", printable(Path(path).stem))
            self._launch("replay", path, "--wait")

    def _demo(self) -> None:
        options = _DEMOS.get(self.setup.purpose, ())
        self._launch("demo", f"--out={self.setup.new_folder('demo')}", *options)

    def _load(self) -> None:
        if path := QFileDialog.getOpenFileName(self, "Load a config", filter=_CONFIGS)[0]:
            self._attempt(lambda: self.setup.load(Path(path)), f'Loaded "{path}".')
            self._choose(self.setup.purpose)

    def _save(self) -> None:
        name = f"{self.setup.purpose}.toml"
        if path := QFileDialog.getSaveFileName(self, "Save as a config", name, _CONFIGS)[0]:
            self._attempt(lambda: self.setup.save(Path(path)), f'Saved "{path}".')

    def _attempt(self, action: Callable[[], None], success: str = "") -> None:
        try:
            action()
        except (OSError, RtmsError) as error:
            self._tell(str(error))
        else:
            if success:
                self._tell(success)


def _card(columns: QHBoxLayout, title: str, share: int) -> QVBoxLayout:
    """Add a card, whose width depends only on its `share`."""
    columns.addWidget(card := pane("card"), stretch=share)
    card.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
    layout = QVBoxLayout(card)
    layout.addWidget(label(title, "title"))
    return layout
