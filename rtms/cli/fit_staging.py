"""``rtms fit-staging`` fits a staging model, and tests it on people whom it has not seen."""

from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np

from rtms.cli.console import print_table, say
from rtms.cli.options import (
    Command,
    Parser,
    add_scoring_arguments,
    add_settings,
    expand,
    settings_from,
)
from rtms.core.arrays import Ints
from rtms.core.errors import RtmsError
from rtms.core.files import check_new, check_writable
from rtms.core.metrics import AASM_STAGES

_FIT_STAGING_EXAMPLE = """\
rtms fit-staging scored/*.edf --out lab.json
rtms monitor --preset sleep --staging-model lab.json"""
_SETTINGS = (
    *("stream", "channels", "exclude", "montage", "unit", "rate", "ica"),
    *("tr", "scanner", "volume_marker", "loops", "ecg", "pulse", "no_pulse"),
)
_LEAST_PEOPLE = 3  # for a test on unseen people


def _add_fit_staging_arguments(parser: Parser) -> None:
    add = parser.add_argument
    words = "scored recordings; a file's name up to its first _ identifies the person"
    add("files", nargs="+", metavar="FILE", help=words)
    add("--out", type=Path, required=True, metavar="JSON", help="the file for the model")
    add("--overwrite", action="store_true", help="replace the model if it exists")
    add("--alone", action="store_true", help="do not build on what the built-in model has learnt")
    add("--credit", default="", metavar="TEXT", help="who recorded and scored the data")
    add_scoring_arguments(parser)
    add_settings(parser, only=_SETTINGS)


def _run_fit_staging(options: Namespace) -> None:
    settings = settings_from(options)
    check_new([options.out], options.overwrite)
    check_writable(options.out.parent)

    from rtms.offline.fit_staging import estimate, estimate_unseen, fit_model, read_scored
    from rtms.pipeline.measure.staging.model import built_in_model

    scoring = {
        "codes": options.stage_codes,
        "epoch_s": options.epoch_length,
        "start": options.scoring_start,
    }
    recordings = []
    for path in expand(options.files):
        say(f"Reading {path}")
        recordings.append(read_scored(path, settings, **scoring))
    built_in = built_in_model()
    fit = partial(fit_model, night=None if options.alone else built_in.networks[-1])
    model, people = fit(recordings), len({each.person for each in recordings})
    options.out.parent.mkdir(parents=True, exist_ok=True)
    model.save(options.out, {"people": people, "credit": options.credit})
    say(f'Wrote "{options.out}". Use it with --staging-model.')
    if not model.knows_rem:
        say("The recordings have too little REM, so this model gives only the four stages.")
    if people < _LEAST_PEOPLE:
        say(f"The model is untested: that needs {_LEAST_PEOPLE} people, and there are {people}.")
        return
    try:
        tested = {"Your model": estimate_unseen(recordings, fit)}
    except RtmsError:
        say("The model is untested: too few of the people have all stages. Add recordings.")
        return
    tested["Built-in model"] = [estimate(built_in, each) for each in recordings]
    scored = np.concatenate([each.stages for each in recordings])
    say(f"Your model is tested on each of the {people} people after fitting it without them.")
    print_table(*(table_of(name, scored, np.concatenate(each)) for name, each in tested.items()))


def table_of(title: str, scored: Ints, estimated: Ints) -> list[list[str]]:
    """Lay out the confusion matrix under its κ, in which an unknown stage counts as wrong."""
    from rtms.results.sleep import cohens_kappa, confusion

    unknown = np.bincount(scored[(scored >= 0) & (estimated < 0)], minlength=len(AASM_STAGES))
    counts = np.column_stack((confusion(scored, estimated), unknown))
    kappa = cohens_kappa(np.pad(counts, ((0, 1), (0, 0))))
    rows = zip(AASM_STAGES, counts.tolist(), strict=True)
    return [
        [f"{title}: kappa {kappa:.2f}", *AASM_STAGES, "unknown"],
        *([f"scored {stage}", *map(str, row)] for stage, row in rows if any(row)),
    ]


COMMANDS = {
    "fit-staging": Command(_add_fit_staging_arguments, _run_fit_staging, _FIT_STAGING_EXAMPLE)
}
