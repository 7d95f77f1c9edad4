"""The running monitors of this user, whoever started them, and what can be done with each."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QComboBox, QPlainTextEdit, QVBoxLayout, QWidget

from rtms.core.text import printable
from rtms.io.run_folder import SUMMARY
from rtms.live.control import Answer, ask, find_monitors
from rtms.ui import theme
from rtms.ui.alerts import NO_DATA, Alarm, AlertEditor
from rtms.ui.snapshot import clock, indicators
from rtms.ui.start.earlier import EarlierRun, Launch
from rtms.ui.start.setup import for_the_form
from rtms.ui.widgets import button, dialog, in_background, label, row

_LOOK_MS = 500
_LONGEST_LINE = 40
_ENDED, _CRASHED, _FROZEN = "ended", "crashed", "frozen"
_STATES = {
    "waiting": "Waiting for the EEG stream",
    "live": "Recording",
    "stalled": "NO DATA: the stream is silent",
    "lost": "NO DATA: the stream is gone",
    _FROZEN: "The monitor does not answer",
    _ENDED: "The run has ended",
    _CRASHED: "The monitor ended unexpectedly",
}
_FAULTS = ("stalled", "lost", _FROZEN, _CRASHED)


class RunPanel(QWidget):
    def __init__(self, launch: Launch, tell: Callable[[str], None], earlier: EarlierRun) -> None:
        super().__init__()
        self._launch, self._tell, self._earlier = launch, tell, earlier
        self._accounts: dict[str, Answer] = {}
        self._alarms: dict[str, Alarm] = {}
        self._is_asking = False
        self.chooser, self.state = QComboBox(), label(role="state")
        self.chooser.activated.connect(self._show)
        self.details = QPlainTextEdit(readOnly=True)
        self.acknowledge = button("Acknowledge", self._acknowledge, "urgent")
        self.alerts = AlertEditor(lambda: self.account if self._is_running else {})
        self.alerts.rules.setFixedHeight(58)
        self.display = button("Open the display", lambda: self._open("view"))
        self.participant = button("Participant's window", lambda: self._open("feedback"))
        self.stop = button("Stop the run…", self._confirm_stop)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        for widget in (self.chooser, self.state, self.acknowledge, self.details):
            layout.addWidget(widget, stretch=widget is self.details)
        layout.addWidget(label("Alerts of this run", "group"))
        layout.addWidget(self.alerts)
        layout.addLayout(row(self.display, self.participant))
        layout.addWidget(self.stop)
        self._show()
        timer = QTimer(self, interval=_LOOK_MS)
        timer.timeout.connect(self._look)
        timer.start()

    @property
    def account(self) -> Answer:
        """What the chosen monitor last said of itself."""
        return self._accounts.get(self.chooser.currentData(), {})

    @property
    def any_running(self) -> bool:
        return any(each["connection"] not in (_ENDED, _CRASHED) for each in self._accounts.values())

    @property
    def _is_running(self) -> bool:
        return self.account.get("connection") not in (None, _ENDED, _CRASHED)

    def _look(self) -> None:
        if not self._is_asking:
            self._is_asking = True
            in_background(self, find_monitors, self._take, self._tell)
        for identity, account in self._accounts.items():
            fault = NO_DATA if account["connection"] in _FAULTS and account.get("time") else ""
            self._alarms.setdefault(identity, Alarm()).follow(account, fault)
        self._show()

    def _take(self, found: dict[str, Answer | None]) -> None:
        self._is_asking = False
        for identity, account in self._accounts.items():
            if identity not in found and account["connection"] not in (_ENDED, _CRASHED):
                folder = account.get("folder")
                is_whole = not folder or Path(folder, SUMMARY).exists()
                account["connection"] = _ENDED if is_whole else _CRASHED
                if folder:
                    self._earlier.choose(folder)
        for identity, answer in found.items():
            last = self._accounts.get(identity, {"name": "?"})
            if identity not in self._accounts:
                self.chooser.addItem("", identity)
                self.chooser.setCurrentIndex(self.chooser.count() - 1)
            self._accounts[identity] = answer or last | {"connection": _FROZEN}

    def _show(self) -> None:
        account, sounding = self.account, self._sounding()
        for index, each in enumerate(self._accounts.values()):
            self.chooser.setItemText(index, f"{printable(each['name'])}: {_state(each)}")
        self.chooser.setVisible(len(self._accounts) > 1)
        self.state.setText(_state(account) if account else "No monitor is running")
        is_wrong = account.get("connection") in _FAULTS or account.get("storage_error")
        self.state.setStyleSheet(f"color: {theme.ALARM_INK}" if is_wrong else "")
        details = "\n".join(printable(for_the_form(line)) for line in _details(account))
        if details != self.details.toPlainText():
            place = self.details.verticalScrollBar().value()
            self.details.setPlainText(details)
            self.details.verticalScrollBar().setValue(place)
        if sounding:
            lines = [f"Acknowledge for {self._accounts[sounding]['name']}:"]
            lines += self._alarms[sounding].unacknowledged
            text = "\n".join(printable(line)[:_LONGEST_LINE] for line in lines)
            self.acknowledge.setText(text.replace("&", "&&"))  # one & would make a shortcut
        self.acknowledge.setVisible(bool(sounding))
        for widget in (self.alerts, self.display, self.stop):
            widget.setEnabled(self._is_running)
        settings = account.get("settings", {})
        self.participant.setVisible(bool(settings.get("feedback") or settings.get("blocks")))
        self.participant.setEnabled(self._is_running)

    def _sounding(self) -> str | None:
        """Return a monitor whose alarm sounds. They take turns, so that none is silenced unread."""
        return next((key for key, alarm in self._alarms.items() if alarm.unacknowledged), None)

    def _acknowledge(self) -> None:
        if identity := self._sounding():
            self._alarms[identity].acknowledge()
        self._show()

    def _open(self, command: str) -> None:
        self._launch(command, f"--name={self.account['name']}")

    def _confirm_stop(self) -> None:
        identity, name = self.chooser.currentData(), printable(self.account["name"])
        window, layout = dialog(self, "Stop the run?")
        words = f'Stop the monitor "{name}"? Its recording is kept, but it cannot be continued.'
        layout.addWidget(label(words))
        keep, stop = button("Keep recording", window.reject), button("Stop", window.accept)
        layout.addLayout(row(keep, stop))
        window.accepted.connect(
            lambda: in_background(self, lambda: ask(identity, "stop"), lambda _: None, self._tell)
        )
        window.resize(380, 120)
        window.open()
        keep.setFocus()


def _state(account: Answer) -> str:
    connection, time = str(account["connection"]), account.get("time")
    if connection == "stalled" and not time:
        return "Waiting for the first samples"
    is_unstored = connection == "live" and (account.get("storage_error") or not account["folder"])
    words = "NOT STORING" if is_unstored else _STATES.get(connection, connection)
    return f"{words}, {clock(time, hours=True)}" if time and connection != _ENDED else words


def _details(account: Answer) -> list[str]:
    if not account:
        return ["Choose a stream and a purpose, and press Start."]
    lines = [f"Stored in {account['folder']}"] if account.get("folder") else []
    if account["connection"] == _CRASHED:
        lines.append("What was recorded until then still opens.")
    if account.get("storage_error"):
        lines.append(f"NOT STORING: {account['storage_error']}")
    if account["connection"] == "live":
        lines += [f"ALERT: {rule}" for rule in account.get("alerts", ())]
        lines += [f"{name} is {fault}" for name, fault in account.get("bad_channels", {}).items()]
        lines += [each.text for each in indicators(account)]
    return lines + [f"Warning: {text}" for text in reversed(account.get("warnings", ()))]
