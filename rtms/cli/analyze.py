"""``rtms analyze`` with its tables, ``rtms export``, and ``rtms examples``, which writes files."""

import logging
import math
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from rtms.cli.console import print_table, say
from rtms.cli.options import Command, Parser, add_settings, expand, keywords_from
from rtms.core import metrics
from rtms.core.errors import RtmsError
from rtms.core.files import to_json, write_whole
from rtms.core.limits import MIN_CHANNELS
from rtms.core.options import File, Flag, Number
from rtms.core.progress import progress, set_share
from rtms.core.settings import Settings
from rtms.core.text import counted, printable

if TYPE_CHECKING:
    from rtms.offline.batch import FileOutcome

_ANALYZE_EXAMPLE = """\
rtms analyze night.edf --preset sleep --out runs/night
rtms analyze runs/training --lookahead 2000 --out runs/published
rtms analyze sub-*.vhdr --jobs 4 --out runs
rtms analyze bids --preset classic --templates group.json --own-maps --out runs"""

_HEADLINE = ("valid", "wakefulness", "entropy_rate", "pps", "duration", "gev")
_FURTHER = ("relaxation_time", "aif_peak", "vigilance", "sleep_depth", "feedback", "reward")
_BY_CLASS = ("coverage", "duration", "occurrence", "gev")
_UNITS = {
    "vigilance": "ratio for closed eyes",
    "sleep_depth": "stage (REM is not deeper than N1)",
    "reward": "fraction of the unpaused training",
}

_EXPORT_EXAMPLE = """\
rtms export runs/night --out night.edf
rtms export runs/scan --cleaned --out corrected.vhdr"""


def _add_analyze_arguments(parser: Parser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="recordings, run folders, or a BIDS data set"
    )
    output = parser.add_argument_group("output")
    words = "the run folder; with several files, the folder for all their runs"
    parser.add("--out", File("DIR"), words, group=output)
    parser.add("--no-eeg", Flag(), "do not store the EEG (eeg.npy) in the run", group=output)
    parser.add("--json", Flag(), "print the summary as JSON", group=output)
    jobs = Number(1, 61, "N", int)  # Windows can wait on no more processes
    parser.add("--jobs", jobs, "analyse this many files at a time", group=output)
    parser.set_defaults(jobs=1)
    words = "label each file with its own maps, which the group maps in --templates have kept"
    parser.add("--own-maps", Flag(), words)
    parser.add_shared("--extra-metrics")
    add_settings(parser)


def _run_analyze(options: Namespace) -> int:
    from rtms.io.bids import recordings_in
    from rtms.io.run_source import settings_again
    from rtms.offline.batch import with_own_maps

    named, given = keywords_from(options), expand(options.files)
    files = [file for path in given for file in recordings_in(path) or [path]]
    own = with_own_maps(files, Settings(**named)) if options.own_maps else None
    changes = [settings.named for settings in own] if own else [named] * len(files)
    each = list(map(settings_again, files, changes))
    if len(files) == 1 and files == given:
        return _analyze_one(files[0], each[0], options)
    return _analyze_many(files, each, options)


def _analyze_one(file: Path, settings: Settings, options: Namespace) -> int:
    from rtms.core.blinding import shown_of
    from rtms.offline.analysis import summarise

    info, summary = summarise(file, settings, options.out, not options.no_eeg)
    summary = shown_of(summary, info)
    if options.json:
        print(to_json(summary, indent=1))
    else:
        _print_summary(summary, list(settings.extra_metrics))
    if options.out:
        say(f'The run is stored in "{options.out}".')
    return 0


def _analyze_many(files: list[Path], settings: list[Settings], options: Namespace) -> int:
    from rtms.offline import batch

    folders = batch.folders_for(files, options.out)
    said: set[str] = set()
    finished: list[FileOutcome] = []
    with progress(f"{len(files)} files"):

        def report(outcome: "FileOutcome") -> None:
            finished.append(outcome)
            set_share(len(finished) / len(files))
            _say_messages(outcome, said)

        eeg = not options.no_eeg
        outcomes = batch.analyze_each(files, folders, settings, eeg, options.jobs, report)
    rows = [outcome.row() for outcome in outcomes]
    if options.out:
        _write_summaries(rows, options.out / batch.TABLE)
        say(f'The runs and {batch.TABLE} are stored in "{options.out}".')
    if options.json:
        print(to_json(rows, indent=1))
    else:
        _print_summaries(rows)
    if failed := sum(outcome.error is not None for outcome in outcomes):
        say(f"Error: {failed} of {len(files)} files could not be analysed; see above for why.")
    return 2 if failed else 0


def _say_messages(outcome: "FileOutcome", said: set[str]) -> None:
    """Give every warning, but name a set of channels only the first time."""
    for level, message in outcome.messages:
        if level >= logging.WARNING:
            say(f"Warning: {outcome.file.name}: {message}")
        elif message not in said:
            said.add(message)
            say(f"{outcome.file.name}: {message}")
    if outcome.error:
        say(f"Error: {outcome.file.name}: {outcome.error}")


def _print_summary(summary: Mapping[str, Any], extra_names: Sequence[str]) -> None:
    classes = summary["classes"]
    declared = metrics.by_name(classes)
    overall = _table(
        f"{summary['seconds']:g} s, {counted(len(summary['channels']), 'channel')}", "value", "unit"
    )
    for name in (*_HEADLINE, *_FURTHER):
        if name in summary:
            overall.add_row(name, _cell(summary[name]), _UNITS.get(name, declared[name].unit))
    for name in extra_names:
        overall.add_row(name, "n/a" if math.isnan(summary[name]) else f"{summary[name]:.4g}")
    units = [f"{name}, {declared[f'{name}_{classes[0]}'].unit}" for name in _BY_CLASS]
    by_class = _table("class", *units)
    for each in classes:
        by_class.add_row(_cell(each), *(_cell(summary[f"{name}_{each}"]) for name in _BY_CLASS))
    Console().print(overall, "", by_class)
    if summary["valid"] < 0.5 and len(summary["channels"]) >= MIN_CHANNELS:
        say(
            f"Warning: Only {summary['valid']:.0%} of the run is labelled. The first 2 s, gaps "
            "and artefacts are never labelled, and rtms report shows how much each took."
        )


def _print_summaries(rows: Sequence[Mapping[str, Any]]) -> None:
    columns = ("seconds", *_HEADLINE)
    table = _table("file", *columns)
    for row in rows:
        cells = ["failed"] if row["error"] else [_cell(row[name]) for name in columns]
        table.add_row(_cell(Path(row["file"]).name), *cells)
    Console().print(table)


def _write_summaries(rows: Sequence[Mapping[str, Any]], path: Path) -> None:
    import pandas as pd

    from rtms.results.tables import to_tsv

    joined = [
        {k: ",".join(v) if isinstance(v, list) else v for k, v in row.items()} for row in rows
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, to_tsv(pd.DataFrame(joined)))


def _table(first: str, *others: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0))
    table.add_column(first, overflow="fold")
    for name in others:
        table.add_column(name, justify="left" if name == "unit" else "right")
    return table


def _cell(value: float | str) -> Text:
    if isinstance(value, str):
        return Text(printable(value))
    return Text("n/a" if math.isnan(value) else f"{value:.{3 if abs(value) < 10 else 1}f}")


def _add_export_arguments(parser: Parser) -> None:
    parser.add("folder", File("DIR"), "a run folder")
    formats = "a name that ends in .edf (EDF+), .vhdr (BrainVision), .fif or .set (EEGLAB)"
    parser.add("--out", File(), formats, required=True)
    parser.add("--cleaned", Flag(), "write the cleaned EEG instead of the source")
    parser.add("--overwrite", Flag(), "replace a file of the same name")


def _run_export(options: Namespace) -> None:
    from rtms.io.run_folder import load_run
    from rtms.offline.export import export

    raw = export(load_run(options.folder), options.out, options.cleaned, options.overwrite)
    say(
        f"Wrote {raw.duration:g} s of {counted(len(raw.ch_names), 'channel')} at "
        f'{raw.info["sfreq"]:g} Hz to "{options.out}".'
    )


def _add_examples_arguments(parser: Parser) -> None:
    parser.add("folder", File("DIR"), "where to write the recordings")
    parser.add("--overwrite", Flag(), "replace files of the same names")


def _run_examples(options: Namespace) -> None:
    from rtms.io.simulation.examples import CONTENTS, write_examples

    try:
        write_examples(options.folder, options.overwrite)
    except RtmsError as error:  # the shared checks speak of --out, which this command lacks
        raise RtmsError(str(error).replace("another --out", "another folder")) from None
    print_table([(str(options.folder / name), text) for name, text in CONTENTS.items()])
    say("These recordings are simulated. They show how rtms works, and nothing about the brain.")


COMMANDS = {
    "analyze": Command(_add_analyze_arguments, _run_analyze, _ANALYZE_EXAMPLE),
    "export": Command(_add_export_arguments, _run_export, _EXPORT_EXAMPLE),
    "examples": Command(_add_examples_arguments, _run_examples, "rtms examples data"),
}
