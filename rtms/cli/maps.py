"""``rtms fit`` makes sets of maps, and ``rtms templates`` describes and converts them."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from rtms.cli.console import print_table, say
from rtms.cli.options import Command, Parser, add_seed, add_settings, expand, settings_from
from rtms.core.errors import RtmsError
from rtms.core.files import drafted_together
from rtms.core.options import File, Flag, Number
from rtms.core.settings import Settings
from rtms.maps.options import METHOD, RESTART_COUNT, RESTARTS, SIGNAL_SETTINGS, read_counts

if TYPE_CHECKING:
    from rtms.maps.solutions import Peaks
    from rtms.maps.templates import Templates

_FIT_EXAMPLE = """\
rtms fit rest.edf -k 4 --out maps.json
rtms fit s01.edf s02.edf s03.edf -k 3-8 --out group.json
rtms fit --stream BrainAmp --duration 120 --out maps.json"""

_TEMPLATES_EXAMPLE = """\
rtms templates
rtms templates meta4 --out meta4.png
rtms templates maps.json MetaMaps_2023_06.set:5
rtms templates maps.json --like rest.edf --out maps.fif"""


def _add_fit_arguments(parser: Parser) -> None:
    sources = "recordings, a BIDS data set, run folders, or individual maps that were saved"
    parser.add("files", File(), sources, nargs="*")
    counts = "the number of classes, from 2 to 20, or a range such as 3-8 (default: 4)"
    parser.add_argument("-k", default="4", metavar="K", help=counts)
    formats = "the file for the maps: .json, pycrostates .fif or .csv"
    parser.add("--out", File(), formats, Path("maps.json"))
    parser.add("--picture", File(), "the picture of the maps (default: a PNG file beside them)")
    only = "fit only to this sleep stage, or to events of this name"
    parser.add_argument("--only", metavar="NAME", help=only)
    parser.add("--individual", File("DIR"), "also write each recording's own maps here")
    parser.add("--overwrite", Flag(), "replace files that exist")
    reference = "the maps after which the classes are named (default: MetaMaps)"
    parser.add_argument("--reference", metavar="NAME|FILE", help=reference)
    parser.add("--method", METHOD, "modified k-means, or hierarchical clustering by AAHC", "kmeans")
    parser.add("--restarts", RESTART_COUNT, "the number of random starts of the k-means", RESTARTS)
    add_seed(parser, "the random seed of the restarts")
    live = "fit to this many seconds of a live stream instead of files"
    parser.add("--duration", Number(10, 86_400, "S"), live)
    parser.add_shared("--markers", "--local")
    add_settings(parser, only=SIGNAL_SETTINGS)


def _run_fit(options: Namespace) -> None:
    settings, counts = settings_from(options), read_counts(options.k)
    _check_sources(options)

    from rtms.maps.outputs import check_outputs, tables_of
    from rtms.offline.fit import fit

    picture = options.picture or options.out.with_suffix(".png")
    check_outputs(options.out, picture, options.individual, options.overwrite)  # before listening
    passed_on = ("reference", "restarts", "seed", "method", "out", "individual", "overwrite")
    fitted = fit(
        expand(options.files) or _listen(options, settings),
        k=counts,
        only=options.only,
        settings=settings,
        picture=picture,
        **{name: getattr(options, name) for name in passed_on},
    )
    print_table(*tables_of(fitted))
    say(f'Wrote {len(fitted.classes)} maps to "{options.out}" and a picture to "{picture}".')
    if options.individual:
        say(f'The maps of each recording are in "{options.individual}".')


def _check_sources(options: Namespace) -> None:
    if bool(options.files) == (options.duration is not None):
        raise RtmsError(
            "Give either recordings, or --duration SECONDS to fit from a live stream. "
            "See rtms fit --help."
        )
    if options.only and not options.files:
        raise RtmsError(
            "--only needs recordings or runs. Store the stream with rtms monitor first."
        )
    if options.files and options.markers:
        raise RtmsError("--markers names live streams, and a file has its own. Leave it out.")


def _listen(options: Namespace, settings: Settings) -> "Peaks":
    from rtms.live.monitor import Monitor
    from rtms.live.network import configure
    from rtms.offline.fit import peaks_of_updates, signal_settings

    configure(options.local)
    monitor = Monitor(signal_settings(settings), duration=options.duration, markers=options.markers)
    engine, updates = monitor.capture()
    say(f'Listening to "{engine.info.source["name"]}" for {options.duration:g} s.')
    return peaks_of_updates(engine, updates)


def _add_templates_arguments(parser: Parser) -> None:
    sets = "one set to describe, or two to compare"
    parser.add_argument("sets", nargs="*", metavar="NAME|FILE", help=sets)
    formats = "draw to .png, .svg or .pdf, or export to .json, pycrostates .fif or .csv"
    parser.add("--out", File(), formats)
    parser.add("--overwrite", Flag(), "replace a file that exists")
    parser.add("--like", File(), "put the maps on this recording's channels")
    add_settings(parser, only=("stream", "channels", "exclude", "montage", "rate"))


def _run_templates(options: Namespace) -> None:
    from rtms.maps.formats import MAP_SUFFIXES, PICTURE_SUFFIXES, check_output
    from rtms.maps.templates import BUILT_IN_NAMES, Templates

    if len(options.sets) > 2:
        raise RtmsError("Give one set of maps to describe, or two to compare, not more.")
    settings = settings_from(options)
    names = options.sets or BUILT_IN_NAMES
    sets = [Templates.load(name, montage=settings.montage) for name in names]
    if options.like:
        sets = _put_on_recording(sets, options.like, settings)
    if options.out:
        suffixes = PICTURE_SUFFIXES + MAP_SUFFIXES if len(sets) == 1 else PICTURE_SUFFIXES
        check_output(options.out, suffixes, options.overwrite)
    if len(sets) == 2:
        print_table(_descriptions(sets), _comparison(*sets))
    else:
        print_table(_descriptions(sets))
    if options.out:
        _write(sets, options.out)
        say(f'Wrote "{options.out}".')


def _put_on_recording(sets: "list[Templates]", path: Path, settings: Settings) -> "list[Templates]":
    from rtms.io.formats import open_recording
    from rtms.montage.layout import choose_channels

    layout = choose_channels(open_recording(path, settings).channels, settings)
    return [each.moved_to(layout) for each in sets]


def _descriptions(sets: "list[Templates]") -> list[list[str]]:
    rows = [["name", "classes", "channels", "origin"]]
    for each in sets:
        channels = str(len(each.channels)) if each.dipoles is None else "any"
        method = str(each.origin.get("method", "not stated"))
        rows.append([each.name, " ".join(each.classes), channels, method])
    return rows


def _comparison(one: "Templates", other: "Templates") -> list[list[str]]:
    from rtms.maps.correlation import correlations
    from rtms.maps.matching import WEAK_MATCH, on_same_channels, pair_up

    maps, others = (each.maps for each in on_same_channels(one, other))
    verdicts = {
        pair.own: other.classes[pair.other] + (" (weak)" if abs(pair.r) < WEAK_MATCH else "")
        for pair in pair_up(maps, others)
    }
    rows = [["|r|", *other.classes, "pairs with"]]
    for index, line in enumerate(abs(correlations(maps, others))):
        rows.append([one.classes[index], *(f"{r:.3f}" for r in line), verdicts.get(index, "none")])
    return rows


def _write(sets: "list[Templates]", path: Path) -> None:
    from rtms.maps.formats import MAP_SUFFIXES

    if path.suffix.lower() in MAP_SUFFIXES:
        sets[0].save(path)
    else:
        from rtms.maps.plots import MapRow, draw_rows

        rows = [MapRow(each.name, each.maps, each.positions, each.classes) for each in sets]
        with drafted_together(path.parent) as drafts:
            draw_rows(rows).savefig(drafts / path.name, dpi=120)


COMMANDS = {
    "fit": Command(_add_fit_arguments, _run_fit, _FIT_EXAMPLE),
    "templates": Command(_add_templates_arguments, _run_templates, _TEMPLATES_EXAMPLE),
}
