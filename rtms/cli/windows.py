"""The commands that open a window: ``start``, ``signal``, ``view`` and ``feedback``."""

import re
from argparse import SUPPRESS, ArgumentTypeError, Namespace
from contextlib import closing
from typing import TYPE_CHECKING

from rtms.cli.console import say
from rtms.cli.options import Command, Parser, add_settings, settings_from
from rtms.core.config import read_config
from rtms.core.errors import RtmsError
from rtms.core.options import Choice, File, Flag, Number
from rtms.core.settings import OPTIONS, Settings, read_values
from rtms.ui.jobs import SIGNAL_SETTINGS, follow_parent, give_way

if TYPE_CHECKING:
    from rtms.ui.controls import Feed

_SIGNAL_EXAMPLE = "rtms signal\nrtms signal --stream BrainAmp --band 0.5 35"
_VIEW_EXAMPLE = "rtms view\nrtms view runs/night --at 3600 --screenshot hour.png"
_SIZE = re.compile(r"(\d+)[x×](\d+)", re.IGNORECASE)


def _add_start_arguments(parser: Parser) -> None:
    parser.add_shared("--local")


def _run_start(options: Namespace) -> None:
    from rtms.ui.screen import run_until_closed, show, start_qt

    start_qt()
    from rtms.live.network import configure
    from rtms.ui.start.window import StartWindow

    configure(options.local)
    window = StartWindow(options.local)
    show(window, (1280, 720))
    run_until_closed(window)


def _add_signal_arguments(parser: Parser) -> None:
    parser.add_shared("--local")
    add_settings(parser, only=SIGNAL_SETTINGS)


def _run_signal(options: Namespace) -> None:
    from rtms.ui.screen import run_until_closed, show, start_qt

    settings = settings_from(options)
    start_qt()
    from rtms.live.network import configure
    from rtms.ui.signal_view.preview import Preview, PreviewFeed
    from rtms.ui.signal_view.window import SignalWindow

    give_way()
    configure(options.local)
    given = {name: getattr(settings, name) for name in SIGNAL_SETTINGS}
    # With staging, a stream may have too few channels for microstates.
    with closing(PreviewFeed(Settings(staging=True, **given), Preview)) as feed:
        window = SignalWindow(feed)
        show(window, (1280, 720))
        run_until_closed(window)


def _add_view_arguments(parser: Parser) -> None:
    parser.add("folder", File("DIR"), "a run folder (default: show the running monitor)", nargs="?")
    _add_window_options(parser)
    span = "how many seconds of signal to show (default: 30 for sleep, 10 for scanner, else 3)"
    parser.add("--span", Number(1, 30, "S"), span)
    layouts = Choice("rest", "sleep", "scanner", "feedback")
    parser.add("--layout", layouts, "the layout to begin with (default: that of the run's purpose)")
    parser.add("--at", Number(0, 1e9, "S"), "open a stored run at this time (default: its middle)")
    parser.add_argument("--child", action="store_true", help=SUPPRESS)  # started by a monitor


def _add_window_options(parser: Parser) -> None:
    """Add what the operator's and the participant's windows have in common."""
    parser.add_argument("--name", default="rtms", help="the monitor's --name (default: rtms)")
    parser.add("--screenshot", File("PNG"), "save one picture of the window, and exit")
    size = "the size of the window or the screenshot (default: 1280x720)"
    parser.add_argument("--size", type=_size, default=(1280, 720), metavar="WxH", help=size)
    parser.add("--screen", Number(1, 99, "N", int), "the screen to open on", 1)
    parser.add_shared("--local")


def _run_view(options: Namespace) -> None:
    if options.child:
        follow_parent()
    if options.at is not None and options.folder is None:
        raise RtmsError("--at chooses a time in a stored run, so give the run's folder too.")
    from rtms.ui.screen import start_qt

    if options.screenshot:
        _take_screenshot(options)
    else:
        start_qt()
        _show_window(options)


def _take_screenshot(options: Namespace) -> None:
    from rtms.ui.board import Still
    from rtms.ui.controls import Controls
    from rtms.ui.pen import check_target, save_png

    check_target(options.screenshot)
    still = Still()
    with closing(_open_feed(options)) as feed:
        shot = feed.settle(Controls(feed, options.span, options.layout).snapshot)
        save_png(still.render(shot, options.size), options.screenshot)
    say(f'Wrote "{options.screenshot}".')


def _show_window(options: Namespace) -> None:
    from rtms.ui.screen import run_until_closed, show
    from rtms.ui.window import OperatorWindow

    with closing(_open_feed(options)) as feed:
        viewer = OperatorWindow(feed, options.span, options.layout)
        show(viewer, options.size, options.screen)
        run_until_closed(viewer)


def _open_feed(options: Namespace) -> "Feed":
    if options.folder is not None:
        from rtms.io.run_folder import load_run
        from rtms.ui.stored_feed import StoredFeed

        return StoredFeed(load_run(options.folder), options.at)
    from rtms.live.network import configure
    from rtms.ui.live_feed import LiveFeed

    configure(options.local)
    return LiveFeed(options.name)


def _size(text: str) -> tuple[int, int]:
    width, height = map(int, size.groups()) if (size := _SIZE.fullmatch(text)) else (0, 0)
    if not (800 <= width <= 7680 and 450 <= height <= 4320):
        raise ArgumentTypeError("give a size from 800x450 to 7680x4320")
    return width, height


def _add_feedback_arguments(parser: Parser) -> None:
    parser.add("--shape", Choice("bar", "disc"), "a bar that rises or a disc that grows", "bar")
    parser.add("--windowed", Flag(), "do not fill the screen")
    parser.add("--sound", Flag(), "play sound, even if the monitor does not ask for it")
    parser.add("--config", File(), "take the texts from this file, also before the monitor runs")
    _add_window_options(parser)


def _run_feedback(options: Namespace) -> None:
    from rtms.ui.screen import run_until_closed, show, start_qt

    start_qt(on_screen=not options.screenshot)
    from rtms.live.network import configure
    from rtms.ui.participant import ParticipantWindow, picture_of
    from rtms.ui.pen import check_target, save_png
    from rtms.ui.prompts import PromptFeed

    if options.screenshot:
        check_target(options.screenshot)
    configure(options.local)
    _, own = read_values(**read_config(options.config, OPTIONS) if options.config else {})
    sound = options.sound or own.get("sound", False)
    with closing(PromptFeed(options.name, own.get("texts", ()), sound)) as feed:
        if options.screenshot:
            save_png(picture_of(feed.settled(), options.shape, options.size), options.screenshot)
            say(f'Wrote "{options.screenshot}".')
            return
        window = ParticipantWindow(feed.current, options.shape, feed.press_key)
        show(window, options.size, options.screen, full=not options.windowed)
        say("Esc closes the window, and F switches the full screen.")
        run_until_closed(window)


COMMANDS = {
    "start": Command(_add_start_arguments, _run_start, "rtms start"),
    "signal": Command(_add_signal_arguments, _run_signal, _SIGNAL_EXAMPLE),
    "view": Command(_add_view_arguments, _run_view, _VIEW_EXAMPLE),
    "feedback": Command(_add_feedback_arguments, _run_feedback, "rtms feedback --shape disc"),
}
