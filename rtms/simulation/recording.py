"""Simulated EEG as an MNE recording."""

from typing import Any

import mne

from rtms.base.arrays import Ints
from rtms.simulation.sleeper import Sleeper


def simulate_raw(seconds: float, **sleeper_options: Any) -> tuple[mne.io.RawArray, Ints]:
    """Record a `Sleeper`; return the EEG, in volts as MNE has it, and each sample's true label."""
    sleeper = Sleeper(**sleeper_options)
    eeg, labels = sleeper.read(round(seconds * sleeper.rate))
    info = mne.create_info(list(sleeper.channels), sleeper.rate, "eeg")
    return mne.io.RawArray(eeg.T * 1e-6, info, verbose="error"), labels
