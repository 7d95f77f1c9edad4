"""The argument parser, and the options that several commands share."""

import glob
from argparse import (
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    Namespace,
    RawDescriptionHelpFormatter,
)
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from textwrap import indent
from typing import Any, NamedTuple, NoReturn

from rtms.core.config import read_config
from rtms.core.errors import RtmsError, suggestion
from rtms.core.extra_metrics import functions_in
from rtms.core.options import Band, Blocks, File, Flag, Kind, Names, Number, Option, Text, Texts
from rtms.core.settings import OPTIONS, PRESETS, Settings, flag_of
from rtms.maps.options import SEED

_SHARED: dict[str, tuple[Any, ...]] = {
    "--extra-metrics": (
        File("FILE.py"),
        "run this Python file, and measure each of its public functions as a metric",
    ),
    "--local": (Flag(), "find streams on this computer only"),
    "--markers": (Names(), "listen only to these marker streams (default: all)"),
    "--no-window": (Flag(), "do not open the display"),
    "--speed": (Number(0.01, 1000, "X"), "how many times faster than real time to play", 1.0),
    "--timeout": (
        Number(0, 1e6, "S"),
        "how long to wait for a stream (default: 10; with --stream, never)",
    ),
}
"""The arguments of `Parser.add` for the options that mean the same in several commands."""


class Command(NamedTuple):
    """What a module lists in its ``COMMANDS``. `run` returns the exit status, or None for 0."""

    add_arguments: Callable[["Parser"], None]
    run: Callable[[Namespace], int | None]
    example: str


class Parser(ArgumentParser):
    """An argument parser whose errors are one sentence, with a suggestion."""

    def __init__(self, command: str, summary: str, example: str) -> None:
        super().__init__(
            prog=f"rtms {command}",
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"example:\n{indent(example, '  ')}",
            formatter_class=_Formatter,
            allow_abbrev=False,  # an abbreviation would break when a later release adds an option
        )

    def add(
        self, flag: str, kind: Kind, words: str, default: Any = None, group: Any = None, **more: Any
    ) -> None:
        """Add an argument of this kind. The `words` of its help are followed by any default."""
        if isinstance(kind, Flag):
            more |= {"action": "store_true"}
        else:
            read = Path if isinstance(kind, File) else checked(kind)
            more |= {"type": read, "metavar": kind.metavar, "default": default}
        if isinstance(kind, Names):
            more |= {"action": "extend", "default": []}
        (group or self).add_argument(flag, help=words + _stated(default), **more)

    def add_shared(self, *flags: str) -> None:
        for flag in flags:
            self.add(flag, *_SHARED[flag])

    def parse(self, arguments: Sequence[str]) -> Namespace:
        flags = self._option_string_actions
        for argument in arguments:
            flag = argument.partition("=")[0]
            if flag == "--":
                break
            if flag.startswith("--") and flag not in flags:
                hint = suggestion(flag, flags) or f" See {self.prog} --help."
                raise RtmsError(f"{self.prog} has no option {flag}.{hint}")
        return self.parse_intermixed_args([_from_home(argument) for argument in arguments])

    def error(self, message: str) -> NoReturn:
        raise RtmsError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def checked(kind: Kind) -> Callable[[str], Any]:
    """Make an argparse ``type`` of a kind of value, as in ``checked(Number(0, 100, "S"))``."""

    def read(text: str) -> Any:
        try:
            return kind.read(text, "it")
        except RtmsError as error:
            raise ArgumentTypeError(str(error).removesuffix(".")) from None

    return read


def _from_home(argument: str) -> str:
    """Expand ``~/``, which a Windows shell leaves to the program."""
    return str(Path(argument).expanduser()) if argument.startswith(("~/", "~\\")) else argument


class _Formatter(RawDescriptionHelpFormatter):
    def __init__(self, prog: str, **options: Any) -> None:
        super().__init__(prog, max_help_position=28, **options)

    def add_usage(self, usage: Any, actions: Any, groups: Any, prefix: Any = None) -> None:
        """Keep the usage to one line: the options are listed below it, in groups."""
        needed = [action for action in actions if action.required or not action.option_strings]
        self._prog += " [options]"
        super().add_usage(usage, needed, [], prefix)


def add_settings(parser: ArgumentParser, only: Collection[str] = OPTIONS) -> None:
    """Add ``--preset``, ``--config`` and an option for each setting, or for those named."""
    groups = {"analysis": parser.add_argument_group("analysis")}
    groups["analysis"].add_argument(
        "--preset", metavar="|".join(PRESETS), help="the settings to start from (default: rest)"
    )
    groups["analysis"].add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="a TOML file of settings; options on the command line override it",
    )
    for name, option in OPTIONS.items():
        if name in only and not isinstance(option.kind, Blocks):
            if option.group not in groups:
                groups[option.group] = parser.add_argument_group(option.group)
            groups[option.group].add_argument(flag_of(name), **_keywords(name, option))


def settings_from(options: Namespace, **defaults: Any) -> Settings:
    """Combine the command's own defaults, the config file and the options; the later wins."""
    return Settings(**defaults | keywords_from(options))


def keywords_from(options: Namespace) -> dict[str, Any]:
    """Return the settings that the config file and the options name."""
    config = read_config(options.config, OPTIONS) if options.config else {}
    given: dict[str, Any] = {name: getattr(options, name, None) for name in ("preset", *OPTIONS)}
    given = {name: value for name, value in given.items() if value is not None}
    if "reward_threshold" in given:  # it takes the place of the file's adaptive one
        config.pop("reward_rate", None)
    if "reward_rate" in given:
        config.pop("reward_threshold", None)
    path = getattr(options, "extra_metrics", None)
    return config | given | {"extra_metrics": functions_in(path) if path else {}}


def add_seed(parser: Parser, purpose: str) -> None:
    parser.add("--seed", SEED, f"{purpose} (default: 0)", 0)


def add_scoring_arguments(parser: Parser) -> None:
    """Add the options that settle what a scoring file leaves open."""
    parser.add(
        "--stage-codes",
        Text("CODES"),
        "what the scoring's codes mean, as in 0=W,1=N1,2=N2,3=N3,4=REM; "
        "or a scheme: aasm, rk, dreams or ucddb",
    )
    length = "the scoring's epoch length, if it has no times (default: 30)"
    parser.add("--epoch-length", Number(0.001, 3600, "S"), length)
    start = "when the scoring starts: seconds from the first sample, or a time such as 22:30:00"
    parser.add("--scoring-start", Text("TIME"), start)


def expand(patterns: Iterable[str | Path]) -> list[Path]:
    """Expand wildcards, which a Windows shell leaves to the program."""
    paths = []
    for pattern in map(str, patterns):
        matches = [] if Path(pattern).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
        paths += [Path(path) for path in matches or [pattern]]
    return paths


def _keywords(name: str, option: Option) -> dict[str, Any]:
    set_by_preset = any(name in preset for preset in PRESETS.values())
    if isinstance(option.kind, Flag):
        action = BooleanOptionalAction if set_by_preset else "store_true"
        return {"action": action, "default": None, "help": option.help}
    default = _stated("the preset's" if set_by_preset else option.default)
    keywords = {"metavar": option.kind.metavar, "help": option.help + default}
    if isinstance(option.kind, Band):
        keywords["nargs"] = 2
    if isinstance(option.kind, Texts):
        keywords["action"] = "append"
    return keywords


def _stated(default: object) -> str:
    return f" (default: {default:{'g' if isinstance(default, float) else ''}})" if default else ""
