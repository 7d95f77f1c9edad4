"""What the operator has typed, and the settings, config file and command that follow from it."""

import csv
import io
import json
import re
import time
import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from rtms.core import config, settings
from rtms.core.errors import RtmsError
from rtms.core.files import read_document, write_document, write_whole
from rtms.core.options import Band, Blocks, File, Flag, Names, Number, Option, Text, Texts
from rtms.core.settings import OPTIONS, PRESETS, Settings, flag_of
from rtms.core.spelling import respell
from rtms.io.inputs import check_settings
from rtms.io.run_folder import check_out, unused_folder
from rtms.live.control import private_folder
from rtms.ui.jobs import as_text, options_of

FORMAT = 1
GENERAL = ""
"""The key of a fault that belongs to no one field."""
NOTE = "note.txt"
_RUN = "the run"
_USUAL_HOME = str(Path.home() / "rtms-runs")
RUN_FIELDS = {
    "participant_code": Option(None, Text("CODE"), _RUN, "names the folder, for rtms study"),
    "note": Option(None, Text("TEXT"), _RUN, f"is kept in the run's {NOTE}"),
    "folder": Option(_USUAL_HOME, File("DIR"), _RUN, "holds a folder for each run"),
    "duration": Option(None, Number(0.1, 1e7, "S"), _RUN, "end after this much EEG"),
    "markers": Option((), Names(), _RUN, "listen only to these marker streams, not to all"),
    "name": Option("rtms", Text("NAME"), _RUN, "how the outlets' names start; one for each bed"),
}
"""What a run has beside its settings. A config file does not hold these."""
FIELDS = RUN_FIELDS | OPTIONS

FOR_EVERY_PURPOSE = ("stream", "participant_code", "note", "folder")
_CODE = re.compile(r"[A-Za-z0-9][\w .+-]*", re.ASCII)
_ABBREVIATIONS = ("tr", "ecg", "ica")
_ONE_PERSONS = ("participant_code", "note", "baseline", "participant", "outside")
"""These are not remembered, or the next participant would silently get the last one's."""

Entry = str | bool


@dataclass
class Setup:
    """The chosen preset, called the purpose, and the entries that differ from each preset."""

    purpose: str = "sleep"
    by_purpose: dict[str, dict[str, Entry]] = field(default_factory=dict)

    @property
    def entries(self) -> dict[str, Entry]:
        return self.by_purpose.setdefault(self.purpose, {})

    def choose(self, purpose: str) -> None:
        shared = {name: self.entries.get(name, "") for name in FOR_EVERY_PURPOSE}
        self.purpose = purpose
        for name, entry in shared.items():
            self.enter(name, entry)

    def enter(self, name: str, entry: Entry) -> None:
        if entry == self.default(name) if isinstance(entry, bool) else not entry.strip():
            self.entries.pop(name, None)
        else:
            self.entries[name] = entry

    def default(self, name: str) -> Entry:
        """Return what an empty field stands for. Under ``fmri`` that follows the TR."""
        if name in ("window", "step") and self.purpose == "fmri":
            with suppress(RtmsError):
                return as_text(getattr(Settings("fmri", tr=self.values().get("tr")), name))
        if name == "blinks" and self.purpose == "feedback":
            return Settings("feedback", no_reject=self.values().get("no_reject")).blinks
        return _entry_of(name, PRESETS[self.purpose].get(name, FIELDS[name].default))

    def values(self) -> dict[str, Any]:
        """Return the entries that can be read."""
        values = {}
        for name in filter(self.entries.__contains__, FIELDS):
            with suppress(RtmsError):
                values[name] = _value_of(name, self.entries[name])
        if "allocation" in values and "participant_code" in values:
            values.setdefault("participant", values["participant_code"])
        return values

    def settings(self) -> dict[str, Any]:
        given = {name: value for name, value in self.values().items() if name in OPTIONS}
        return {"preset": self.purpose} | given

    def unreadable(self) -> dict[str, str]:
        """Explain each entry that is invalid whatever the other entries are."""
        faults = {}
        for name, entry in self.entries.items():
            try:
                _value_of(name, entry)
            except RtmsError as error:
                faults[name] = str(error)
        return faults

    def faults(self) -> dict[str, str]:
        """Explain what a monitor would refuse, by the field that is to blame."""
        if faults := self.unreadable():
            return faults
        try:
            check_out(self.new_folder())
        except RtmsError as error:
            faults["folder"] = str(error)
        try:
            check_settings(Settings(**self.settings()))
        except RtmsError as error:
            faults[self._to_blame(str(error))] = str(error)
        return faults

    @property
    def home(self) -> Path:
        """The folder that holds the runs."""
        return Path(self.values().get("folder", _USUAL_HOME))

    def new_folder(self, task: str = "") -> Path:
        """With a code, the name follows BIDS, and a study takes the time for a repeat's number."""
        name = f"{task or self.purpose}-{time.strftime('%Y-%m-%d-%H%M')}"
        if code := self.values().get("participant_code"):
            # BIDS has no hyphen in a label, but 1-11 and 11-1 must stay two people.
            subject = re.sub(r"^sub-|[-_. ]", "", re.sub(r"(?<=\d)[-_. ]+(?=\d)", "+", code))
            name = f"sub-{subject}_task-{task or self.purpose}_run-{time.strftime('%Y%m%d%H%M')}"
        return unused_folder(self.home / name)

    def keep_note(self, out: Path) -> None:
        """The note is a file of its own, so that it reaches no outlet, report or export."""
        if note := self.values().get("note"):
            out.mkdir(parents=True, exist_ok=True)
            write_whole(out / NOTE, note + "\n")

    def monitor_words(self, out: Path | None = None) -> list[str]:
        """Blocks have no spelling on the command line, so they go into a config file."""
        values = {"preset": self.purpose} | self.values()
        for name in ("participant_code", "note", "folder"):
            values.pop(name, None)
        if blocks := values.pop("blocks", None):
            values["config"] = _kept_config({"blocks": blocks})
        return ["monitor", *options_of(values | {"out": out or self.new_folder()})]

    def calibration_words(self, out: Path) -> list[str]:
        values = {name: self.values().get(name) for name in ("markers", "name")}
        config = _kept_config(self.settings())
        return ["calibrate", *options_of(values | {"config": config, "out": out})]

    def save(self, path: Path) -> None:
        if faults := self.unreadable():
            raise RtmsError(f"Nothing was saved. {next(iter(faults.values()))}")
        write_whole(path, _toml(self.settings()))

    def load(self, path: Path) -> None:
        """Take a config file's settings in place of the present ones, or change nothing."""
        purpose, values = settings.read_values(**config.read_config(path.absolute(), OPTIONS))
        own = {name: entry for name, entry in self.entries.items() if name in RUN_FIELDS}
        stream = {"stream": self.entries.get("stream", "")}
        self.purpose, self.by_purpose[purpose] = purpose, own
        for name, entry in (stream | {n: _entry_of(n, v) for n, v in values.items()}).items():
            self.enter(name, entry)

    def remember(self) -> None:
        lasting = {
            purpose: {name: entry for name, entry in entries.items() if name not in _ONE_PERSONS}
            for purpose, entries in self.by_purpose.items()
        }
        with suppress(OSError, RtmsError):  # a convenience, which must not keep a run from starting
            document = {"format": FORMAT, "purpose": self.purpose, "entries": lasting}
            write_document(_memory(), document)

    @classmethod
    def remembered(cls) -> Self:
        """Return the last set-up, or a new one if that cannot be read whole."""
        with suppress(OSError, RtmsError, KeyError, AttributeError, TypeError):
            document, setup = read_document(_memory(), "a set-up", FORMAT), cls()
            for setup.purpose, entries in document["entries"].items():
                for name, entry in entries.items():
                    if isinstance(entry, type(setup.default(name))):
                        setup.enter(name, entry)
            setup.purpose = {name: name for name in PRESETS}[document["purpose"]]
            return setup
        return cls()

    def _to_blame(self, message: str) -> str:
        """Find the entry that a message quotes, or else the last option that it names."""
        for name, entry in self.entries.items():
            if isinstance(entry, str) and f'"{entry.strip()}"' in message:
                return name
        if "alert" in self.entries and "alert" in message:
            return "alert"
        return [GENERAL, *fields_named_in(message)][-1]


def options_named_in(message: str) -> list[str]:
    return [flag[2:].replace("-", "_") for flag in re.findall(r"--[\w-]+", message)]


def fields_named_in(message: str) -> list[str]:
    return [name for name in options_named_in(message) if name in FIELDS]


def title_of(name: str) -> str:
    return name.upper() if name in _ABBREVIATIONS else name.replace("_", " ").capitalize()


def for_the_form(message: str, fields: Collection[str] = FIELDS) -> str:
    """Name these fields in a message, in place of their options.

    Examples
    --------
    >>> print(for_the_form("Give --tr SECONDS, or --min-corr 0.5."))
    Give "TR", or "Min corr" (0.5).
    """

    def spell(name: str, value: str | None) -> str:
        name = "folder" if name == "out" else name
        if name == "preset":
            return f"the purpose {value or ''}".strip()
        if name not in fields:
            return f"{flag_of(name)} {value or ''}".strip()
        is_example = value and not (value.isalpha() and value.isupper())
        return f'"{title_of(name)}"' + (f" ({value})" if is_example else "")

    return respell(message, spell)


def _value_of(name: str, entry: Entry) -> Any:
    kind, value = FIELDS[name].kind, entry.strip() if isinstance(entry, str) else entry
    lines = [line.strip() for line in str(entry).splitlines() if line.strip()]
    given: Any = value
    if name == "participant_code" and not _CODE.fullmatch(str(value)):
        raise RtmsError("A code has only the letters A to Z, digits and hyphens, as in P-07.")
    if isinstance(kind, Band):
        given = str(value).split()
    elif isinstance(kind, Texts):
        given = lines
    elif isinstance(kind, Blocks):
        rows = csv.reader(io.StringIO(str(value)), delimiter="|", skipinitialspace=True)
        given = [[cell.strip() for cell in row] for row in rows if any(map(str.strip, row))]
    elif isinstance(kind, File):  # Windows copies a path with quotes around it
        given = re.sub(r"^~(?=[/\\]|$)", lambda _: str(Path.home()), str(value).strip('"'))
    return kind.read(given, flag_of(name))


def _entry_of(name: str, value: Any) -> Entry:
    kind = FIELDS[name].kind
    if isinstance(kind, Flag):
        return bool(value)
    if isinstance(kind, Blocks):
        table = io.StringIO()
        csv.writer(table, delimiter="|", lineterminator="\n").writerows(
            map(as_text, block) for block in value
        )
        return re.sub(r"\|+$", "", table.getvalue().strip(), flags=re.MULTILINE)
    if separator := {Band: " ", Texts: "\n", Names: ","}.get(type(kind)):
        return separator.join(map(as_text, value))
    return "" if value is None else as_text(value)


def _toml(values: Mapping[str, Any]) -> str:
    def line(name: str, value: Any) -> str:  # JSON spells these values as TOML does
        return f"{name} = {json.dumps(value, ensure_ascii=False)}\n".replace("\x7f", r"\u007f")

    text = line("format", config.FORMAT)
    for name, value in values.items():
        if name in OPTIONS and isinstance(OPTIONS[name].kind, File) and Path(value).exists():
            value = str(Path(value).absolute())  # in the file, a path starts at the file's folder
        text += line(name, value) if name != "blocks" else ""
    for block in values.get("blocks", ()):
        text += "\n[[blocks]]\n" + "".join(line(*pair) for pair in block._asdict().items())
    return text


def _kept_config(values: Mapping[str, Any]) -> Path:
    """Write a config file that is named after its content, so that a copied command stays valid."""
    text = _toml(values)
    path = private_folder("configs") / f"{zlib.crc32(text.encode()):08x}.toml"
    if not path.exists():
        write_whole(path, text)
    return path


def _memory() -> Path:
    return private_folder("start") / "setup.json"
