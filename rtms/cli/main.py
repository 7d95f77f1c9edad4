"""Find the command, run it, and turn what goes wrong into one message and an exit status."""

import atexit
import ctypes
import gc
import io
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stderr
from importlib import import_module
from typing import TYPE_CHECKING

import rtms
from rtms.cli.console import explain_compiling, robust_output, say, show_log
from rtms.core.errors import RtmsError, suggestion
from rtms.core.memory import rare_collections
from rtms.core.spelling import keeping_flags

if TYPE_CHECKING:
    from rtms.cli.options import Parser

_GROUPS = {
    "live": {
        "start": ("windows", "set up, start and stop a run in a window"),
        "demo": ("monitor", "watch a simulated person fall asleep; needs no amplifier"),
        "streams": ("streams", "list LSL streams, and say whether each can be analysed"),
        "signal": ("windows", "show every channel of a stream, and its quality"),
        "monitor": ("monitor", "analyse an EEG stream live"),
        "view": ("windows", "show a running monitor or a stored run"),
        "replay": ("streams", "play a recording and its markers as LSL streams"),
    },
    "files and maps": {
        "examples": ("analyze", "write simulated recordings to try rtms on"),
        "analyze": ("analyze", "analyse recorded files, in the same way as the monitor"),
        "fit": ("maps", "fit individual or group maps"),
        "fit-staging": ("fit_staging", "fit a sleep-staging model to your own scored recordings"),
        "templates": ("maps", "list, draw, compare and export sets of maps"),
    },
    "neurofeedback": {
        "calibrate": ("calibrate", "record a baseline, and say whether it is good enough"),
        "feedback": ("windows", "open the participant's window"),
    },
    "after the recording": {
        "report": ("reports", "write a run's report as one HTML page"),
        "export": ("analyze", "write a run's EEG and events as EDF+, BrainVision, FIF or EEGLAB"),
        "regressors": ("reports", "write fMRI regressors, one row per volume"),
        "study": ("reports", "compare runs across subjects and conditions"),
        "covmap": ("reports", "map a run's microstates onto another recording's channels"),
    },
    "after installing": {
        "compile": ("compile", "compile for this computer, so that no run has to wait for it"),
    },
}
"""Each command's module and summary, in the groups that ``rtms --help`` shows."""
SUMMARIES = {name: text for group in _GROUPS.values() for name, (_, text) in group.items()}
_MODULES = {name: module for group in _GROUPS.values() for name, (module, _) in group.items()}
_ON_FILES = (*_GROUPS["files and maps"], *_GROUPS["after the recording"])
_WITHOUT_KERNELS = ("start", "view", "feedback", "templates", "examples")
"""These would be slower to start if they imported numba only to hear that nothing compiles."""
BAD_INPUT, INTERRUPTED = 2, 130
_ERROR_ICON = 0x10


@robust_output()
@keeping_flags()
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


def start_window() -> int:
    """Run ``rtms-start``. On Windows it has no terminal, so a message box shows a failure."""
    arguments = ["start", *sys.argv[1:]]
    if sys.stderr is not None:
        return main(arguments)
    with redirect_stderr(io.StringIO()) as said:
        try:
            status = main(arguments)
        except Exception:
            status = 1
            traceback.print_exc()
    if status and sys.platform == "win32":
        ctypes.windll.user32.MessageBoxW(None, said.getvalue()[-2000:], "rtms", _ERROR_ICON)
    return status


def parser_for(name: str) -> "Parser":
    """Build one command's parser, importing only its own module."""
    from rtms.cli.options import Parser

    command = import_module(f"rtms.cli.{_MODULES[name]}").COMMANDS[name]
    parser = Parser(name, SUMMARIES[name], command.example)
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
    if name in ("report", "study") and "numpy" not in sys.modules:
        # Their products are narrow, and on a busy computer threads spin for seconds over those.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if name in _ON_FILES:  # Python would take all libraries apart as it exits, for up to 0.5 s
        atexit.register(gc.freeze)
    with rare_collections() if name in _ON_FILES else nullcontext():
        options = parser_for(name).parse(arguments[1:])
        with show_log(), nullcontext() if name in _WITHOUT_KERNELS else explain_compiling():
            return options.run(options) or 0


def _overview() -> str:
    lines = ["usage: rtms COMMAND [options]", "", "Real-time EEG microstates."]
    for title, group in _GROUPS.items():
        lines += ["", f"{title}:", *(f"  {name:13}{SUMMARIES[name]}" for name in group)]
    lines += ["", "example:", "  rtms demo", "", "rtms COMMAND --help lists a command's options."]
    return "\n".join(lines)
