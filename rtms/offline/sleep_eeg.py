"""The central EEG of a stored night: its spectra, and YASA's spindles and slow waves."""

import logging
from importlib.util import find_spec

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.errors import RtmsError
from rtms.core.limits import RATE
from rtms.core.source import Channel, Marker
from rtms.core.update import NOT_EEG, Reason
from rtms.io.run import Run
from rtms.io.scoring import Hypnogram
from rtms.montage.sleep import SleepDerivation, sleep_derivations

SLEEP_WAVES = ("spindle", "slow wave")
"""The names of the events that `detect` gives."""
HERTZ = np.arange(101) / 4

_FRAME, _EPOCH = round(4 * RATE), round(30 * RATE)
_FEWEST_FRAMES = 4
_N2_AND_N3 = (2, 3)


def central_derivation(run: Run) -> SleepDerivation:
    """Return C4 or C3 among the stored channels, against the opposite mastoid if that is there."""
    found = sleep_derivations(list(map(Channel, run.info.source_channels)), run.info)
    return min(found, key=lambda each: (each.name[:2] != "C4", each.name[:2] != "C3"))


def epoch_spectra(run: Run) -> Floats:
    """Return epochs of 30 s × `HERTZ`, in µV²/Hz; NaN for an epoch with too little EEG.

    Each is the mean over Hann frames of 4 s, without those that hold a movement.
    """
    derivation, taper = central_derivation(run), np.hanning(_FRAME + 1)[:-1]
    spectra = np.full((len(run.samples) // _EPOCH, len(HERTZ)), np.nan)
    for epoch in range(len(spectra)):
        rows = slice(epoch * _EPOCH, (epoch + 1) * _EPOCH)
        signal = _signal(run, derivation, rows, NOT_EEG | Reason.MOVEMENT)
        frames = np.lib.stride_tricks.sliding_window_view(signal, _FRAME)[:: _FRAME // 2]
        if len(frames := frames[np.isfinite(frames).all(axis=1)]) >= _FEWEST_FRAMES:
            waves = np.fft.rfft((frames - frames.mean(axis=1, keepdims=True)) * taper)
            spectra[epoch] = np.mean(np.abs(waves[:, : len(HERTZ)]) ** 2, axis=0)
    return 2 * spectra / (RATE * taper @ taper)


def detect(run: Run, stages: Hypnogram, name: str) -> list[Marker]:
    """Return one of the `SLEEP_WAVES` in N2 and N3, by YASA's detector with its defaults."""
    if not find_spec("yasa"):
        raise RtmsError(f'Finding each {name} needs YASA. Run: pip install "rtms-eeg[yasa]"')
    if run.eeg is None or not stages:
        raise RtmsError(f"Finding each {name} needs a run with sleep stages and with eeg.npy.")
    import yasa

    signal = _signal(run, central_derivation(run), slice(None), NOT_EEG)
    times, is_known = np.arange(len(signal)) / RATE, np.isfinite(signal)
    hypnogram = np.where(is_known, stages.at(times), -1)
    if not np.isin(hypnogram, _N2_AND_N3).any():
        return []
    signal = np.interp(times, times[is_known], signal[is_known])
    detector = yasa.spindles_detect if name == SLEEP_WAVES[0] else yasa.sw_detect
    found = detector(signal, RATE, hypno=hypnogram, include=_N2_AND_N3, verbose=logging.ERROR)
    table = [] if found is None else found.summary()[["Start", "Duration"]].to_numpy().tolist()
    return [Marker(start, name, duration) for start, duration in table]


def _signal(run: Run, derivation: SleepDerivation, rows: slice, unusable: int) -> Floats:
    assert run.eeg is not None
    eeg = run.eeg[rows]
    signal = eeg[:, derivation.plus].astype(float)
    if derivation.minus is not None:
        signal -= eeg[:, derivation.minus]
    signal[run.samples[rows]["reason"] & int(unusable) > 0] = np.nan
    return signal
