"""Every command and public function that works on files, on a usual input and on ten times that.

Each size has a process of its own, in which the job first runs once on the usual input. The times
therefore leave out imports, which would hide how a job grows. Both sizes are repeated equally
often, and the shortest time counts. The memory is the peak of the whole process, beside the size of
the arrays and tables that the job is given and that it returns. Files count as nothing.
"""

import inspect
import logging
import os
import sys
import tempfile
import time
from collections import UserDict, UserList, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import fields
from functools import partial
from io import StringIO
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import mne
import numpy as np
import psutil

import rtms
from rtms import sequence
from rtms.cli.main import main
from rtms.core.update import Update
from tools.benchmark import inputs

_REPEATS, _LONG_S = 5, 1.0  # a job whose first run is long is not repeated


class Job(NamedTuple):
    input: inputs.Input
    work: Callable[[Any], object]
    load: Callable[[Path], Any] = Path
    """Turns the input's path into the argument of ``work``, and is not timed."""


class Cost(NamedTuple):
    cpu_s: float
    most_mb: float
    input_mb: float
    result_mb: float


def command(source: inputs.Input, line: str) -> Job:
    """Run a command line, in which IN stands for the input and MAPS for twelve maps."""

    def load(path: Path) -> list[str]:
        paths = {"IN": path, "MAPS": inputs.twelve_maps(path.parent, 1)}
        if "RECORDING" in line:
            paths["RECORDING"] = Path(rtms.read_run(path).info.paths["recording"])
        return [str(paths.get(word, word)) for word in line.split()]

    def work(arguments: list[str]) -> None:
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()) as said:
            if main(arguments):
                raise RuntimeError(said.getvalue())

    return Job(source, work, load)


def of_run(work: Callable[[rtms.Run], object], source: inputs.Input = inputs.night_run) -> Job:
    return Job(source, work, rtms.read_run)


def of_samples(work: Callable[[Any], object], field: str) -> Job:
    return Job(inputs.samples, work, lambda path: np.load(path)[field])


def _place_markers(times: Any) -> object:
    engine = rtms.Engine(["F3", "F4", "C3", "C4", "O1", "O2"], 250.0)
    eeg = 10 * np.random.default_rng(0).standard_normal((round(250 * times.max()), 6))
    return engine.process(eeg, markers=[(time, "stimulus") for time in times.tolist()])


def _run_and_times(path: Path) -> tuple[rtms.Run, Any]:
    return (run := rtms.read_run(path)), np.arange(0, len(run.samples) / 250, 0.01)


def _test_peak(labels: Any) -> None:
    sequence.peak_test(sequence.autoinformation(labels, surrogates=50), [12, 25])


_CALLS: dict[str, Callable[[Any], object]] = {
    "autoinformation": partial(sequence.autoinformation, surrogates=50),
    "in_mode": partial(sequence.in_mode, mode="event"),
    "markov_surrogates": lambda labels: deque(sequence.markov_surrogates(labels, 50), maxlen=0),
    "markov_test": partial(sequence.markov_test, order=2),
    "microsynt": lambda labels: sequence.microsynt(
        sequence.in_mode(labels, "event"), surrogates=50
    ),
    "ngrams": partial(sequence.ngrams, length=4),
    "peak_test": _test_peak,
}
JOBS = {
    "analyze": command(inputs.rest, "analyze IN --out run"),
    "analyze, 12 classes": command(inputs.rest, "analyze IN --templates MAPS --out run"),
    "analyze, sleep": command(inputs.night, "analyze IN --preset sleep --out run"),
    "analyze, again": command(inputs.live_run, "analyze IN --out run"),
    "fit": command(inputs.rest, "fit IN --out maps.json"),
    "fit, dense": command(inputs.dense, "fit IN --out maps.json"),
    "fit, stored": command(inputs.rest_run, "fit IN --out maps.json"),
    "fit-staging": command(inputs.night, "fit-staging IN --out model.json"),
    "report, minute": command(inputs.minute_run, "report IN --out report.html"),
    "report, night": command(inputs.night_run, "report IN --out report.html"),
    "report, dense": command(inputs.dense_run, "report IN --out report.html"),
    "export": command(inputs.live_run, "export IN --out run.edf"),
    "export, cleaned": command(inputs.rest_run, "export IN --cleaned --out run.fif"),
    "regressors": command(inputs.rest_run, "regressors IN --tr 2 --start 0 --out x.tsv"),
    "regressors, 12 classes": command(
        inputs.twelve_run, "regressors IN --tr 2 --start 0 --out x.tsv"
    ),
    "study": command(inputs.study_runs, "study IN --out study"),
    "covmap, 6 channels": command(
        inputs.rest_run, "covmap IN RECORDING --offset 0 --channels F3,F4,C3,C4,O1,O2 --out covmap"
    ),
    "templates": command(inputs.nothing, "templates meta4 --out maps.png"),
    "examples": command(inputs.nothing, "examples data"),
    "rtms.analyze": Job(inputs.night, lambda path: rtms.analyze(path, "sleep")),
    "rtms.read_run": Job(inputs.night_run, rtms.read_run),
    "Engine.process": Job(inputs.marker_times, _place_markers, np.load),
    "Run.measure": of_run(lambda run: run.measure("stage")),
    "Run.plot": of_run(lambda run: run.plot().savefig("run.png")),
    "Run.labels_at": Job(inputs.night_run, lambda both: rtms.Run.labels_at(*both), _run_and_times),
    "Run.to_annotations": of_run(lambda run: run.to_annotations(), inputs.rest_run),
    "Run.to_raw": of_run(lambda run: run.to_raw(), inputs.live_run),
    "Run.to_raw, cleaned": of_run(lambda run: run.to_raw(cleaned=True), inputs.live_run),
    **{
        f"sequence.{name}": of_samples(
            _CALLS.get(name, function), "gfp" if name.startswith("signal") else "label"
        )
        for name, function in inspect.getmembers(sequence, inspect.isfunction)
    },
}
"""``rtms.fit``, ``report``, ``regressors`` and ``study`` are timed through their commands."""


def table(rounds: int, only: Sequence[str] = (), folder: Path | None = None) -> Iterator[str]:
    """each job on a usual input and on ten times that; CPU time and most resident memory"""
    yield (
        "| job | usual input | CPU, s | tenfold | growth | MB | tenfold "
        "| input, MB | tenfold | result, MB | tenfold |"
    )
    yield "|---" * 11 + "|"
    with inputs.folder_of_inputs(folder) as folder:
        for name, job in JOBS.items():
            if not only or any(map(name.startswith, only)):
                usual, large = _costs(name, [job.input(folder, factor) for factor in (1, 10)])
                sizes = (mb for pair in zip(usual[1:], large[1:], strict=True) for mb in pair)
                yield (
                    f"| `{name}` | {job.input.__doc__} | {usual.cpu_s:.2g} | {large.cpu_s:.3g} | "
                    f"{large.cpu_s / usual.cpu_s:.1f} | {' | '.join(f'{mb:.0f}' for mb in sizes)} |"
                )


def _costs(name: str, paths: Sequence[Path]) -> Iterator[Cost]:
    repeats = 0
    for path in paths:
        with (
            patch.dict(os.environ, OPENBLAS_THREAD_TIMEOUT="4"),
            ProcessPoolExecutor(1, get_context("spawn")) as pool,
        ):
            process = psutil.Process(pool.submit(os.getpid).result())
            first_s = pool.submit(_measure, name, paths[0], 1).result()[0]
            repeats = repeats or (_REPEATS if first_s < _LONG_S else 1)
            running, most = pool.submit(_measure, name, path, repeats), 0
            while wait([running], timeout=0.005).not_done:
                most = max(most, process.memory_info().rss)
            cpu_s, *sizes = running.result()
            most = max(most, process.memory_info().rss)
            yield Cost(cpu_s, *(size / 1e6 for size in (most, *sizes)))


def _measure(name: str, path: Path, repeats: int) -> tuple[float, int, int]:
    """Return the shortest CPU time, and the bytes of the input and of the result."""
    logging.getLogger("rtms").setLevel(logging.ERROR)
    job, seconds = JOBS[name], list[float]()
    argument = job.load(path)
    for _ in range(repeats):
        result = None  # or else two results would be in memory
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            began = time.process_time()
            result = job.work(argument)
            seconds.append(time.process_time() - began)
    return min(seconds), _bytes_in(argument), _bytes_in(result)


def _bytes_in(value: object) -> int:
    match value:
        case np.memmap():
            return 0
        case np.ndarray():
            return value.size * abs(value.strides[0]) if value.ndim == 1 else value.nbytes
        case list() | tuple() | UserList():
            return sys.getsizeof(value) + sum(map(_bytes_in, value))
        case rtms.Run() | mne.Annotations() | UserDict():
            return sys.getsizeof(value) + sum(map(_bytes_in, vars(value).values()))
        case Update():
            return sum(_bytes_in(getattr(value, field.name)) for field in fields(value))
    return sys.getsizeof(value)  # a DataFrame counts its contents
