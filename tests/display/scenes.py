"""Made-up runs, a stand-in for a monitor's outlets, and ways to read pixels."""

import time
import uuid

import numpy as np

from rtms.base import metrics
from rtms.base.documents import to_json
from rtms.base.info import RunInfo
from rtms.base.update import SAMPLE, Update
from rtms.head.layout import choose_channels
from rtms.lsl.outlets import Outlets
from rtms.maps.templates import Templates
from rtms.settings import Settings
from rtms.simulation.sleeper import Sleeper

PATIENCE_S = 240
EVERYTHING = (*metrics.AUTOINFORMATION, *metrics.SLEEP, *metrics.FEEDBACK)


def until(condition, explain=str):
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, explain()
        time.sleep(0.01)
    return result


def unique():
    return f"test-{uuid.uuid4().hex[:8]}"


def make_info(channels=19, templates="meta4", extra=EVERYTHING, **settings):
    layout, maps = choose_channels(Sleeper(channels).channels), Templates.load(templates)
    return RunInfo(
        version="0",
        settings=Settings(templates=templates, **settings).to_dict(blind=True),
        source={"name": "amplifier", "rate": 5000.0, "kind": "stream"},
        channels=list(layout.names),
        source_channels=list(layout.source_names),
        left_out=[],
        positions=layout.positions,
        classes=list(maps.classes),
        maps=maps.project(layout),
        metrics=metrics.names_of((*metrics.MICROSTATE, *metrics.SPECTRAL, *extra), maps.classes),
        delay_ms=1004.0,
    )


class Broadcast:
    """A monitor's outlets, sending what a test tells them to. Time 0 has the stamp 1000."""

    def __init__(self, name, info):
        self.info, self.time = info, 0.0
        self.outlets = Outlets(name, info, info.settings["step"])

    def status(self, connection="live", **fields):
        status = {"connection": connection, "time": self.time, "stamp": 1000 + self.time}
        self.outlets.status.push_sample([to_json({"format": 1} | status | fields)])

    def row(self, **values):
        row = np.full(1, np.nan, [(name, float) for name in self.info.metrics])
        for name, value in values.items():
            row[name] = value
        self.outlets.push_metrics(row, [1000 + self.time])

    def samples(self, count):
        """Each sample's GFP, and each of its channels, holds its own number."""
        numbers = round(self.time * 250) + np.arange(count)
        samples = np.zeros(count, SAMPLE)
        samples["gfp"] = numbers
        eeg = np.tile(numbers[:, None], len(self.info.channels)).astype(np.float32)
        correlations = np.zeros((count, len(self.info.classes)), np.float32)
        update = Update(samples, np.empty(0), [], correlations, eeg, eeg, 1000 + numbers / 250)
        self.outlets.push_samples(update, 0.0)
        self.outlets.push_eeg(update, 0.0)
        self.time += count / 250

    def event(self, text):
        self.outlets.push_event(text, 1000 + self.time)

    def close(self):
        self.outlets.close(0)


def pixels_of(image):
    """Height × width × RGB."""
    image = image.convertToFormat(image.Format.Format_RGBX8888)
    pixels = np.frombuffer(image.constBits(), np.uint8).reshape(image.height(), image.width(), 4)
    return pixels[..., :3].astype(int)


def is_colour(pixels, colour):
    return np.abs(pixels - np.array([*bytes.fromhex(colour[1:])])).max(axis=-1) <= 4


def inside(pixels, box, scale=1.0):
    edges = (box.left, box.top, box.right, box.bottom)
    left, top, right, bottom = (round(edge * scale) for edge in edges)
    return pixels[top:bottom, left:right]


def warmth(pixels, head, x, y, scale=1.0):
    """Red less blue around a place on the screen's head: x is right and y is up, from −1 to 1."""
    patch = head.around(head.x + x * head.width / 2, head.y - y * head.height / 2, 9, 9)
    return np.median(inside(pixels, patch, scale) @ [1, 0, -1])


def panel_of(board, kind):
    return next(panel for panel in board.panels if isinstance(panel, kind))
