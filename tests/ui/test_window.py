"""The real window, on a recording whose labels are known."""

from contextlib import closing, contextmanager
from dataclasses import replace

import mne
import numpy as np
import pytest
from PySide6.QtCore import QPoint, Qt
from PySide6.QtGui import QImage
from PySide6.QtTest import QTest

import rtms
from rtms.core.palette import class_colours
from rtms.live.control import ControlServer
from rtms.ui import theme
from rtms.ui.controls import Controls
from rtms.ui.live_feed import LiveFeed
from rtms.ui.panels.bars import HeaderPanel
from rtms.ui.panels.history import TrendPanel
from rtms.ui.panels.scalp import Maps
from rtms.ui.panels.signal import Ribbon
from rtms.ui.screen import run_until_closed
from rtms.ui.snapshot import Link
from rtms.ui.stored_feed import StoredFeed
from rtms.ui.window import OperatorWindow
from tests.live.rig import unique, until
from tests.ui import scenes
from tests.ui.scenes import inside, is_colour, panel_of, pixels_of, warmth

Key = Qt.Key
COLOURS = class_colours(4)
SECONDS = 40


def true_label(seconds):
    return np.floor(seconds).astype(int) % 4


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Each map in turn, for a second, swings at 10 Hz."""
    info, times = scenes.make_info(), np.arange(SECONDS * 250) / 250
    eeg = 100 * np.sin(2 * np.pi * 10 * times)[:, None] * info.maps[true_label(times)]
    eeg += np.random.default_rng(0).normal(0, 0.5, eeg.shape)
    raw = mne.io.RawArray(eeg.T * 1e-6, mne.create_info(info.channels, 250, "eeg"), verbose=False)
    path = tmp_path_factory.mktemp("known") / "known_raw.fif"
    raw.save(path, verbose=False)
    return path


@pytest.fixture(scope="module")
def stored(recording):
    settings = rtms.Settings(labelling="peak", no_reject=True)
    return rtms.analyze(recording, settings, out=recording.with_name("run"))


class Seen:
    """A window, and the pixels that the screen has of it."""

    def __init__(self, qt, viewer):
        self.qt, self.viewer, self.drawn = qt, viewer, None
        viewer.canvas.native.frameSwapped.connect(lambda: setattr(self, "drawn", viewer.shot))

    def until(self, condition):
        until(lambda: self.qt.processEvents() or condition(self.viewer.shot))

    def press(self, *keys):
        for key in keys:
            QTest.keyClick(self.viewer, key)

    def pixels(self):
        shot = self.viewer.shot
        self.until(lambda later: later is not shot and later is self.drawn)
        if self.qt.platformName() != "xcb":  # macOS and Wayland let no program read the screen
            return pixels_of(self.viewer.canvas.native.grabFramebuffer())
        self.qt.sync()
        return pixels_of(self.viewer.screen().grabWindow(self.viewer.winId()).toImage())

    def check_labels(self):
        """Return the lit class, having checked it and the ribbon against the truth."""
        pixels, board, shot = self.pixels(), self.viewer.board, self.viewer.shot
        plot = panel_of(board, Ribbon).plot
        row = inside(pixels, plot, board.scale)[-2]
        times = shot.time - shot.span * (1 - (np.arange(len(row)) + 0.5) / len(row))
        shown = np.array([is_colour(row, colour) for colour in COLOURS])
        clear = np.abs(times % 1 - 0.5) < 0.4
        assert shown[true_label(times), np.arange(len(row))][clear].mean() > 0.9
        rims = [
            is_colour(inside(pixels, head, board.scale), colour).sum()
            for head, colour in zip(panel_of(board, Maps).heads, COLOURS, strict=True)
        ]
        assert np.argmax(rims) == true_label(shot.time) and max(rims) > 3 * sorted(rims)[-2]
        return int(np.argmax(rims))


@contextmanager
def shown(qt, feed):
    with closing(feed), closing(OperatorWindow(feed, span=3)) as viewer:
        viewer.resize(1280, 720)
        viewer.show()
        assert QTest.qWaitForWindowExposed(viewer, 60_000)
        yield Seen(qt, viewer)


def test_the_window_follows_a_replay_takes_a_marker_and_shows_the_loss(qt, recording, spawn):
    name, out = unique(), recording.with_name("live")
    replay = spawn("-m", "rtms", "replay", recording, "--name", f"eeg-{name}", "--wait", "--loop")
    options = ["--labelling=peak", "--no-reject", "--no-window", f"--out={out}"]
    options.append(f"--markers=eeg-{name}-markers")
    spawn("-m", "rtms", "monitor", f"--stream=eeg-{name}", f"--name={name}", *options)
    with shown(qt, LiveFeed(name)) as seen:
        viewer, lit = seen.viewer, set()
        while len(lit) < 4:
            seen.until(
                lambda shot: (
                    len(shot.states) > 900
                    and 5 < shot.time % SECONDS < SECONDS - 1  # clear of the loop's seam
                    and true_label(shot.time) not in lit
                    and 0.2 < shot.time % 1 < 0.6
                )
            )
            seen.press(Key.Key_Space)
            seen.until(lambda shot: shot.paused or not shot.link.has_data)
            if viewer.shot.paused and 0.15 < viewer.shot.time % 1 < 0.85:
                lit.add(seen.check_labels())
            seen.press(Key.Key_Space)

        pixels, info = seen.pixels(), viewer.shot.info
        for head, values in zip(panel_of(viewer.board, Maps).heads[:2], info.maps, strict=False):
            left, right = (warmth(pixels, head, x, -0.5, viewer.board.scale) for x in (-0.6, 0.6))
            slope = values[info.channels.index("P7")] - values[info.channels.index("P8")]
            assert (left - right) * np.sign(slope) > 60

        seen.press(Key.Key_M)
        QTest.keyClicks(viewer.focusWidget(), "<b>lights</b> off")
        QTest.keyClick(viewer.focusWidget(), Key.Key_Return)
        seen.until(lambda shot: "<b>lights</b> off" in [each.trial_type for each in shot.events])

        replay.kill()
        seen.until(lambda shot: shot.link is Link.LOST)
        pixels, board = seen.pixels(), viewer.board
        header = inside(pixels, panel_of(board, HeaderPanel).box, board.scale)
        assert is_colour(header, theme.ALARM).mean() > 0.7
        ribbon = inside(pixels, panel_of(board, Ribbon).plot, board.scale)
        assert not any(is_colour(ribbon, colour).any() for colour in COLOURS)


def test_space_starts_a_block_that_waits_for_it(qt, recording, spawn, tmp_path):
    name, config = unique(), tmp_path / "session.toml"
    config.write_text('blocks = [{kind = "rest", duration = 900, wait = "key"}]', encoding="utf-8")
    spawn("-m", "rtms", "replay", recording, "--name", f"eeg-{name}", "--wait", "--loop")
    options = [f"--config={config}", "--no-window", f"--markers=eeg-{name}-markers"]
    spawn("-m", "rtms", "monitor", f"--stream=eeg-{name}", f"--name={name}", *options)
    with shown(qt, LiveFeed(name)) as seen:
        seen.until(lambda shot: shot.link is Link.LIVE and shot.status["block"]["kind"] == "wait")
        seen.press(Key.Key_Space)
        seen.until(lambda shot: shot.status["block"]["kind"] == "rest")
        assert not seen.viewer.shot.paused


def test_the_signal_view_gets_the_montage_that_the_outlets_withhold(qt, monkeypatch):
    name, started = unique(), []
    monkeypatch.setattr("rtms.ui.window.Job", lambda *words: started.extend(words))
    monitor = scenes.Broadcast(name, scenes.make_info(montage="(withheld)"))
    server = ControlServer(lambda *_: {"settings": {"montage": "P01.elc"}})
    with closing(server), shown(qt, LiveFeed(name)) as seen:
        seen.until(lambda shot: monitor.status(control=server.identity) or shot.status)
        seen.press(Key.Key_E)
    assert started == ["signal", "--stream", "amplifier", "--montage", "P01.elc"]


def test_a_stored_run_shows_the_clock_of_its_own_time_zone(stored):
    feed = StoredFeed(stored, at=10)
    start = {"start_utc": "2024-05-30T20:00:00+00:00", "utc_offset_s": 5.75 * 3600}
    shot = replace(feed.snapshot(), info=replace(stored.info, **start))
    feed.snapshot = lambda: shot
    assert Controls(feed).snapshot().time_of_day == "01:45:10"


def test_keys_and_clicks_move_through_a_stored_run(qt, stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with shown(qt, StoredFeed(stored, at=20.5)) as seen:
        viewer = seen.viewer
        assert seen.check_labels() == 0
        assert viewer.shot.values == pytest.approx(
            stored.metrics.query("time == 20.5").iloc[0].to_dict(), nan_ok=True
        )
        seen.press(Key.Key_Plus, Key.Key_Right)
        assert seen.check_labels() == 1 and (viewer.shot.time, viewer.shot.span) == (21.5, 2)
        plot, scale = (
            panel_of(viewer.board, TrendPanel).plot,
            viewer.board.scale / viewer.devicePixelRatio(),
        )
        place = QPoint(
            round((plot.left + plot.width * 10.5 / SECONDS) * scale), round(plot.y * scale)
        )
        QTest.mouseClick(viewer, Qt.MouseButton.LeftButton, pos=place)
        assert seen.check_labels() == 2
        seen.press(Key.Key_S)
        (picture,) = tmp_path.glob("rtms-*.png")
        assert is_colour(pixels_of(QImage(picture)), COLOURS[2]).sum() > 1000
        seen.press(Key.Key_Space)
        seen.until(lambda shot: shot.time > 11)
        for key, time in ((Key.Key_End, SECONDS), (Key.Key_Space, SECONDS), (Key.Key_PageUp, 10)):
            seen.press(key)
            seen.until(lambda shot, time=time: shot.time == time)


def test_a_stored_runs_traces_are_its_filtered_eeg_wherever_one_scrolls(stored, recording):
    feed, source = StoredFeed(stored), mne.io.read_raw(recording, verbose=False).get_data().T * 1e6
    for time in (35.5, 12.5, 13.5, 38.5):
        feed.playback.seek(time)
        stop = round(time * 250)
        assert np.abs(feed.snapshot().eeg[-40:] - source[stop - 40 : stop]).max() < 3
    feed.playback.seek(0)
    assert not len(feed.snapshot().states) and not feed.snapshot().values


def test_a_stored_run_of_one_channel_keeps_its_own_reference(recording, tmp_path):
    raw = mne.io.read_raw(recording, verbose=False).pick("O1")
    run = rtms.analyze(raw, "sleep", out=tmp_path / "run")
    shown = StoredFeed(run, at=13.5).snapshot().eeg[-40:, 0]
    source = 1e6 * raw.get_data()[0, 3335:3375]
    assert np.ptp(source) > 20 and np.abs(shown - source).max() < 3


@pytest.mark.parametrize(("seconds", "eeg"), [(0.3, True), (12, False)])
def test_a_run_without_metric_rows_or_without_its_eeg_still_opens(
    qt, cli, recording, tmp_path, seconds, eeg
):
    raw = mne.io.read_raw(recording, verbose=False).crop(0, seconds)
    rtms.analyze(raw, rtms.Settings(no_reject=True), out=tmp_path / "run", eeg=eeg)
    assert cli("view", tmp_path / "run", "--screenshot", tmp_path / "a.png").returncode == 0
    assert is_colour(pixels_of(QImage(tmp_path / "a.png")), COLOURS[0]).any()


def test_an_error_while_drawing_closes_the_window_instead_of_freezing_it(qt, stored, monkeypatch):
    with shown(qt, StoredFeed(stored)) as seen:
        monkeypatch.setattr(Maps, "animate", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run_until_closed(seen.viewer)
        assert not seen.viewer.isVisible()


def test_a_screenshot_needs_no_screen_where_there_is_egl(no_screen, stored, spawn, tmp_path):
    process = spawn("-m", "rtms", "view", stored.folder, "--screenshot=a.png", "--size=1600x900")
    process.wait()
    log = process.log.read_text(encoding="utf-8")
    if process.returncode == 2 and "through EGL" in log:
        pytest.skip("this computer has no EGL")
    pixels = pixels_of(QImage(tmp_path / "a.png"))
    assert process.returncode == 0 and pixels.shape == (900, 1600, 3), log
    assert all(is_colour(pixels, colour).any() for colour in COLOURS)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["--screenshot=old.png"], "exists already"),
        (["--screenshot=a.jpg"], "End its name in .png"),
        (["--screenshot=a.png", "--at=41"], "The run lasts 40 s"),
        (["--size=9x9"], "give a size from"),
    ],
)
def test_bad_options_are_refused_in_a_sentence(
    qt, cli, stored, tmp_path, monkeypatch, arguments, said
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.png").write_bytes(b"kept")
    result = cli("view", stored.folder, *arguments)
    assert result.returncode == 2 and said in result.stderr
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"kept"]
