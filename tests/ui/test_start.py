"""The real start window and display, driven by mouse and keys, with real monitors behind them."""

from contextlib import closing, contextmanager, suppress
from pathlib import Path

import mne
import numpy as np
import psutil
import pytest
from PySide6.QtCore import QPoint, Qt
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication, QDialog, QFileDialog, QLineEdit, QPushButton

import rtms
from rtms.core.options import Flag, Option
from rtms.core.spelling import keeping_flags
from rtms.ui.live_feed import LiveFeed
from rtms.ui.snapshot import SCORED
from rtms.ui.start import earlier, runs, setup
from rtms.ui.start.window import StartWindow
from rtms.ui.stored_feed import StoredFeed
from rtms.ui.window import OperatorWindow
from tests.driving import simulated
from tests.live import rig
from tests.live.rig import unique

LEFT, Key = Qt.MouseButton.LeftButton, Qt.Key


@pytest.fixture(autouse=True)
def _own_home(monkeypatch, tmp_path):
    monkeypatch.setenv("RTMS_HOME", str(tmp_path / "home"))
    with keeping_flags():  # as in rtms start
        yield


@pytest.fixture
def no_displays(monkeypatch):
    """Software rendering is slow, so the monitors open no display of their own."""
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")


@pytest.fixture
def recording(tmp_path):
    channels, eeg = simulated(60)
    raw = mne.io.RawArray(1e-6 * eeg.T, mne.create_info(channels, 250, "eeg"), verbose=False)
    raw.save(path := tmp_path / f"{unique()}_raw.fif", verbose=False)
    return path


@contextmanager
def opened(window):
    with closing(window):
        window.resize(1280, 720)
        window.show()
        assert QTest.qWaitForWindowExposed(window, 60_000)
        try:
            yield window
        finally:
            for job in getattr(window, "jobs", ()):
                job.process.kill()
    window.deleteLater()


def until(condition, window=None):
    return rig.until(
        lambda: QApplication.processEvents() or condition(),
        lambda: window and window.message.text(),
    )


def click(window, text):
    def find():
        buttons = window.findChildren(QPushButton)
        return [b for b in buttons if b.text().startswith(text) and b.isVisible() and b.isEnabled()]

    QTest.mouseClick(until(find)[-1], LEFT)


def fill_in(window, /, **entries):
    for name, text in entries.items():
        field = window.form.fields[name]
        assert field.isVisible(), name
        field.editor.selectAll()
        QTest.keyClicks(field.editor, str(text))


def stop(window):
    click(window, "Stop the run")
    click(until(lambda: window.findChild(QDialog)), "Stop")
    until(lambda: "has ended" in window.runs.state.text(), window)


def test_a_night_from_the_choice_of_a_stream_to_its_export(
    qt, no_displays, spawn, recording, tmp_path, monkeypatch
):
    beeps, pages, name, scoring = [], [], unique(), tmp_path / "scoring.txt"
    scoring.write_text("2\n" * 2, encoding="utf-8")
    monkeypatch.setattr(QApplication, "beep", lambda: beeps.append(1))
    monkeypatch.setattr(earlier.QDesktopServices, "openUrl", pages.append)
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(scoring), ""))
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda _, __, usual, ___: (usual, ""))
    spawn("-m", "rtms", "replay", recording, "--wait", "--loop", "--speed=8")
    with opened(StartWindow(local=False)) as window:
        corner = window.start.mapTo(window, QPoint())
        wanted = f"{recording.stem}\n19 channels"
        (item,) = until(lambda: window.streams.findItems(wanted, Qt.MatchFlag.MatchStartsWith))
        assert "Can be analysed" in item.text()
        window.streams.scrollToItem(item)
        place = window.streams.visualItemRect(item).center()
        QTest.mouseClick(window.streams.viewport(), LEFT, pos=place)
        click(window, "Sleep")
        for box in window.form.fields["alert"].choices.boxes.values():
            QTest.mouseClick(box, LEFT, pos=QPoint(8, box.height() // 2))
        click(window, "Show all options")
        fill_in(window, participant_code="P-07", note="slept badly", folder=tmp_path)
        fill_in(window, name=name, markers="none", window="x")
        until(window.form.fields["window"].fault.isVisible)
        assert window.form.fields["window"].fault.text().startswith('"Window"')
        assert not window.start.isEnabled()
        fill_in(window, window=2)
        until(window.start.isEnabled)
        assert f"--window 2 --stream {recording.stem}" in window.command.toPlainText()
        click(window, "Start")
        until(lambda: window.runs.state.text().startswith("Recording"), window)
        until(lambda: window.start.objectName() != "main")
        assert window.start.mapTo(window, QPoint()) == corner
        until(lambda: all(box.isChecked() for box in window.runs.alerts.choices.boxes.values()))

        with closing(LiveFeed(name)) as feed, opened(OperatorWindow(feed)) as display:
            until(
                lambda: any(
                    "no marker stream" in w for w in display.shot.status.get("warnings", ())
                )
            )
            QTest.keyClick(display, Key.Key_A)
            editor = display.findChild(runs.AlertEditor)
            QTest.keyClicks(editor.entry, "pps >")
            QTest.keyClick(editor.entry, Key.Key_Return)
            until(lambda: "cannot be read" in editor.fault.text())
            QTest.keyClicks(editor.entry, " 1")
            QTest.keyClick(editor.entry, Key.Key_Return)
            until(lambda: display.shot.unacknowledged and window.runs.acknowledge.isVisible())
            until(lambda: len(beeps) > 2)
            QTest.keyClick(display, Key.Key_M)  # Enter after a marker acknowledges nothing
            QTest.keyClick(display.focusWidget(), Key.Key_Return)
            display.advance()
            assert "pps > 1" in display.shot.unacknowledged
            QTest.keyClick(display, Key.Key_Return)
            until(lambda: not (display.shot.unacknowledged or window.runs.acknowledge.isVisible()))

        click(window, "Stop the run")
        click(window.findChild(QDialog), "Keep recording")
        before = window.runs.account["time"]
        until(lambda: window.runs.account["time"] > before + 1 and not window.findChild(QDialog))
        stop(window)
        click(window, "Add a scoring")  # bare numbers need their codes, which a dialog asks for
        asked = until(lambda: window.findChild(QLineEdit, "stage_codes"), window)
        QTest.keyClicks(asked, "aasm")
        click(asked.window(), "Try again")
        page = Path(until(lambda: pages, window)[0].toLocalFile())
        click(window, "Export…")
        until(lambda: window.message.text().startswith("Wrote"), window)
        click(window, "Regressors")
        asked = until(lambda: window.findChild(QLineEdit, "tr"), window)
        QTest.keyClicks(asked, "2")
        QTest.keyClicks(asked.window().findChild(QLineEdit, "start"), "0")
        click(asked.window(), "Try again")
        until(page.with_name("regressors.tsv").exists, window)
    assert StoredFeed(rtms.read_run(page.parent), at=5).snapshot().values[SCORED] == 2
    exported = mne.io.read_raw(page.parent.with_suffix(".edf"), verbose="error")
    assert exported.ch_names == mne.io.read_raw(recording, verbose="error").ch_names
    assert exported.times[-1] > before
    assert (page.parent / "note.txt").read_text(encoding="utf-8") == "slept badly\n"
    assert page.parent.name.startswith("sub-P07_task-sleep_run-")
    assert page.parent.parent == tmp_path and "Data quality" in page.read_text(encoding="utf-8")
    told = " ".join(rtms.read_run(page.parent).events["trial_type"])
    assert all(f"{words}: pps > 1" in told for words in ("rule added", "alert", "acknowledged"))
    remembered = setup.Setup.remembered().entries
    assert remembered["window"] == "2" and not remembered.keys() & {"participant_code", "note"}


def test_a_run_outlives_its_killed_windows_and_is_found_again(qt, spawn, recording, tmp_path):
    name, stream = unique(), recording.stem
    entries = {"folder": str(tmp_path), "name": name, "stream": stream, "markers": "none"}
    setup.Setup("rest", {"rest": entries}).remember()
    spawn("-m", "rtms", "replay", recording, "--wait", "--loop")
    first = spawn(
        "-c",
        "from rtms.ui import screen; screen.start_qt()\n"
        "from rtms.ui.start.window import StartWindow\n"
        "window = StartWindow(False); window.show(); window.start.click()\n"
        "screen.run_until_closed(window)",
    )
    display = rig.window_of(first, name)
    family = rig.family_of(first)
    try:
        display.kill()
        first.kill()
        with opened(StartWindow(local=False)) as window:
            found_at = until(lambda: window.runs.account.get("time"), window)
            until(lambda: window.runs.account["time"] > found_at + 2)
            stop(window)
    finally:
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.kill()
    run = rtms.read_run(window.runs.account["folder"])
    sent = simulated(60)[1]
    np.testing.assert_allclose(run.eeg[: len(sent)], sent[: len(run.eeg)], atol=1e-3)
    assert len(run.eeg) > 250 * (found_at + 2)


def test_neurofeedback_goes_from_a_baseline_to_the_participants_window(
    qt, no_displays, spawn, recording, tmp_path
):
    entries = {"folder": str(tmp_path), "name": unique(), "stream": recording.stem}
    setup.Setup("feedback", {"feedback": entries | {"markers": "none"}}).remember()
    spawn("-m", "rtms", "replay", recording, "--wait", "--loop", "--speed=20")
    with opened(StartWindow(local=False)) as window:
        fill_in(window, feedback="coverage_D")
        click(window, "Record a baseline")
        until(lambda: "baseline" in window.setup.entries, window)
        assert "The baseline is good enough" in window.message.text()
        click(window, "Start")
        until(lambda: window.runs.account.get("settings", {}).get("feedback"), window)
        until(lambda: window.runs.account.get("time"), window)
        click(window, "Participant's window")
        until(lambda: "no screen" in window.message.text(), window)  # as rtms feedback says here
        stop(window)
    run = rtms.read_run(window.runs.account["folder"])
    assert run.info.settings["baseline"] == window.setup.entries["baseline"]


def test_the_buttons_replay_a_file_and_save_and_load_a_config(qt, recording, tmp_path, monkeypatch):
    answers, config = [recording], tmp_path / "lab.toml"
    for dialog in ("getOpenFileName", "getSaveFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_, **__: (str(answers[-1]), ""))
    with opened(StartWindow(local=False)) as window:
        click(window, "Replay a file")
        (item,) = until(window.streams.selectedItems, window)
        assert item.text().startswith(recording.stem)
        fill_in(window, exclude="Fp1")
        answers.append(config)
        click(window, "Save as a config")
        assert rtms.Settings.from_file(config).exclude == ("Fp1",)
        config.write_text('preset = "fmri"\ntr = 2\nmin_corr = 0.5\n', encoding="utf-8")
        click(window, "Load a config")
        assert window.purposes["fmri"].isChecked() and window.form.fields["min_corr"].isVisible()
        until(lambda: "--preset fmri --min-corr 0.5" in window.command.toPlainText())


def test_a_new_option_appears_at_once_for_its_purposes_and_otherwise_on_request(qt, monkeypatch):
    monkeypatch.setitem(setup.FIELDS, "toy", Option(False, Flag(), "toys", "", purposes=("fmri",)))
    with opened(StartWindow(local=False)) as window:
        fields = window.form.fields
        assert not fields["toy"].isVisible() and not fields["tr"].isVisible()
        click(window, "Scanner")
        assert fields["toy"].isVisible()
        assert until(fields["tr"].fault.text).endswith('give "TR".')
        for name in ("tr", "scanner", "loops", "ecg", "outside"):  # with no scrolling
            assert fields[name].editor.visibleRegion().boundingRect() == fields[name].editor.rect()
        click(window, "Show all options")
        assert all(fields[name].isVisible() for name in rtms.core.settings.OPTIONS)
