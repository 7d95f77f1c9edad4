"""The commands that read stored runs: ``report``, ``regressors``, ``study`` and ``covmap``."""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from rtms.cli.console import say
from rtms.cli.options import Command, add_scoring_arguments, add_seed, checked, expand
from rtms.core.limits import MAX_GAP_S
from rtms.core.options import Number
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
rtms regressors runs/rest --tr 2
rtms regressors runs/task --scan 2 --dummies 4 --out sub-01_run-2_desc-eeg_timeseries.tsv
rtms regressors runs/rest --columns wakefulness_hrf,sleep_depth_hrf --out for_spm.txt"""

_STUDY_EXAMPLE = """\
rtms study runs --out study
rtms study runs/S* --table subjects.csv --figures pdf --out study"""

_COVMAP_EXAMPLE = """\
rtms covmap runs/scalp ecog.edf --out covmap
rtms covmap runs/scalp seeg.vhdr --marker sync --exclude ECG --out covmap"""


def _add_report_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    parser.add_argument(
        "--out", type=Path, metavar="HTML", help="the page (default: report.html in the run folder)"
    )
    parser.add_argument(
        "--events",
        type=Path,
        metavar="FILE",
        help="a sleep scoring or a table of events, in any of the usual formats",
    )
    add_scoring_arguments(parser)
    parser.add_argument(
        "--trajectory",
        action="store_true",
        help="also store each sample's correlation with each map, as correlations.npy in the run",
    )
    parser.add_argument(
        "--unblind", action="store_true", help="reveal whether the neurofeedback was sham"
    )
    parser.add_argument(
        "--sleep-waves",
        action="store_true",
        help="add the spindles and slow waves that YASA finds to the events",
    )


def _run_report(options: Namespace) -> None:
    from rtms.results.report.write import report

    report(options.folder, options.out, **_keywords(options))


def _add_regressors_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a run folder")
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="a .tsv table (default: DIR/regressors.tsv), or .txt for SPM and FSL: numbers only",
    )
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


def _add_study_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folders", nargs="+", metavar="DIR", help="run folders, or the folder that holds them")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for study.html and the TSV tables",
    )
    add(
        "--table",
        type=Path,
        metavar="FILE",
        help="CSV or TSV with the columns run and subject, and optionally condition, group, bold, "
        "scan and scoring (default: read from folder names such as S00_N2 or sub-01_task-rest)",
    )
    add(
        "--group",
        metavar="COLUMN",
        help="the column of --table or participants.tsv that names the groups (default: group)",
    )
    add("--by-stage", action="store_true", help="split each run by its scored sleep stages")
    add(
        "--by-block",
        action="store_true",
        help="split each run by its kinds of block (the default for neurofeedback)",
    )
    add("--by-scan", action="store_true", help="split each run by its fMRI scans")
    add("--by-event", metavar="NAME", help="compare the time during these events with the rest")
    add("--unblind", action="store_true", help="tell real from sham feedback in blinded runs")
    add(
        "--min-valid",
        type=checked(VALID_SHARE),
        default=LEAST_VALID,
        metavar="P",
        help=f"leave out what has less than this share labelled (default: {LEAST_VALID})",
    )
    add_scoring_arguments(parser)
    add(
        "--figures",
        type=checked(FIGURE_FORMAT),
        metavar=FIGURE_FORMAT.metavar,
        help="also write each figure to the subfolder figures",
    )
    add(
        "--tr",
        type=checked(OPTIONS["tr"].kind),
        metavar="S",
        help="the repetition time of the BOLD signal, if a run does not know it",
    )
    add(
        "--permutations",
        type=checked(PERMUTATION_COUNT),
        default=PERMUTATIONS,
        metavar="N",
        help="the number of permutations in the tests of the maps and of the prediction "
        f"(default: {PERMUTATIONS})",
    )
    add_seed(parser, "the random seed of all resampling")


def _run_study(options: Namespace) -> None:
    from rtms.results.study.compare import study

    page = study(expand(options.folders), options.out, **_keywords(options)).page
    say(f'The study is "{page}", with its tables beside it.')


def _add_covmap_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="a run folder")
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="a recording of ECoG, SEEG or any other channels"
    )
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for covmap.tsv and covmap.png",
    )
    timing = parser.add_mutually_exclusive_group()
    timing.add_argument(
        "--offset",
        type=checked(Number(-MAX_GAP_S, MAX_GAP_S, "S")),
        metavar="S",
        help="FILE starts this long after the run; negative if before "
        "(default: from the markers that both have, or else 0)",
    )
    timing.add_argument("--marker", metavar="NAME", help="align the run and FILE by this marker")
    parser.add_argument(
        "--channels", default="", metavar="A,B,…", help="map only these channels of FILE"
    )
    parser.add_argument(
        "--exclude", default="", metavar="A,B,…", help="leave out these channels of FILE"
    )
    parser.add_argument(
        "--stream", metavar="NAME", help="the stream to read, if FILE is an XDF file"
    )
    parser.add_argument("--rate", metavar="HZ", help="the sampling rate of FILE, if it states none")
    parser.add_argument(
        "--discharge-z",
        type=checked(Number(3, 1000, "Z")),
        default=7,
        metavar="Z",
        help="the standard deviations that an interictal discharge must reach; "
        "3 is the paper's rule (default: 7)",
    )
    parser.add_argument(
        "--keep-discharges", action="store_true", help="do not leave out interictal discharges"
    )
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
    picks = pick_channels(recording, _names(options.channels), _names(options.exclude))
    clock = align(stored, recording, options.offset, options.marker)
    check_free(options.out)
    maps = covariance_maps(stored, recording, clock, picks, peak_z, options.seed)
    write_maps(maps, options.out)
    say(f'The maps are in "{options.out / TABLE}", and drawn in {PICTURE}.')


def _keywords(options: Namespace) -> dict[str, Any]:
    """Return the options that the command's function takes under the same names."""
    others = "run", "folder", "folders", "out"
    return {name: value for name, value in vars(options).items() if name not in others}


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


COMMANDS = {
    "report": Command(_add_report_arguments, _run_report, _REPORT_EXAMPLE),
    "regressors": Command(_add_regressors_arguments, _run_regressors, _REGRESSORS_EXAMPLE),
    "study": Command(_add_study_arguments, _run_study, _STUDY_EXAMPLE),
    "covmap": Command(_add_covmap_arguments, _run_covmap, _COVMAP_EXAMPLE),
}
