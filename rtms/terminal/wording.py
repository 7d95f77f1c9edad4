"""A monitor's state in words, the same in the live view and in plain lines."""

import math
from collections.abc import Mapping
from typing import Any

from rtms.base.info import RunInfo, is_blinded
from rtms.base.metrics import REM_CAVEAT, STAGES
from rtms.base.update import Event

_SILENCE = {
    "stalled": "NO DATA: the source is connected, but silent. Check the amplifier.",
    "lost": "NO DATA: the source is gone. The run goes on when it is back; Ctrl-C ends it.",
}


def clock(seconds: float) -> str:
    minutes, second = divmod(int(max(seconds, 0)), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"


def number(value: float | None, form: str) -> str:
    return "n/a" if value is None or math.isnan(value) else format(value, form)


def source(info: RunInfo) -> str:
    simulated = " (simulated)" if info.source.get("kind") == "simulated" else ""
    return (
        f'"{info.source["name"]}"{simulated}: {len(info.channels)} channels at '
        f"{info.source['rate']:g} Hz, preset {info.settings['preset']}, "
        f"delay {info.delay_ms:.0f} ms"
    )


def silence(status: Mapping[str, Any]) -> str | None:
    """Say why there are no present values, if there are none."""
    if status["connection"] == "stalled" and not status["time"]:
        return "Waiting for the first samples."
    return _SILENCE.get(status["connection"])


def values(row: Mapping[str, Any]) -> str:
    return (
        f"entropy rate {number(row.get('entropy_rate'), '.2f')} bits/sample, "
        f"vigilance {number(row.get('vigilance'), '.2f')}, "
        f"duration {number(row.get('duration'), '.0f')} ms, "
        f"valid {number(row.get('valid'), '.0%')}"
    )


def extras(info: RunInfo, status: Mapping[str, Any], row: Mapping[str, float]) -> list[str]:
    """Describe the sleep stage, the block, the feedback and the scanner, where they are on."""
    lines = []
    if "sleep_stage" in row:
        stage = "n/a" if math.isnan(row["sleep_stage"]) else STAGES[int(row["sleep_stage"])]
        lines.append(f"sleep stage {stage} ({REM_CAVEAT})")
    if block := status.get("block"):
        lines.append(
            f"block {block['index']} of {block['count']}: {block['kind']}, "
            f"{block['remaining_s']:.0f} s left"
        )
    if "feedback" in row and is_blinded(info):
        lines.append("feedback " + ("paused" if math.isnan(row["feedback"]) else "on (blinded)"))
    elif "feedback" in row:
        reward = ", rewarded" if row.get("reward") == 1 else ""
        lines.append(f"feedback {number(row['feedback'], '.2f')}{reward}")
    if status.get("scanner"):
        lines.append(f"scanner: {status['scanner']}")
    return lines


def troubles(status: Mapping[str, Any]) -> list[str]:
    lines = []
    if bad := status.get("bad_channels"):
        lines.append("bad: " + ", ".join(f"{name} ({fault})" for name, fault in bad.items()))
    if status.get("unlabelled"):
        lines.append(f"unlabelled: {status['unlabelled']}")
    if status["storage_error"]:
        lines.append(f"NOT STORING: {status['storage_error']}")
    return lines


def happening(event: Event) -> str:
    title = {"alert": "ALERT: ", "warning": "Warning: "}.get(event.kind, "")
    length = f" ({event.duration:.4g} s)" if event.duration > 0 else ""
    return f"{clock(event.onset)}  {title}{event.trial_type.removeprefix('alert: ')}{length}"


def ending(status: Mapping[str, Any], summary: Mapping[str, Any]) -> list[str]:
    if not summary.get("seconds"):
        return ["No EEG came, so there is no run."]
    lines = [f"{clock(summary['seconds'])} of EEG: {values(summary)}."]
    if latency := summary.get("latency_ms"):
        lines.append(
            f"Latency beyond the stated delay: median {latency['median']:.2f} ms, "
            f"99th percentile {latency['p99']:.2f} ms."
        )
    if status["folder"] and not status["storage_error"]:
        lines.append(f"The run is in {status['folder']}")
    return lines
