"""Fitting maps to recordings, runs and streams, with the monitor's own view of the signal."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from rtms.core import limits
from rtms.core.arrays import Bools, Records
from rtms.core.errors import RtmsError
from rtms.core.files import to_json
from rtms.core.info import RunInfo
from rtms.core.progress import progress
from rtms.core.settings import OPTIONS, Settings, as_settings, flag_of
from rtms.core.source import Marker
from rtms.core.update import Update
from rtms.engine import Engine
from rtms.io.bids import recordings_in
from rtms.io.formats import open_recording
from rtms.io.run import Run
from rtms.io.run_folder import renewing
from rtms.io.run_source import find_source, is_run, settings_again
from rtms.io.scoring.stages import is_worded, stage_of
from rtms.maps.options import METHOD, RESTART_COUNT, RESTARTS, SEED, SIGNAL_SETTINGS, read_counts
from rtms.maps.outputs import check_outputs, criteria_of, draw_solutions, save_fit, warnings_about
from rtms.maps.solutions import PeakCollector, Peaks, TooFewPeaks, choose, solve
from rtms.maps.templates import Templates
from rtms.montage.layout import Layout
from rtms.offline.analysis import analyze, engine_for, run_engine, summarise
from rtms.offline.spans import AnnotatedRun, Spans, no_such_event, rows_of, spans_of
from rtms.offline.stored_runs import open_run
from rtms.pipeline.label.bandpass import zero_phase

if TYPE_CHECKING:
    import mne

    Source: TypeAlias = str | Path | mne.io.BaseRaw | mne.BaseEpochs | Run | Templates | Peaks

_SAVED_MAPS = (".json", ".ep")
_BLOCK, _MARGIN = int(300 * limits.RATE), int(30 * limits.RATE)
"""A stored run is filtered in blocks, each with a margin on either side."""

_log = logging.getLogger(__name__)


@progress("Fitting maps")
def fit(
    *sources: "Source | Iterable[Source]",
    k: int | str | range = 4,
    settings: Settings | str | None = None,
    only: str | None = None,
    reference: str | Path | Templates | None = None,
    restarts: int = RESTARTS,
    seed: int = 0,
    method: str = "kmeans",
    out: str | Path | None = None,
    picture: str | Path | None = None,
    individual: str | Path | None = None,
    overwrite: bool = False,
) -> Templates:
    """Fit individual maps to one source, or group maps to several.

    Parameters
    ----------
    *sources : path, mne.io.Raw, mne.Epochs, Run or Templates, or a list of them
        Recordings, a BIDS data set, runs that were stored with their EEG, or individual maps
        that were fitted earlier.
    k : int, range or str
        The number of classes, or numbers to choose from, as in ``"3-8"``.
    settings : Settings or str, optional
        The band, the channels and the rejection; by default the ``rest`` preset.
    only : str, optional
        Fit to one sleep stage, such as ``"N2"``, or to the events of this name, as `Run.measure`
        finds them. Sources that lack it are left out.
    reference : str, Path or Templates, optional
        The set that names, orders and signs the classes; by default the MetaMaps.
    restarts, seed : int
        Of the modified k-means. One seed gives one result.
    method : "kmeans" or "aahc"
        Modified k-means (Pascual-Marqui et al., 1995), or atomize and agglomerate hierarchical
        clustering (Murray et al., 2008). Group maps follow Koenig et al. (1999) with both.
    out, picture : path, optional
        Write the maps as `Templates.save` does, and draw every solution as PNG, SVG or PDF.
    individual : path, optional
        A folder that gets each recording's own maps as a JSON file.
    overwrite : bool
        Whether files that exist may be replaced.

    Returns
    -------
    Templates
        Its ``origin`` has the GEV, the matches with the reference, and each source's figures.
        Group maps have each recording's own maps in ``individual``.

    Examples
    --------
    >>> from rtms.io.simulation.sleeper import simulate_raw
    >>> raws = [simulate_raw(20, channels=19, seed=seed)[0] for seed in range(2)]
    >>> group = fit(raws, k=4)
    >>> group.classes, list(group.individual)
    (('A', 'B', 'C', 'D'), ['Raw (1)', 'Raw (2)'])
    """
    listed, counts, settings = _listed(sources), read_counts(k), as_settings(settings)
    restarts, seed = RESTART_COUNT.read(restarts, "restarts"), SEED.read(seed, "seed")
    method = METHOD.read(method, "method")
    out, picture, individual = (
        None if it is None else Path(it) for it in (out, picture, individual)
    )
    if out and any(isinstance(each, Path) and each.resolve() == out.resolve() for each in listed):
        raise RtmsError(f'--out would replace "{out}", which is to be fitted. Choose another name.')
    check_outputs(out, picture, individual, overwrite)
    model = None if reference is None else Templates.load(reference, montage=settings.montage)
    if only is not None:
        listed = _peaks_within(listed, settings, only)
    recordings = peaks_of_each(listed, settings)
    _check_saved_maps(recordings, counts)
    solutions = solve(recordings, counts, model, restarts, seed, method)
    chosen = choose(solutions)
    fitted = chosen.documented()
    if only is not None:
        fitted.origin["only"] = only
    if len(solutions) > 1:
        fitted.origin["criteria"] = criteria_of(solutions)
    for warning in warnings_about(chosen):
        _log.warning("%s", warning)
    save_fit(fitted, out, individual, picture, lambda: draw_solutions(solutions, chosen))
    return fitted


def _listed(sources: Iterable[Any]) -> list[Any]:
    """Open up lists and BIDS data sets, and refuse a file that is missing or given twice."""
    listed: list[Any] = []
    for source in sources:
        if isinstance(source, str | os.PathLike):
            path = Path(source).expanduser()
            if not path.exists():
                raise RtmsError(f'There is no file "{path}". Check the path.')
            listed += recordings_in(path) or [path]
        elif isinstance(source, Iterable) and not hasattr(source, "info"):  # Epochs are iterable
            listed += _listed(source)
        else:
            listed.append(source)
    if not listed:
        raise RtmsError("There is nothing to fit. Give at least one recording.")
    paths = Counter(each.resolve() for each in listed if isinstance(each, Path))
    if twice := [path for path, count in paths.items() if count > 1]:
        raise RtmsError(f'"{twice[0]}" is given twice, and would count twice. Give it once.')
    return listed


def _check_saved_maps(recordings: Sequence[Peaks], counts: Sequence[int]) -> None:
    for each in recordings:
        if each.maps is not None and list(counts) != [len(each.maps)]:
            raise RtmsError(
                f'"{each.name}" was fitted with {len(each.maps)} classes. '
                f"Give -k {len(each.maps)}, or fit to the recordings."
            )


def signal_settings(settings: Settings, staging: bool = False) -> Settings:
    """Keep what shapes the signal. Maps, labelling rules and feedback play no part in a fit."""
    kept = {name: getattr(settings, name) for name in SIGNAL_SETTINGS}
    return Settings(settings.preset_name, labelling="sample", staging=staging, **kept)


def peaks_of_each(sources: Sequence[Any], settings: Settings) -> list[Peaks]:
    """Return each source's peaks. Those that share a name are numbered in the order given."""
    recordings = [peaks_of(source, settings) for source in sources]
    names = [peaks.name for peaks in recordings]
    return [
        replace(peaks, name=f"{peaks.name} ({number})") if names.count(peaks.name) > 1 else peaks
        for number, peaks in enumerate(recordings, 1)
    ]


def peaks_of(source: "Source", settings: Settings) -> Peaks:
    """Return the clean GFP peaks of a recording, a run or a run folder, or else saved maps."""
    if isinstance(source, Peaks):
        return source
    if isinstance(source, str | Path) and Path(source).suffix.lower() in _SAVED_MAPS:
        source = Templates.load(source, montage=settings.montage)
    if isinstance(source, Templates):
        return _saved_maps(source)
    if isinstance(source, Run) or is_run(source):
        with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            return peaks_of_run(_run_with(source, settings, Path(scratch)))
    recording = open_recording(source, settings)
    engine = engine_for(recording, signal_settings(settings))
    return peaks_of_updates(engine, run_engine(recording, engine))


def _peaks_within(sources: Sequence[Any], settings: Settings, name: str) -> list[Peaks]:
    """Return each source's peaks in the stage, or else the events, of this name."""
    found, markers, stage = [], list[Marker](), stage_of(name)
    for source in sources:
        with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            annotated = AnnotatedRun.of(run := _as_run(source, settings, Path(scratch), stage))
            spans, markers = spans_of(annotated.events_named(name)), markers + annotated.markers
            if stage in annotated.stages and (is_worded(name) or not len(spans)):
                spans = annotated.stages[stage]
                if not annotated.scored:
                    _log.warning('"%s" has no scored stages, so they are estimated.', run.name)
            try:
                found.append(peaks_of_run(run, spans))
            except TooFewPeaks:
                _log.warning(
                    '"%s" has too little clean EEG in "%s", and is left out.', run.name, name
                )
            del run, annotated  # Windows cannot delete a file that is mapped
    if found:
        return found
    if stage or any(marker.name == name for marker in markers):
        raise RtmsError(f'No source has enough clean EEG in "{name}". Choose another --only.')
    raise no_such_event(name, markers)


def _as_run(source: Any, settings: Settings, scratch: Path, stage: str | None) -> Run:
    """A recording is analysed first, because its stages and triggers are only known after that."""
    is_path = isinstance(source, Path)
    if isinstance(source, Peaks | Templates) or (is_path and source.suffix.lower() in _SAVED_MAPS):
        raise RtmsError("--only needs recordings or runs. Leave out the saved maps.")
    if isinstance(source, Run) or is_run(source):
        return _run_with(source, settings, scratch)
    is_scored = any(is_worded(each.name) for each in open_recording(source, settings).markers)
    chosen = signal_settings(settings, staging=stage is not None and not is_scored)
    return replace(analyze(source, chosen, out=scratch), folder=None)


def peaks_of_updates(engine: Engine, updates: Iterable[Update]) -> Peaks:
    """Return the clean GFP peaks in what an engine puts out."""
    collector = PeakCollector(engine.info.source["name"], engine.layout, _signal_part(engine.info))
    for update in updates:
        collector.add(update.filtered[_clean_peaks(update.samples)])
    return collector.finish()


def peaks_of_run(run: Run, spans: Spans | None = None) -> Peaks:
    """Filter the stored EEG afresh, and take it where the run found its peaks in these spans."""
    if run.eeg is None:
        raise RtmsError(f'The run "{run.name}" was stored without its EEG. Fit to the recording.')
    collector = PeakCollector(run.name, layout_of(run.info), _signal_part(run.info))
    eeg, length = renewing(run.eeg), min(len(run.eeg), len(run.samples))
    is_taken = np.full(length, spans is None)
    for rows in [] if spans is None else rows_of(spans):
        is_taken[rows] = True
    for start in range(0, length, _BLOCK):
        block = slice(start, min(start + _BLOCK, length))
        if len(peaks := start + np.flatnonzero(is_taken[block] & _clean_peaks(run.samples[block]))):
            first = max(peaks[0] - _MARGIN, 0)
            rows = slice(first, peaks[-1] + _MARGIN)
            collector.add(zero_phase(eeg[rows], run.info.band)[peaks - first])
    return collector.finish()


def _saved_maps(saved: Templates) -> Peaks:
    """Call them after the recording that they were fitted to, if they tell it."""
    match saved.origin.get("recordings"):
        case [{"name": str(name)}]:
            pass
        case _:
            name = saved.name
    return Peaks(name, saved.layout, np.empty((0, len(saved.channels))), maps=saved.maps)


def _run_with(source: Any, settings: Settings, scratch: Path) -> Run:
    """Return the run as it is or, if the settings change its signal, analysed again."""
    run = open_run(source)
    changes = {
        key: getattr(settings, key)
        for key, used in _signal_part(run.info).items()
        if (key in settings.named or getattr(settings, key) != OPTIONS[key].default)
        and to_json(getattr(settings, key)) != to_json(used)
    }
    if run.folder and find_source(run.info, run.folder) and (changes or run.eeg is None):
        summarise(run.folder, settings_again(run.folder, changes), scratch / run.name, eeg=True)
        return open_run(scratch / run.name)
    if changes:
        raise RtmsError(
            f'The run "{run.name}" does not hold its source, so {", ".join(map(flag_of, changes))} '
            "cannot change it. Leave that out, or fit to the recording."
        )
    _log.info('Taking the run "%s" as it was analysed, with its own band and channels.', run.name)
    return run


def layout_of(info: RunInfo) -> Layout:
    """Return the channels that a run used."""
    picks = tuple(range(len(info.channels)))
    return Layout(
        tuple(info.channels), tuple(info.source_channels), picks, info.positions, info.references
    )


def _signal_part(info: RunInfo) -> dict[str, Any]:
    return {name: info.setting(name) for name in SIGNAL_SETTINGS}


def _clean_peaks(samples: Records) -> Bools:
    return samples["peak"] & (samples["label"] >= 0)
