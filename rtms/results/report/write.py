"""Puts the report's sections together, and writes it."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from rtms.core.errors import RtmsError
from rtms.core.progress import progress
from rtms.io.run import Run
from rtms.io.scoring import read_scoring, remember_scoring, remembered_scoring
from rtms.offline.sleep_eeg import SLEEP_WAVES
from rtms.offline.stored_runs import open_run
from rtms.results.page import Page, Section, check_replaceable, page_style, write_page
from rtms.results.report import (
    breakdown,
    closed_loop,
    methods,
    night,
    overview,
    quality,
    rhythm,
    sequences,
    trajectory,
    trends,
)
from rtms.results.report.context import REST, ReportContext
from rtms.results.report.trajectory import CORRELATIONS, write_correlations

logger = logging.getLogger(__name__)


@progress("Writing the report")
def report(
    run: Run | str | Path,
    out: str | Path | None = None,
    *,
    events: str | Path | None = None,
    stage_codes: str | Mapping[int, str] | Mapping[str, str] | None = None,
    epoch_length: float | None = None,
    scoring_start: float | str | None = None,
    trajectory: bool = False,
    unblind: bool = False,
    sleep_waves: bool = False,
) -> Path:
    """Write a run's report as one HTML page, with its tables and hypnograms in a folder beside it.

    Parameters
    ----------
    run : Run or path
        A run, or its folder.
    out : path, optional
        The page. By default it is ``report.html`` in the run folder.
    events : path, optional
        A sleep scoring or a table of events. The run remembers it for later reports and studies.
    stage_codes : str or dict, optional
        What the scoring's codes mean, as in ``"5=W,4=REM,3=N1,2=N2,1=N3"``, or a scheme's name.
    epoch_length : float, optional
        The scoring's epoch length in seconds, if it is not 30.
    scoring_start : float or str, optional
        When the scoring starts: seconds from the first sample, or a time such as ``"22:30:00"``.
    trajectory : bool
        Whether to store each sample's correlation with each map, as ``correlations.npy``.
    unblind : bool
        Whether the page may tell that neurofeedback was sham.
    sleep_waves : bool
        Whether to add the spindles and slow waves that YASA finds to the events.

    Returns
    -------
    pathlib.Path
        The page. For ``night.html``, the tables are in ``night-tables``.

    Examples
    --------
    >>> import rtms
    >>> from rtms.io.simulation.sleeper import simulate_raw
    >>> run = rtms.analyze(simulate_raw(3, channels=8)[0], out="run")
    >>> report(run).name
    'report.html'
    """
    run = open_run(run)
    page = (
        Path(out) if out else _folder_of(run, "Give the path of the page as out.") / "report.html"
    )
    check_replaceable(page)
    if not events and (stage_codes, epoch_length, scoring_start) != (None, None, None):
        raise RtmsError("These options describe a scoring. Give its file with --events.")
    if events:
        given = read_scoring(
            events, run, codes=stage_codes, epoch_s=epoch_length, start=scoring_start
        )
    scoring = remember_scoring(run, given) if events else remembered_scoring(run)
    if trajectory:
        path = _folder_of(run, "Analyse it with out to store a trajectory.") / CORRELATIONS
        write_correlations(run, path)
        logger.info('The correlations are stored in "%s".', path)
    context, tables = ReportContext.of(run, scoring), page.with_name(f"{page.stem}-tables")
    if sleep_waves:
        found = [marker for name in SLEEP_WAVES for marker in context.events_named(name)]
        context = replace(context, markers=sorted({*context.markers, *found}))
    write_page(_page(context, unblind), page, tables, night.hypnogram_files(context))
    logger.info('The report is "%s", and its tables are in "%s".', page, tables)
    return page


def _folder_of(run: Run, remedy: str) -> Path:
    if not run.folder:
        raise RtmsError(f"This run is not stored in a folder. {remedy}")
    return run.folder


@page_style()
def _page(context: ReportContext, unblind: bool) -> Page:
    sections = [
        overview.section(context, unblind),
        closed_loop.blocks_section(context),
        closed_loop.triggers_section(context),
        night.section(context),
        trends.section(context),
        _classes_section(context),
        breakdown.stages_section(context),
        breakdown.events_section(context),
        rhythm.section(context),
        sequences.sequence_section(context),
        trajectory.section(context),
        quality.section(context),
        methods.section(context, unblind),
    ]
    sections.sort(key=lambda section: section.is_folded)
    title = context.run.info.source["name"] or "Unnamed run"
    return Page("Microstate report", title, overview.facts(context), sections)


def _classes_section(context: ReportContext) -> Section:
    classes = sequences.classes_section(context)
    if context.purpose == REST:
        return classes
    return Section("The whole run", [*overview.microstate_parts(context), *classes.parts], True)
