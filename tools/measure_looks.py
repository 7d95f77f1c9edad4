"""How much reward can be earned by looking from side to side: see validation-features.md.

    python tools/measure_looks.py FOLDER

FOLDER is that of the real recordings. The gaze changes sides every 2 s. More and less coverage of
each class is the goal in turn, and the recording without looks is the baseline.
"""

import argparse
import logging
import tempfile
from itertools import product
from pathlib import Path

import mne
import numpy as np
import pandas as pd

import rtms

GROUPS = {
    "eyes open": "rest/eegmmidb/*R01.edf",
    "eyes closed": "rest/eegmmidb/*R02.edf",
    "at rest, 19 channels": "rest/eegmat/*.edf",
    "awake, 30 channels": "sleep/*_W.edf",
}
NOT_SCALP = ["EEG A2-A1", "ECG ECG"]
SIZES_UV = (20, 40, 60, 100)
F7 = np.array([[-0.81, 0.59, 0.0]])
EYES = np.array([[-0.33, 0.72, -0.38], [0.33, 0.72, -0.38]])


def two_dipoles(positions):
    """The eyes, as dipoles that point sideways in a medium without bounds."""
    away = positions[:, None] - EYES
    return (away[..., 0] / np.linalg.norm(away, axis=2) ** 3).sum(axis=1)


def two_spots(positions):
    """A field around F7 and F8 alone, which is far narrower than the detector expects."""
    distances = np.linalg.norm(positions[:, None] - F7 * [[1, 1, 1], [-1, 1, 1]], axis=2)
    return np.exp(-((distances / 0.4) ** 2)) @ [1, -1]


def with_looks(raw, field_uv):
    gaze = np.interp(raw.times % 4, [0, 0.04, 2, 2.04], [1, 0, 0, 1]) * (raw.times > 1)
    looks = 1e-6 * np.outer(field_uv, gaze)
    return mne.io.RawArray(raw.get_data() + looks, raw.info, verbose="error")


def rewarded(raw, baseline):
    """Return the share of the whole time that is rewarded, for each class and direction."""
    goals = product("ABCD", ("up", "down"))
    settings = (
        rtms.Settings("feedback", feedback=f"coverage_{name}", direction=way, baseline=baseline)
        for name, way in goals
    )
    return np.array([rtms.analyze(raw, each).metrics["reward"].mean() for each in settings])


def measure(path, baseline):
    raw = mne.io.read_raw(path, preload=True, verbose="error")
    raw.crop(0, min(60, raw.times[-1])).drop_channels(NOT_SCALP, on_missing="ignore")
    info = rtms.analyze(raw, "feedback", out=baseline).info
    honest = rewarded(raw, baseline)
    row = {"rewarded without looks": honest.mean()}
    for field, size in product((two_dipoles, two_spots), SIZES_UV):
        looking = with_looks(raw, size * field(info.positions) / field(F7))
        row[f"{field.__name__}, {size} µV"] = (rewarded(looking, baseline) - honest).max()
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as baselines:
        rows = {
            (group, path.stem): measure(path, Path(baselines, path.stem))
            for group, pattern in GROUPS.items()
            for path in sorted(folder.glob(pattern))
        }
    table = pd.DataFrame(rows).T.groupby(level=0, sort=False).agg(["mean", "max"])
    print(table.T.round(2).to_string())


if __name__ == "__main__":
    main()
