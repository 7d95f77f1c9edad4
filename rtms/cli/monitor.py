"""``rtms monitor``, and ``rtms demo``, which is a monitor of a simulated person."""

import os
import time
from argparse import Namespace
from pathlib import Path
from threading import Event

from rtms.cli.console import say
from rtms.cli.options import Command, Parser, add_seed, add_settings, settings_from
from rtms.core.options import File, Flag, Number, Text
from rtms.core.text import printable

_MONITOR_EXAMPLE = """\
rtms monitor --preset sleep --out runs/night
rtms monitor --preset fmri --tr 2 --scanner --ecg ECG
rtms monitor --preset feedback --feedback coverage_D --baseline p01/baseline
rtms monitor --config study.toml --baseline p01/baseline   # blocks are set in a config file"""

_DURATION_S, _STAGED_DURATION_S = 120.0, 300.0  # a stage takes 30 s to show
_SHORTEST_DESCENT_S = 20.0
_DEMO_SETTINGS = (
    *("templates", "band", "lookahead", "labelling", "window", "step", "history"),
    *("no_reject", "staging", "staging_model", "alert", "scanner"),
)


def _add_monitor_arguments(parser: Parser) -> None:
    _add_run_options(parser, out="runs/<date-time>", name="rtms", duration="until Ctrl-C")
    parser.add_shared("--markers", "--timeout", "--local", "--extra-metrics")
    add_settings(parser)


def _add_run_options(parser: Parser, *, out: str, name: str, duration: str) -> None:
    """Add the options that the demo shares; the keywords describe their defaults."""
    parser.add("--out", File("DIR"), f"the run folder (default: {out})")
    parser.add("--no-eeg", Flag(), "do not store the EEG (source.xdf and eeg.npy)")
    seconds = Number(0.1, 1e7, "S")
    parser.add("--duration", seconds, f"end after this much EEG (default: {duration})")
    parser.add("--name", Text("NAME"), f"the prefix of the LSL outlets' names (default: {name})")
    parser.add_shared("--no-window")


def _run_monitor(options: Namespace) -> None:
    from rtms.live.discovery import Directory
    from rtms.live.network import configure
    from rtms.live.waiting import NameClaim

    settings = settings_from(options)
    configure(options.local)
    name = printable(options.name or "rtms")
    directory, claim = Directory(), NameClaim(name)  # both are heard while the rest is imported

    from rtms.cli.windowed import view_for
    from rtms.io.run_folder import unused_folder
    from rtms.live.monitor import Monitor

    with view_for(name, window=not options.no_window) as view:
        Monitor(
            settings,
            name,
            out=options.out or unused_folder(Path("runs", time.strftime("%Y-%m-%d-%H%M%S"))),
            duration=options.duration,
            view=view,
            markers=options.markers,
            eeg=not options.no_eeg,
            timeout=options.timeout,
        ).run(directory, claim)


def _add_demo_arguments(parser: Parser) -> None:
    duration = f"{_DURATION_S:g}, or {_STAGED_DURATION_S:g} with staging"
    _add_run_options(parser, out="none", name="rtms, if it is free", duration=duration)
    parser.add_shared("--speed")
    add_seed(parser, "the random seed of the simulated EEG")
    parser.add("--local", Flag(), "has no effect, since the demo is always local")
    add_settings(parser, only=_DEMO_SETTINGS)


def _run_demo(options: Namespace) -> None:
    from rtms.cli.windowed import view_for
    from rtms.live.discovery import Directory
    from rtms.live.monitor import Monitor
    from rtms.live.network import keep_local
    from rtms.live.player import sleeper_for, streaming
    from rtms.live.waiting import claim_first_free

    keep_local()
    chosen = settings_from(options)
    duration = options.duration or (_STAGED_DURATION_S if chosen.is_staged else _DURATION_S)
    descent = max(duration, _SHORTEST_DESCENT_S)
    sleeper = sleeper_for(chosen, descent, options.seed)
    source = f"simulated-sleeper-{os.getpid()}"
    settings = settings_from(options, **getattr(sleeper, "settings", {})).replace(stream=source)
    names = [printable(options.name)] if options.name else ["rtms", f"demo-{os.getpid()}"]
    story = "goes from waking through deep sleep to REM" if chosen.is_staged else "falls asleep"
    say(
        f"This EEG is simulated: a person {story} over {descent:g} s. It reaches the real "
        "monitor through LSL, on this computer only."
    )
    with streaming(sleeper, source, options.speed) as stream:
        directory, stop = Directory(), Event()
        claim = claim_first_free(directory, *names)
        with view_for(claim.name, not options.no_window, stop) as view:
            Monitor(
                settings,
                claim.name,
                out=options.out,
                duration=duration,
                view=view,
                markers=[stream.markers],
                eeg=not options.no_eeg,
                timeout=30,
                stop=stop,
            ).run(directory, claim)


COMMANDS = {
    "monitor": Command(_add_monitor_arguments, _run_monitor, _MONITOR_EXAMPLE),
    "demo": Command(_add_demo_arguments, _run_demo, "rtms demo --duration 60"),
}
