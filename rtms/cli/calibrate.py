"""``rtms calibrate`` records a baseline for neurofeedback, and checks it."""

import string
import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rtms.cli.console import say
from rtms.cli.options import Command, Parser, add_settings, keywords_from
from rtms.core.errors import RtmsError
from rtms.core.options import File, Flag, Number, SessionBlock, Text
from rtms.core.settings import OPTIONS, Settings
from rtms.core.text import command_line, printable
from rtms.maps.options import read_counts
from rtms.ui.jobs import options_of

if TYPE_CHECKING:
    from rtms.io.run import Run

_CALIBRATE_EXAMPLE = """\
rtms calibrate --out p01/baseline
rtms calibrate --config study.toml --fit --out p01/baseline"""

_FOR_TRAINING = ("neurofeedback", "sleep and alerts")
_SHARED = [name for name, option in OPTIONS.items() if option.group not in _FOR_TRAINING]
_SHARED += ["staging", "staging_model", "feedback_smoothing"]


def _add_calibrate_arguments(parser: Parser) -> None:
    parser.add("--out", File("DIR"), "the run folder (default: runs/baseline-<date-time>)")
    parser.add("--duration", Number(1, 1800, "S"), "how much EEG to record", 120.0)
    parser.add("--fit", Flag(), "fit individual maps, and analyse the baseline with them")
    add = parser.add_argument
    add("-k", metavar="K", help="fit this many classes, or the best of a range (default: 4)")
    add("--feedback", metavar="METRIC", help="the metric to be trained (default: coverage_D)")
    parser.add("--name", Text("NAME"), "the prefix of the LSL outlets' names (default: rtms)")
    parser.add_shared("--no-window", "--markers", "--timeout", "--local", "--extra-metrics")
    add_settings(parser, only=_SHARED)
    parser._option_string_actions["--preset"].help = "that of the training (default: feedback)"


def _run_calibrate(options: Namespace) -> None:
    from rtms.live.discovery import Directory
    from rtms.live.network import configure

    named = keywords_from(options)
    settings = _settings(named, options.duration)
    counts = read_counts(options.k or "4") if options.fit or options.k else ()
    configure(options.local)
    directory = Directory()  # searches while the rest is imported

    from rtms.cli.windowed import view_for
    from rtms.io.run_folder import unused_folder
    from rtms.live.calibration import MAPS, PICTURE
    from rtms.live.monitor import Monitor
    from rtms.offline.stored_runs import read_run

    blocks = OPTIONS["blocks"].kind.read(named.get("blocks", ()), "blocks")
    of_blocks = next((block.feedback for block in blocks if block.feedback), None)
    if metric := named.get("feedback") or of_blocks:
        _check_metric(str(metric), settings, is_fitted=bool(counts))
    out = options.out or unused_folder(Path("runs", time.strftime("baseline-%Y-%m-%d-%H%M%S")))
    for path in (out / MAPS, out / PICTURE):
        if counts and path.exists():
            raise RtmsError(f'"{path}" exists, and is never overwritten. Give another --out.')
    name = printable(options.name or "rtms")
    with view_for(name, window=not options.no_window) as view:
        monitor = Monitor(
            settings, name, out, options.duration, view, options.markers, timeout=options.timeout
        )
        folder = monitor.run(directory)[-1].folder  # it has the channels that the source has now
    if folder is None:
        raise RtmsError("No EEG came, so there is no baseline. Check the amplifier.")
    baseline = _fitted(read_run(folder), settings, counts) if counts else read_run(folder)
    metric = str(metric or _usual_metric(baseline))
    _tell_verdict(baseline, metric, settings)
    print(printable(_command(options, baseline, metric, is_fitted=bool(counts))))


def _settings(named: dict[str, Any], duration: float) -> Settings:
    """One config file serves both commands; what it says of the training is passed over."""
    shared = {key: value for key, value in named.items() if key in _SHARED or key not in OPTIONS}
    shared.setdefault("preset", "feedback")
    # As one block, so that the terminal and both windows count it down.
    return Settings(**shared, blocks=[SessionBlock("rest", duration)])


def _check_metric(metric: str, settings: Settings, is_fitted: bool) -> None:
    """Fitted classes have no names yet, so any letter may be one."""
    from rtms.maps.templates import Templates
    from rtms.pipeline.respond.baseline import read_trained

    given = Templates.load(settings.templates, montage=settings.montage).classes
    read_trained(metric, settings, string.ascii_uppercase if is_fitted else given)


def _fitted(recorded: "Run", settings: Settings, counts: Sequence[int]) -> "Run":
    from rtms.live.calibration import PICTURE, refit

    kept = (
        f'The recording is kept in "{recorded.folder}", as a run with the maps '
        f"{recorded.info.settings['templates']}."
    )
    say("Fitting maps.")
    try:
        baseline = refit(recorded, settings, counts)
    except RtmsError as error:
        raise RtmsError(f"{error} {kept}") from None
    except KeyboardInterrupt:
        say(kept)
        raise
    say(f"Fitted the classes {', '.join(baseline.info.classes)}; {PICTURE} in the run shows them.")
    return baseline


def _usual_metric(baseline: "Run") -> str:
    classes = baseline.info.classes
    return f"coverage_{'D' if 'D' in classes else classes[0]}"


def _tell_verdict(baseline: "Run", metric: str, settings: Settings) -> None:
    from rtms.live.calibration import judge

    checks = judge(baseline, metric, settings.feedback_smoothing)
    is_good = all(check.is_good for check in checks)
    say("The baseline is good enough." if is_good else "The baseline is NOT good enough.")
    for check in checks:
        say(f"  {'ok     ' if check.is_good else 'PROBLEM'} {check}")
    say("To train against it, run:" if is_good else "Record another. To use this one anyway, run:")


def _command(options: Namespace, baseline: "Run", metric: str, is_fitted: bool) -> str:
    """Repeat the options, with the preset spelt out: the monitor's default is another."""
    settings = baseline.info.settings
    given = {"preset": settings["preset"]}
    given |= {
        name: getattr(options, name) for name in ("config", *_SHARED, "extra_metrics", "name")
    }
    given |= {"templates": settings["templates"]} if is_fitted else {}
    given |= {"markers": ",".join(options.markers) or None}
    given |= {"local": options.local or None, "feedback": metric, "baseline": baseline.folder}
    return command_line(["rtms", "monitor", *options_of(given)])


COMMANDS = {"calibrate": Command(_add_calibrate_arguments, _run_calibrate, _CALIBRATE_EXAMPLE)}
