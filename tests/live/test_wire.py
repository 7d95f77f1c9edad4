"""The direct calls and pylsl's public ones carry the same chunks."""

from types import SimpleNamespace

import numpy as np
import pylsl
import pytest
from pylsl.util import LostError

from rtms.live.discovery import find_outlet
from rtms.live.wire import Puller, Pusher, TextPusher
from tests.live.rig import PATIENCE_S, unique, until


def as_released(stream, method):
    """Without the public method, so that only the direct call can have served."""
    return SimpleNamespace(**vars(stream), get_info=getattr(stream, "get_info", None))


def with_only_the_public_method(stream, method):
    public = {name: getattr(stream, name, None) for name in (method, "get_info")}
    return SimpleNamespace(**public)


def with_another_kind_of_handle(stream, method):
    return SimpleNamespace(**vars(with_only_the_public_method(stream, method)), obj=1)


def connect(form, channels=3):
    name = unique("wire")
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name, "Test", channels, 100, form, name))
    inlet = pylsl.StreamInlet(find_outlet(name, PATIENCE_S), recover=False)
    inlet.open_stream(PATIENCE_S)
    until(outlet.have_consumers)
    return outlet, inlet


@pytest.mark.parametrize("form", ["float32", "double64", "int32", "int16"])
def test_chunks_arrive_as_they_were_sent_whatever_pylsl_offers(form):
    outlet, inlet = connect(form)
    samples, stamps = np.arange(-30.0, 30).reshape(3, 20).T, 5 + np.arange(20) ** 2 / 7
    releases = [with_only_the_public_method, with_another_kind_of_handle]
    for release in [as_released] * (pylsl.__version__ == "1.18.6") + releases:
        puller, chunks = Puller(release(inlet, "pull_chunk"), 8), []
        assert puller.pull(0.0) is None
        Pusher(release(outlet, "push_chunk")).push_copy(samples, stamps)
        while sum(len(chunk.stamps) for chunk in chunks) < 20:
            chunks.append(puller.pull(PATIENCE_S).copy())
        assert all(chunk.samples.dtype == np.float64 for chunk in chunks)
        assert max(len(chunk.stamps) for chunk in chunks) <= 8
        np.testing.assert_array_equal(np.vstack([chunk.samples for chunk in chunks]), samples)
        np.testing.assert_array_equal(np.hstack([chunk.stamps for chunk in chunks]), stamps)


@pytest.mark.parametrize("release", [as_released, with_only_the_public_method])
def test_a_text_arrives_with_its_stamp_whatever_pylsl_offers(release):
    outlet, inlet = connect("string", channels=1)
    pusher = TextPusher(release(outlet, "push_sample"))
    for text, stamp in (("trigger D", 5.25), ("35 µV", 6.5), ("", 7.0)):
        pusher.push(text, stamp)
        assert inlet.pull_sample(PATIENCE_S) == ([text], stamp)


def test_a_wrong_shape_and_a_lost_stream_raise_on_both_paths():
    outlet, inlet = connect("float32")
    for shape in ((2, 4), (3, 3), (1, 3), (2, 1)):
        with pytest.raises(ValueError, match="sample"):
            Pusher(outlet).push_copy(np.zeros(shape), np.ones(2))
    with pytest.raises(ValueError, match="samples do not fit"):
        Pusher(outlet).push(2)
    del outlet
    for each in (inlet, with_only_the_public_method(inlet, "pull_chunk")):
        with pytest.raises(LostError):
            until(lambda each=each: Puller(each, 8).pull(0.1))
