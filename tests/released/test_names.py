"""A program written against a release keeps working: what ``names.json`` lists may only grow."""

import inspect
import json
import uuid
from dataclasses import fields
from pathlib import Path

import pytest

import rtms
from rtms.base.info import RunInfo
from rtms.base.metrics import ALL
from rtms.base.update import SAMPLE, Event, Update
from rtms.cli.main import SUMMARIES, parser_for
from rtms.lsl.discovery import find_outlet
from rtms.lsl.outlets import Outlets
from rtms.runs.run import Run
from rtms.settings import OPTIONS

METHODS = {
    rtms.Engine: ("process", "finish", "summary"),
    rtms.Settings: ("preset", "from_file", "replace", "to_dict"),
    rtms.Templates: ("load", "save"),
    Run: ("to_annotations",),
}


def python_names():
    """Each callable's parameters in order, and each record's fields."""
    public = {name: getattr(rtms, name) for name in rtms.__all__ if name != "RtmsError"}
    public |= {f"sequence.{name}": getattr(rtms.sequence, name) for name in rtms.sequence.__all__}
    public |= {
        f"{c.__name__}.{m}": getattr(c, m) for c, methods in METHODS.items() for m in methods
    }
    names = {
        name: list(inspect.signature(each).parameters if callable(each) else each)
        for name, each in public.items()
    }
    names |= {
        each.__name__: [field.name for field in fields(each)] for each in (Run, Update, RunInfo)
    }
    return names | {"Event": list(Event._fields), "samples": list(SAMPLE.names)}


def unordered_names():
    options = {f"rtms {name}": parser_for(name)._option_string_actions for name in SUMMARIES}
    others = {"exports": rtms.__all__, "settings": OPTIONS, "metrics": [each.name for each in ALL]}
    return {name: " ".join(sorted(each)) for name, each in (options | others).items()}


def stream_layouts():
    import pylsl

    name, layouts = uuid.uuid4().hex, {}
    engine = rtms.Engine(["F3", "F4", "C3", "C4", "O1", "O2"], 500)
    outlets = Outlets(name, engine.info, engine.settings)
    for part in ("states", "metrics", "events", "eeg", "status"):
        info = pylsl.StreamInlet(find_outlet(f"{name}-{part}", 60)).info(60)
        shape = f"{info.type()}, {info.nominal_srate():g} Hz, format {info.channel_format()}"
        layouts[part] = [shape, *info.get_channel_labels()]
    outlets.close(0)
    return layouts


@pytest.fixture(scope="module")
def released():
    return json.loads(Path(__file__).with_name("names.json").read_text("utf-8"))


@pytest.mark.parametrize("present", [python_names, stream_layouts])
def test_released_parameters_fields_and_channels_keep_their_places(released, present):
    now = present()
    for name, listed in released[present.__name__].items():
        assert now[name][: len(listed)] == listed, name


def test_released_commands_options_settings_and_metrics_remain(released):
    now = unordered_names()
    for name, listed in released["unordered_names"].items():
        assert set(listed.split()) <= set(now[name].split()), name
