"""A simulated sleeper behind a real LSL stream."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread

import numpy as np

from rtms.base.source import Channel
from rtms.lsl.description import Description
from rtms.lsl.player import Passage, Player
from rtms.settings import Settings
from rtms.simulation.scanner import ScannedSleeper
from rtms.simulation.sleeper import Sleeper, falling_asleep

_PASSAGE_S = 0.1


def sleeper_for(settings: Settings, descent_s: float, seed: int) -> Sleeper | ScannedSleeper:
    """Return a person with the settings' maps, who lies in a scanner if the settings expect one."""
    kind = ScannedSleeper if settings.scanner else Sleeper
    return kind(seed=seed, templates=settings.templates, depth=falling_asleep(descent_s))


@contextmanager
def streaming(sleeper: Sleeper | ScannedSleeper, name: str, speed: float) -> Iterator[Description]:
    """Offer the sleeper's EEG, which starts when someone listens, until the block ends."""
    channels = tuple(Channel(channel, "", "microvolts") for channel in sleeper.channels)
    description = Description(name, sleeper.rate, channels, speed, f"{name}-markers", True)
    stop = Event()
    player = Player(description, stop)

    def play() -> None:
        player.wait_for_consumer()
        player.play(_passages(sleeper, round(_PASSAGE_S * sleeper.rate * max(speed, 1))))

    thread = Thread(target=play, name="rtms-sleeper", daemon=True)
    thread.start()
    try:
        yield description
    finally:
        stop.set()
        thread.join()
        player.close()


def _passages(sleeper: Sleeper | ScannedSleeper, size: int) -> Iterator[Passage]:
    take_markers = getattr(sleeper, "take_markers", list)
    for first in itertools.count(0, size):
        samples, _ = sleeper.read(size)
        yield Passage(samples, np.arange(first, first + size) / sleeper.rate, take_markers())
