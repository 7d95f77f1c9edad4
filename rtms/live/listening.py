"""What a few seconds of a stream show: its rate, losses, unit and trigger channels."""

import math
import time
from typing import Any

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.errors import RtmsError
from rtms.core.settings import Settings
from rtms.io.rates import RateCheck, measure_rate
from rtms.live.discovery import Description
from rtms.live.inlet import EegInlet
from rtms.pipeline.assembly import chain_up_to, plan_to_watch
from rtms.pipeline.clean.resample import Resampler
from rtms.pipeline.receive.losses import is_lost
from rtms.pipeline.receive.scaling import UnitScaler
from rtms.pipeline.receive.triggers import trigger_columns

_MOST_VALUES = 2**24


def listen(inlet: EegInlet, seconds: float, settings: Settings) -> dict[str, Any]:
    """Subscribe for a while, and return the fields of a `StreamReport` that this has shown."""
    inlet.open()
    chunks, values, end = [], 0, time.monotonic() + seconds
    while time.monotonic() < end and values < _MOST_VALUES and not inlet.is_lost:
        if (chunk := inlet.pull(0.1)) is not None:
            chunks.append(chunk)
            values += chunk.samples.size
    if not chunks:
        return {"heard": f"it sent nothing in {seconds:g} s."}
    samples, stamps = map(np.concatenate, zip(*chunks, strict=True))
    try:
        return _examine(samples, stamps, inlet.description, settings)
    except RtmsError as error:  # one odd stream must not hide the others
        return {"heard": str(error)}


def _examine(
    samples: Floats, stamps: Floats, stream: Description, settings: Settings
) -> dict[str, Any]:
    """Pass the samples through the engine's first steps, and say what those found."""
    rate, channels = stream.rate, stream.channels
    check, measured = RateCheck(rate), measure_rate(stamps)[0]
    check.add(stamps)
    words = [f"measured {measured:.1f} Hz" if measured > 0 else "too little to measure the rate"]
    if check.measured or check.is_doubtful:
        words[0] += f", not the declared {rate:g} Hz" if measured > 0 else ""
        rate = check.measured or (measured if measured > 0 else rate)
    plan = plan_to_watch(channels, rate, settings)
    chain, came = chain_up_to(Resampler, plan), 0
    for rows in chain.play([(samples, stamps)]):
        if rows.origin:
            came += int((~is_lost(rows.origin.raw[:, plan.layout.picks])).sum())
    due = (chain.timeline.seconds + chain.timeline.summary().get("unplaced_loss_s", 0)) * rate
    lost = round(100 * (1 - came / due), 2) + 0.0
    unit = scaler.unit if (scaler := chain.find(UnitScaler)) else ""
    words += [f"{lost:.3g} % lost" if lost else "no loss", f"unit {unit or 'unknown'}"]
    markers = [event for event in chain.events.take(math.inf) if event.kind == "marker"]
    codes = {
        name: list(dict.fromkeys(each.trial_type for each in markers if each.subject == name))
        for name in trigger_columns(channels, settings).values()
    }
    words += [
        f"trigger channel {name} ({'codes ' + ', '.join(each[:8]) if each else 'at rest'})"
        for name, each in codes.items()
    ] or ["no trigger channel"]
    found = {"measured_rate": measured, "lost_percent": lost, "unit": unit, "triggers": codes}
    return found | {"heard": "; ".join(words) + "."}
