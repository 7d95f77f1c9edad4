"""What a few seconds of a stream show: its rate, losses, unit and trigger channels."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.settings import Settings
from rtms.core.source import Channel, is_trigger
from rtms.io.rates import RateCheck, measure_rate
from rtms.live.inlet import EegInlet
from rtms.pipeline.receive.scaling import UnitScaler
from rtms.pipeline.receive.timeline import Timeline
from rtms.pipeline.receive.triggers import TriggerCodes
from rtms.pipeline.step import Block, EventQueue

_MOST_VALUES = 2**24
_BLOCK = 2048


class Listened(NamedTuple):
    """What was found. What could not be told is NaN or empty."""

    measured_rate: float = math.nan
    lost_percent: float = math.nan
    unit: str = ""
    triggers: dict[str, list[str]] | None = None
    """The codes that each trigger channel gave."""
    words: str = ""


def listen(inlet: EegInlet, seconds: float, picks: Sequence[int], settings: Settings) -> Listened:
    """Subscribe for a while, and pass what comes through the steps that a monitor begins with."""
    inlet.open()
    chunks, values, end = [], 0, time.monotonic() + seconds
    while time.monotonic() < end and values < _MOST_VALUES and not inlet.is_lost:
        if (chunk := inlet.pull(0.1)) is not None:
            chunks.append(chunk.copy())
            values += chunk.samples.size
    if not chunks:
        return Listened(words=f"it sent nothing in {seconds:g} s.")
    samples, stamps = map(np.concatenate, zip(*chunks, strict=True))
    stream = inlet.description
    return examine(samples, stamps, stream.rate, stream.channels, picks, settings)


def examine(
    samples: Floats,
    stamps: Floats,
    rate: float,
    channels: Sequence[Channel],
    picks: Sequence[int],
    settings: Settings,
) -> Listened:
    """Judge the samples of these channels, of which ``picks`` are the EEG if that is known."""
    check, measured = RateCheck(rate), measure_rate(stamps)[0]
    check.add(stamps)
    words = [f"measured {measured:.1f} Hz" if measured > 0 else "too little to measure the rate"]
    if check.measured or check.is_doubtful:
        words[0] += f", not the declared {rate:g} Hz" if measured > 0 else ""
        rate = check.measured or (measured if measured > 0 else rate)
    triggers = {
        channel.name: TriggerCodes(column, channel.name, rate)
        for column, channel in enumerate(channels)
        if is_trigger(channel.name, channel.type)
    }
    picks = picks or [at for at, each in enumerate(channels) if each.name not in triggers] or [0]
    lost = _lost_percent(samples[:, picks], stamps, rate)
    scaler = UnitScaler(channels, picks, rate, settings, EventQueue())
    scaler.process(Block(samples))
    scaler.flush()
    words += [f"{lost:.2g} % lost" if lost else "no loss", f"unit {scaler.unit or 'unknown'}"]
    codes = {
        name: list(dict.fromkeys(code for _, code in reader.onsets(samples)))
        for name, reader in triggers.items()
    }
    words += [
        f"trigger channel {name} ({'codes ' + ', '.join(each[:8]) if each else 'at rest'})"
        for name, each in codes.items()
    ] or ["no trigger channel"]
    return Listened(measured, lost, scaler.unit, codes, "; ".join(words) + ".")


def _lost_percent(eeg: Floats, stamps: Floats, rate: float) -> float:
    timeline = Timeline(rate, 1, _BLOCK, EventQueue())
    rows = np.where(np.isnan(eeg).all(axis=1, keepdims=True), np.nan, 0.0)
    timeline.process(Block(rows, stamps=stamps))
    while timeline.has_backlog:
        timeline.process(Block(rows[:0]))
    # The last samples may still wait to be judged, and are left out.
    came = np.count_nonzero(rows[: len(rows) - timeline.waiting] == 0)
    due = (timeline.seconds + timeline.summary().get("unplaced_loss_s", 0)) * rate
    return round(100 * (1 - came / due), 2) + 0.0
