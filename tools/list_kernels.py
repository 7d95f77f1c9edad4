"""Write rtms/core/kernels.txt: each kernel that Python calls, with the types of its arguments.

    python -m tools.list_kernels

The types are found by using rtms: every preset, every option that changes what is computed, faults
in the EEG, and the commands that follow a recording. A new option belongs in `set_ups`.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import mne
import numpy as np
from numba import types
from numba.np.numpy_support import as_dtype

import rtms
from rtms import Engine, Settings, sequence
from rtms.core.compilation import LIST
from rtms.core.jit import Kernel
from rtms.core.settings import PRESETS
from rtms.core.source import Channel
from rtms.core.update import SAMPLE
from rtms.io import inputs
from rtms.io.simulation.in_scanner import ScannedSleeper
from rtms.io.simulation.sleeper import Sleeper, simulate_raw
from rtms.live.listening import examine
from rtms.live.outlets import _fill_states
from rtms.offline.stored_runs import measure
from rtms.ui.signal_view.preview import Preview

_SECONDS, _SCAN_SECONDS = 24, 40


class Usage(NamedTuple):
    usual: set[str]
    """The lines of the kernels that a run with the default settings calls."""
    everything: set[str]
    late: set[str]
    """Those that a run called although neither `Engine` nor `warm_up` had loaded them."""


def kernels() -> list[Kernel]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("rtms.")]
    return list({k for module in modules for k in vars(module).values() if isinstance(k, Kernel)})


def find_usage(folder: Path) -> Usage:
    """Use rtms in every way, and note which kernels it calls."""
    with patch.object(inputs, "load_usual_kernels"), mne.use_log_level("error"):
        _forget()
        _play(500.0, Settings(), np.float32)
        usual = _called()
        _before_a_recording()
        _after_a_recording(folder)
        everything, late = _called(), set()
        for rate, dtype, options in set_ups(folder):
            _forget()
            late |= _play(rate, Settings(**options), dtype)
            everything |= _called()
    return Usage(usual, everything, late - usual)


def set_ups(folder: Path) -> list[tuple[float, type, dict[str, Any]]]:
    """Return a rate, a type of samples and the settings of each run."""
    run, ica = str(folder / "run"), str(folder / "ica.fif")
    training = {"feedback": "coverage_D", "baseline": run, "blocks": [("rest", 6), ("train", 60)]}
    forecast = {"trigger": "C", "trigger_lead": 12, "trigger_control": True}
    scanner = {"preset": "fmri", "scanner": True, "tr": 1.0}
    return [
        *((250.0, np.float64, {"preset": name}) for name in PRESETS if name != "fmri"),
        (128.0, np.int16, {"no_filter": True, "min_corr": 0.5, "no_reject": True, "history": 2}),
        (512.0, np.int32, {"smooth": 12, "min_segment": 20, "templates": "meta7", "ica": ica}),
        (250.0, np.float32, {"lookahead": 0, "no_bridge": True, "trigger": "C", "ica": ica}),
        (500.0, np.float32, {"preset": "feedback", **training, "alert": ["gev < 0.7"]}),
        (500.0, np.float32, {"preset": "feedback", **forecast, "trigger_sensor": "O2"}),
        (250.0, np.float64, {"preset": "feedback", **forecast, "baseline": run}),
        (1000.0, np.float32, {"preset": "fmri", "tr": 1.0}),
        (1000.0, np.float32, {**scanner, "loops": ScannedSleeper().settings["loops"]}),
        (1000.0, np.int32, {**scanner, "tr": None, "ecg": "ECG"}),
        (1000.0, np.float64, {**scanner, "pulse": True, "outside": run}),
    ]


def _play(rate: float, settings: Settings, dtype: type) -> set[str]:
    """Run as a monitor does, and return what was first called after the warm-up."""
    scanned = settings.preset_name == "fmri"
    source = ScannedSleeper(19, rate, tr=1.0, scans=[(4, 30)]) if scanned else Sleeper(19, rate)
    eeg = source.read(round((_SCAN_SECONDS if scanned else _SECONDS) * rate))[0]
    markers = [*(source.take_markers() if scanned else ()), (3.0, "BAD_cough", 0.2)]
    engine = Engine(source.channels, rate, settings)
    inputs.warm_up(source.channels, rate, settings)
    ready = _called()
    for chunk, stamps in _with_faults(eeg.astype(dtype), source.channels, rate):
        engine.process(chunk, stamps, markers)
        engine.status()
        markers = []
    engine.finish()
    engine.summary()
    return _called() - ready


def _with_faults(eeg: Any, channels: Any, rate: float) -> Iterator[tuple[Any, Any]]:
    """Add a blink, a bad channel, a missing value and two gaps, and cut into uneven chunks."""

    def at(seconds: float) -> int:
        return round(seconds * rate)

    blink = 200 * np.hanning(at(0.3))[:, None] * [name.startswith("Fp") for name in channels]
    eeg[at(12) : at(12) + len(blink)] += blink.astype(eeg.dtype)
    eeg[at(14) : at(18), 5] = 0
    if eeg.dtype.kind == "f":
        eeg[at(15), 3] = np.nan
    kept = np.delete(np.arange(len(eeg)), [at(19), *range(at(20), at(21))])
    cuts = np.cumsum(np.resize([1, 0, 2, 10, at(0.1), at(1.3)], 200))
    for number, rows in enumerate(np.split(kept, cuts[cuts < len(kept)])):
        chunk, stamps = np.array(eeg[rows], order="CF"[number % 5 == 0]), rows / rate
        if number % 7 == 0:
            chunk = chunk.astype(float)
            chunk.flags.writeable = stamps.flags.writeable = False
        yield chunk, stamps


def _before_a_recording() -> None:
    """Do as ``rtms streams`` and ``rtms signal`` do."""
    for rate in (250.0, 500.0):
        source = Sleeper(19, rate)
        eeg = source.read(round(_SECONDS * rate))[0]
        channels = [Channel(name, unit="uV") for name in source.channels]
        examine(eeg, np.arange(len(eeg)) / rate, rate, channels, [], Settings())
        preview = Preview(channels, rate, Settings())
        for chunk, _ in _with_faults(eeg, source.channels, rate):
            preview.add(chunk)


def _after_a_recording(folder: Path) -> None:
    """Also leaves the run and the ICA that `set_ups` name."""
    raw = simulate_raw(60, channels=19, rate=250.0)[0]
    for name in ("short.edf", "short.bdf"):
        raw.copy().crop(0, 4, include_tmax=False).export(folder / name)
        rtms.analyze(folder / name)
    ica = mne.preprocessing.ICA(4, method="infomax", random_state=0, max_iter=5).fit(raw, decim=9)
    ica.exclude = [0]
    ica.save(folder / "ica.fif")
    fresh = rtms.analyze(raw, "feedback", out=folder / "run")
    fits, stamps = np.zeros((0, 4), np.float32), np.zeros(0)
    _fill_states(np.zeros(0, SAMPLE), fits, stamps, 0.0, np.zeros((0, 8)), stamps)
    rtms.analyze(mne.make_fixed_length_epochs(raw, 4, preload=True)[::4])
    rtms.fit(raw, k=4)
    for run in (fresh, rtms.read_run(folder / "run")):
        measure(run, [(0, 30)], 2.0)
        labels = run.samples["label"]
        for function in (sequence.lempel_ziv, sequence.dfa, sequence.entropy_rates):
            function(labels)
        sequence.signal_dfa(run.samples["gfp"])
        sequence.autoinformation(labels, surrogates=2)
        sequence.microsynt(sequence.in_mode(labels, sequence.MODES[1]), surrogates=2)
    rtms.fit(folder / "run", k=4)
    rtms.report(folder / "run")


def _forget() -> None:
    for kernel in kernels():
        kernel._reset_overloads()


def _called() -> set[str]:
    return {
        " ".join([k.py_func.__module__, k.py_func.__name__, *(_word(t, k) for t in signature)])
        for k in kernels()
        for signature in k.signatures
    }


def _word(kind: Any, kernel: Kernel) -> str:
    if isinstance(kind, types.NumPyRandomGeneratorType):
        return "Generator"
    if isinstance(kind, types.Array):
        return f"{_word(kind.dtype, kernel)}:{kind.ndim}{kind.layout}" + ":const" * (
            not kind.mutable
        )
    if isinstance(kind, types.Record):
        names = {"SAMPLE": SAMPLE} | kernel.py_func.__globals__
        dtypes = {name: value for name, value in names.items() if isinstance(value, np.dtype)}
        return next(name for name, dtype in dtypes.items() if dtype == as_dtype(kind))
    return as_dtype(kind).name


def as_text(usage: Usage) -> str:
    """Put the files with the longest kernels first, so that all cores finish together."""
    sizes: dict[str, int] = {}
    for function in (kernel.py_func for kernel in kernels()):
        size = len(function.__code__.co_code)
        sizes[function.__module__] = sizes.get(function.__module__, 0) + size
    lines = sorted(usage.everything, key=lambda line: (-sizes[line.split()[0]], line))
    rows = [f"{'usual' if line in usage.usual else 'other'} {line}\n" for line in lines]
    return "".join(["# Written by python -m tools.list_kernels\n", *rows])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        found = find_usage(Path(temporary))
    LIST.write_text(as_text(found), encoding="utf-8", newline="\n")
    for late_line in sorted(found.late):
        print("warm_up does not reach", late_line)
