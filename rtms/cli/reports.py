"""The commands that read stored runs: ``report``, ``regressors``, ``study`` and ``covmap``."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

from rtms.cli.console import say
from rtms.cli.options import Command, Parser, add_scoring_arguments, add_seed, expand
from rtms.core.limits import MAX_GAP_S
from rtms.core.options import File, Flag, Names, Number, Text
from rtms.core.settings import OPTIONS, Settings
from rtms.results.study import (
    FIGURE_FORMAT,
    LEAST_VALID,
    PERMUTATION_COUNT,
    PERMUTATIONS,
    VALID_SHARE,
)

_REPORT_EXAMPLE = """\
rtms report runs/night
rtms report runs/night --events hypnogram.txt --out night.html
rtms report runs/night --events codes.txt --stage-codes 5=W,4=REM,3=N1,2=N2,1=N3"""

_REGRESSORS_EXAMPLE = """\
rtms regressors runs/rest --tr 2 --start 0
rtms regressors runs/task --scan 2 --dummies 4 --out sub-01_run-2_desc-eeg_timeseries.tsv
rtms regressors runs/rest --columns wakefulness_hrf,sleep_depth_hrf --out for_spm.txt"""

_STUDY_EXAMPLE = """\
rtms study runs --out study
rtms study runs/S* --table subjects.csv --figures pdf --out study"""

_COVMAP_EXAMPLE = """\
rtms covmap runs/scalp ecog.edf --out covmap
rtms covmap runs/scalp seeg.vhdr --marker sync --exclude ECG --out covmap"""


def _add_report_arguments(parser: Parser) -> None:
    add = parser.add
    add("folder", File("DIR"), "a run folder")
    add("--out", File("HTML"), "the page (default: report.html in the run folder)")
    add("--events", File(), "a sleep scoring or a table of events, in any of the usual formats")
    add_scoring_arguments(parser)
    store = "also store each sample's correlation with each map, as correlations.npy in the run"
    add("--trajectory", Flag(), store)
    add("--unblind", Flag(), "reveal whether the neurofeedback was sham")
    add("--sleep-waves", Flag(), "add the spindles and slow waves that YASA finds to the events")


def _run_report(options: Namespace) -> None:
    from rtms.results.report.write import report

    report(options.folder, options.out, **_keywords(options))


def _add_regressors_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a run folder")
    out = "a .tsv table (default: DIR/regressors.tsv), or .txt for SPM and FSL: numbers only"
    add("--out", type=Path, metavar="FILE", help=out)
    add("--columns", default=(), metavar="A,B,...", help="write only these columns, in this order")
    add("--overwrite", action="store_true", help="replace a table and sidecar that exist")

    add = parser.add_argument_group("volumes").add_argument
    add("--tr", metavar="S", help="the repetition time, if the run does not know it")
    add(
        "--volume-marker",
        metavar="NAME",
        help="the marker of the volumes, if rtms does not find it",
    )
    add("--start", metavar="S", help="when the first volume starts in the run, if it has no marker")
    add("--scan", metavar="N", help="write only this scan of the run, counted from 1")
    add("--dummies", metavar="N", help="leave out each scan's first N marked volumes")
    add("--volumes", metavar="N", help="give each scan exactly N rows")
    add(
        "--slice-time-ref",
        metavar="P",
        help="sample the haemodynamic response at this share of the TR (default: 0, as in nilearn)",
    )


def _run_regressors(options: Namespace) -> None:
    from rtms.results.regressors import regressors

    out = options.out or options.folder / "regressors.tsv"
    table = regressors(options.folder, out, **_keywords(options))
    if out.suffix == ".txt":
        say(f"The columns are {', '.join(table.columns)}.")
    say(f'The regressors are in "{out}", and described in the .json file beside it.')


def _add_study_arguments(parser: Parser) -> None:
    add = parser.add
    add("folders", File("DIR"), "run folders, or the folder that holds them", nargs="+")
    add("--out", File("DIR"), "the folder for study.html and the TSV tables", required=True)
    add(
        "--table",
        File(),
        "CSV or TSV with the columns run and subject, and optionally condition, group, bold, "
        "scan and scoring (default: read from folder names such as S00_N2 or sub-01_task-rest)",
    )
    group = "the column of --table or participants.tsv that names the groups (default: group)"
    add("--group", Text("COLUMN"), group)
    add("--by-stage", Flag(), "split each run by its scored sleep stages")
    by_block = "split each run by its kinds of block (the default for neurofeedback)"
    add("--by-block", Flag(), by_block)
    add("--by-scan", Flag(), "split each run by its fMRI scans")
    add("--by-event", Text("NAME"), "compare the time during these events with the rest")
    add("--unblind", Flag(), "tell real from sham feedback in blinded runs")
    add("--min-valid", VALID_SHARE, "leave out what has less than this share labelled", LEAST_VALID)
    add_scoring_arguments(parser)
    add("--figures", FIGURE_FORMAT, "also write each figure to the subfolder figures")
    tr = "the repetition time of the BOLD signal, if a run does not know it"
    add("--tr", OPTIONS["tr"].kind, tr)
    permutations = "the number of permutations in the tests of the maps and of the prediction"
    add("--permutations", PERMUTATION_COUNT, permutations, PERMUTATIONS)
    add_seed(parser, "the random seed of all resampling")


def _run_study(options: Namespace) -> None:
    from rtms.results.study.compare import study

    page = study(expand(options.folders), options.out, **_keywords(options)).page
    say(f'The study is "{page}", with its tables beside it.')


def _add_covmap_arguments(parser: Parser) -> None:
    add = parser.add
    add("folder", File("DIR"), "a run folder")
    add("file", File(), "a recording of ECoG, SEEG or any other channels")
    add("--out", File("DIR"), "the folder for covmap.tsv and covmap.png", required=True)
    add(
        "--offset",
        Number(-MAX_GAP_S, MAX_GAP_S, "S"),
        "FILE starts this long after the run; negative if before "
        "(default: from the markers that both have, or else 0)",
        group=(timing := parser.add_mutually_exclusive_group()),
    )
    add("--marker", Text("NAME"), "align the run and FILE by this marker", group=timing)
    add("--channels", Names(), "map only these channels of FILE")
    add("--exclude", Names(), "leave out these channels of FILE")
    add("--stream", Text("NAME"), "the stream to read, if FILE is an XDF file")
    add("--rate", OPTIONS["rate"].kind, "the sampling rate of FILE, if it states none")
    z = "the standard deviations that an interictal discharge must reach; 3 is the paper's rule"
    add("--discharge-z", Number(3, 1000, "Z"), z, 7)
    add("--keep-discharges", Flag(), "do not leave out interictal discharges")
    add_seed(parser, "the random seed of the permutations")


def _run_covmap(options: Namespace) -> None:
    from rtms.io.formats import open_recording
    from rtms.offline.stored_runs import open_run
    from rtms.results.covmap import (
        PICTURE,
        TABLE,
        check_free,
        covariance_maps,
        pick_channels,
        write_maps,
    )
    from rtms.results.envelopes import align

    peak_z = math.inf if options.keep_discharges else options.discharge_z
    stored = open_run(options.folder)
    recording = open_recording(options.file, Settings(stream=options.stream, rate=options.rate))
    wanted, unwanted = ([*filter(None, each)] for each in (options.channels, options.exclude))
    picks = pick_channels(recording, wanted, unwanted)
    clock = align(stored, recording, options.offset, options.marker)
    check_free(options.out)
    maps = covariance_maps(stored, recording, clock, picks, peak_z, options.seed)
    write_maps(maps, options.out)
    say(f'The maps are in "{options.out / TABLE}", and drawn in {PICTURE}.')


def _keywords(options: Namespace) -> dict[str, Any]:
    """Return the options that the command's function takes under the same names."""
    others = "run", "folder", "folders", "out"
    return {name: value for name, value in vars(options).items() if name not in others}


COMMANDS = {
    "report": Command(_add_report_arguments, _run_report, _REPORT_EXAMPLE),
    "regressors": Command(_add_regressors_arguments, _run_regressors, _REGRESSORS_EXAMPLE),
    "study": Command(_add_study_arguments, _run_study, _STUDY_EXAMPLE),
    "covmap": Command(_add_covmap_arguments, _run_covmap, _COVMAP_EXAMPLE),
}
