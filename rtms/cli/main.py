"""Find the command, run it, and turn what goes wrong into one message and an exit status."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING

import rtms
from rtms.cli.console import robust_output, say, show_log
from rtms.core.errors import RtmsError, suggestion

if TYPE_CHECKING:
    from rtms.cli.parser import Parser

COMMANDS = {
    "live": {
        "start": "set up, start and stop a run in a window",
        "demo": "watch a simulated person fall asleep; needs no amplifier",
        "streams": "list LSL streams, and say whether each can be analysed",
        "signal": "show every channel of a stream, and its quality",
        "monitor": "analyse an EEG stream live",
        "view": "show a running monitor or a stored run",
        "replay": "play a recording and its markers as LSL streams",
    },
    "files and maps": {
        "examples": "write simulated recordings to try rtms on",
        "analyze": "analyse recorded files, in the same way as the monitor",
        "fit": "fit individual or group maps",
        "fit-staging": "fit a sleep-staging model to your own scored recordings",
        "templates": "list, draw, compare and export sets of maps",
    },
    "neurofeedback": {
        "calibrate": "record a baseline, and say whether it is good enough",
        "feedback": "open the participant's window",
    },
    "after the recording": {
        "report": "write a run's report as one HTML page",
        "regressors": "write fMRI regressors, one row per volume",
        "study": "compare runs across subjects and conditions",
        "covmap": "map a run's microstates onto another recording's channels",
    },
    "after installing": {
        "compile": "compile for this computer, so that no run has to wait for it",
    },
}
SUMMARIES = {name: summary for group in COMMANDS.values() for name, summary in group.items()}
BAD_INPUT, INTERRUPTED = 2, 130
_OBJECTS_PER_COLLECTION = 100_000
"""At Python's 700, the search for garbage takes a third of the time that imports need."""


@robust_output()
def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``rtms``, and return its exit status."""
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:  # as when a script starts it with &
        signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return _dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except RtmsError as error:
        say(f"Error: {error}")
    except OSError as error:
        where = f' "{error.filename}"' if error.filename else " a file"
        say(f"Error: Cannot use{where}: {error.strerror or error}. Check the path and the disk.")
    except KeyboardInterrupt:
        say("Interrupted.")
        return INTERRUPTED
    return BAD_INPUT


def parser_for(name: str) -> "Parser":
    """Build one command's parser, importing no other command."""
    from rtms.cli.parser import Parser

    command = import_module(f"rtms.cli.{name.replace('-', '_')}")
    parser = Parser(name, SUMMARIES[name], command.EXAMPLE)
    command.add_arguments(parser)
    parser.set_defaults(run=command.run)
    return parser


def _dispatch(arguments: list[str]) -> int:
    name = arguments[0] if arguments else "--help"
    if name in ("-h", "--help"):
        print(_overview())
        return 0
    if name == "--version":
        print(f"rtms {rtms.__version__}")
        return 0
    if name not in SUMMARIES:
        hint = suggestion(name, SUMMARIES) or " See rtms --help."
        raise RtmsError(f'There is no command "{name}".{hint}')
    # OpenBLAS reads this as NumPy loads. Its threads would spin for 0.1 s after each product.
    # Fewer threads would cure that too, but might round differently from `rtms.analyze`.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    if name not in COMMANDS["live"]:  # in a monitor, garbage would pile up through the night
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)  # Python's last search for garbage takes half a second
    options = parser_for(name).parse(arguments[1:])
    with show_log():
        return options.run(options) or 0


def _overview() -> str:
    lines = ["usage: rtms COMMAND [options]", "", "Real-time EEG microstates."]
    for title, group in COMMANDS.items():
        lines += ["", f"{title}:", *(f"  {name:13}{summary}" for name, summary in group.items())]
    lines += ["", "example:", "  rtms demo", "", "rtms COMMAND --help lists a command's options."]
    return "\n".join(lines)
