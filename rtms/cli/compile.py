"""``rtms compile`` fills numba's cache, by using rtms on a little simulated EEG.

numba compiles a kernel when it is first called. Each job below calls another group of kernels, so
the jobs can run in separate processes. An option with a kernel of its own needs a line in one.
"""

import gc
import logging
import signal
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from itertools import chain, dropwhile
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import rtms
from rtms.cli.console import say
from rtms.cli.options import Command
from rtms.core.errors import RtmsError
from rtms.core.progress import progress

_CHANNELS, _RATE = 19, 250.0


def _run_compile(options: Namespace) -> None:
    from rtms.core.jit import NO_CACHE, can_cache

    if not can_cache():
        raise RtmsError(NO_CACHE)
    say("Compiling for this computer. This can take a minute.")
    # Every engine needs the default kernels. The second round waits for them, or else each of its
    # processes would compile them again.
    rounds = (_default_run, _later_steps, _files_and_sequences), (_other_options, _scanner)
    with (
        progress("Compiling"),
        TemporaryDirectory() as folder,
        ProcessPoolExecutor(2, get_context("spawn"), _prepare_worker) as pool,
    ):
        for jobs in rounds:
            for future in [pool.submit(job, Path(folder)) for job in jobs]:
                future.result()
    say("rtms is compiled for every option. Run rtms compile again after an upgrade.")


def _default_run(folder: Path) -> None:
    """Also store the run that later jobs use as a baseline."""
    from rtms.core.update import Update

    rtms.analyze(_simulated_raw(), "feedback", out=folder / "run")
    with suppress(RtmsError):  # without liblsl, there are no outlets
        from rtms.live.outlets import state_rows

        nothing = Update.empty((), 4, _CHANNELS)
        state_rows(nothing.samples, nothing.correlations)
    rtms.read_run(folder / "run").measure()
    _warm_up()


def _later_steps(folder: Path) -> None:
    """Compile an engine from its labeller on, while `_default_run` is still at the first steps."""
    import numpy as np

    from rtms.io.inputs import load_inputs
    from rtms.pipeline.assembly import make_plan, metric_steps, sample_steps
    from rtms.pipeline.label.labeller import Labeller
    from rtms.pipeline.step import CleanRows, EventQueue

    settings, eeg = rtms.Settings(preset="sleep"), np.zeros((1000, 4), np.float32)
    plan = make_plan(["F3", "F4", "C3", "C4"], _RATE, settings, load_inputs(settings))
    steps = chain(sample_steps(plan, EventQueue()), metric_steps(plan, EventQueue()))
    rows = CleanRows(0, eeg, eeg, eeg[:, :0], np.zeros(len(eeg), np.uint16))
    for step in dropwhile(lambda step: not isinstance(step, Labeller), steps):
        rows = step.process(rows)


def _files_and_sequences(folder: Path) -> None:
    """Also store the ICA that a later job applies."""
    import mne
    import numpy as np

    from rtms import sequence
    from rtms.io.formats import open_recording
    from rtms.maps.clustering import cluster

    raw = _simulated_raw().crop(0, 4, include_tmax=False)
    for path in (folder / "short.edf", folder / "short.bdf"):
        raw.export(path)
        list(open_recording(path, rtms.Settings()).pieces())
    ica = mne.preprocessing.ICA(4, method="infomax", random_state=0, max_iter=5).fit(raw, decim=9)
    ica.exclude = [0]
    ica.save(folder / "ica.fif")

    random = np.random.default_rng(0)
    cluster(random.standard_normal((200, _CHANNELS), np.float32), 4, restarts=1)
    labels = random.integers(4, size=2000, dtype=np.int16).repeat(8)
    for function in (sequence.lempel_ziv, sequence.dfa, sequence.entropy_rates):
        function(labels)
    sequence.signal_dfa(signal := random.standard_normal(4000))
    sequence.signal_sample_entropy(signal)
    sequence.autoinformation(labels, surrogates=2)
    sequence.microsynt(sequence.in_mode(labels, sequence.MODES[1]), surrogates=2)


def _scanner(folder: Path) -> None:
    from rtms.io.simulation.in_scanner import ScannedSleeper

    loops = ScannedSleeper().settings["loops"]
    channels = ScannedSleeper(_CHANNELS, 1000.0).channels
    _warm_up(channels, 1000.0, preset="fmri", scanner=True, tr=1.0, loops=loops)
    _warm_up(channels, 1000.0, preset="fmri", scanner=True, ecg="ECG")
    _warm_up(channels, 1000.0, preset="fmri", tr=1.0)


def _other_options(folder: Path) -> None:
    baseline = str(folder / "run")
    _warm_up(preset="classic")
    _warm_up(["C4-M1"], preset="sleep")
    _warm_up(min_corr=0.5, smooth=12, min_segment=20, trigger="C", ica=str(folder / "ica.fif"))
    _warm_up(preset="feedback", feedback="coverage_D", baseline=baseline)
    _warm_up(preset="feedback", trigger="C", trigger_lead=12)


def _warm_up(channels: Any = None, rate: float = 2 * _RATE, **settings: Any) -> None:
    from rtms.engine import warm_up
    from rtms.io.simulation.sleeper import Sleeper

    warm_up(channels or Sleeper(_CHANNELS).channels, rate, rtms.Settings(**settings))


def _simulated_raw() -> Any:
    from rtms.io.simulation.sleeper import simulate_raw

    return simulate_raw(60, channels=_CHANNELS, rate=_RATE)[0]


def _prepare_worker() -> None:
    gc.disable()  # a worker lives for seconds, and collecting would add a tenth to them
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it without a traceback
    import mne

    # Their remarks about simulated EEG would only confuse.
    mne.set_log_level("error")
    logging.getLogger("rtms").setLevel(logging.ERROR)


COMMANDS = {
    "compile": Command(
        lambda parser: None,
        _run_compile,
        "rtms compile  # once after installing, and after each upgrade",
    )
}
