"""Chunks and texts to and from liblsl, for the path that every chunk takes.

These make the same C calls as pylsl's ``pull_chunk`` and ``push_chunk`` in half the time, because
buffers and arguments are prepared once. They reach those calls through attributes that pylsl does
not promise, so its public methods take over wherever a release has changed them.
"""

from contextlib import suppress
from ctypes import byref, c_char_p, c_double, c_int, c_size_t, c_ulong, c_void_p
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pylsl
import pylsl.util

from rtms.core.arrays import Floats

UNREACHABLE = (pylsl.util.LostError, pylsl.util.TimeoutError)
MISFIT = (AttributeError, ImportError, TypeError)
"""What another pylsl would raise, in each case before liblsl is reached."""


class Chunk(NamedTuple):
    samples: Floats
    stamps: Floats

    def copy(self) -> "Chunk":
        return Chunk(self.samples.copy(), self.stamps.copy())


class Puller:
    """Waits for one sample, and then takes those that came with it, up to `most` in all.

    The samples are float64, whatever the stream sends. The next pull overwrites them.
    """

    def __init__(self, inlet: pylsl.StreamInlet, most: int) -> None:
        self._inlet, self._most = inlet, most
        self._is_direct = False
        with suppress(*MISFIT):
            self._call = c_function("lsl_pull_chunk_d", inlet)
            self._samples, self._stamps = np.empty((most, inlet.channel_count)), np.empty(most)
            self._timeout, self._error = c_double(), c_int()
            self._first = self._arguments(slice(1), self._timeout)
            self._rest = self._arguments(slice(1, None), c_double(0))
            self._views: dict[int, Chunk] = {}
            self._is_direct = True

    def pull(self, timeout: float) -> Chunk | None:
        """Raises pylsl's ``LostError`` once the stream has ended."""
        if self._is_direct:
            self._timeout.value = timeout
            if values := self._call(*self._first):
                count = (values + self._call(*self._rest)) // values
                return self._views.get(count) or self._add_view(count)
            if not self._error.value:
                return None
        # After an error, the public call meets it too, and raises pylsl's exception for it.
        samples, stamps = self._inlet.pull_chunk(timeout, self._most, min_samples=1, as_numpy=True)
        return Chunk(samples.astype(float), stamps.astype(float)) if len(stamps) else None

    def _add_view(self, count: int) -> Chunk:
        self._views[count] = Chunk(self._samples[:count], self._stamps[:count])
        return self._views[count]

    def _arguments(self, rows: slice, timeout: c_double) -> tuple[Any, ...]:
        samples, stamps = self._samples[rows], self._stamps[rows]
        places = c_void_p(samples.ctypes.data), c_void_p(stamps.ctypes.data)
        sizes = c_size_t(samples.size), c_size_t(stamps.size)
        return self._inlet.obj, *places, *sizes, timeout, byref(self._error)


class Pusher:
    """Sends the first rows of its `samples` and `stamps`, which the caller has written.

    Attributes
    ----------
    samples : array, shape (room, channels)
    stamps : array, shape (room,)
    """

    def __init__(self, outlet: pylsl.StreamOutlet) -> None:
        self.outlet, self._width = outlet, outlet.get_info().channel_count()
        self._values = c_ulong()
        self.make_room(1)

    def make_room(self, rows: int) -> None:
        """Replace both arrays by new ones of this length."""
        self.room = rows
        self.samples, self.stamps = np.empty((rows, self._width)), np.empty(rows)
        self._arguments: tuple[Any, ...] = ()
        with suppress(*MISFIT):
            self._call = c_function("lsl_push_chunk_dtnp", self.outlet)
            samples, stamps = c_void_p(self.samples.ctypes.data), c_void_p(self.stamps.ctypes.data)
            self._arguments = self.outlet.obj, samples, self._values, stamps, c_int(True)

    def push_copy(self, samples: Floats, stamps: Floats) -> None:
        """Send these samples × channels, each with its own stamp."""
        rows = len(stamps)
        if samples.shape != (rows, self._width):  # NumPy would repeat a single row or column
            raise ValueError(f"samples of shape {samples.shape} do not fit {rows} × {self._width}")
        if rows > self.room:
            self.make_room(rows)
        self.samples[:rows], self.stamps[:rows] = samples, stamps
        self.push(rows)

    def push(self, rows: int) -> None:
        if rows > self.room:  # liblsl would read beyond the arrays
            raise ValueError(f"{rows} samples do not fit the room for {self.room}")
        if not self._arguments:
            self.outlet.push_chunk(self.samples[:rows], self.stamps[:rows].tolist())
            return
        self._values.value = rows * self._width
        if error := self._call(*self._arguments):
            raise RuntimeError(f"liblsl refused a chunk, with error {error}")


class TextPusher:
    """Sends one text at a time, to an outlet with one channel of strings."""

    def __init__(self, outlet: pylsl.StreamOutlet) -> None:
        self.outlet = outlet
        self._text, self._stamp = c_char_p(), c_double()
        self._arguments: tuple[Any, ...] = ()
        with suppress(*MISFIT):
            self._call = c_function("lsl_push_sample_strt", outlet)
            self._arguments = outlet.obj, byref(self._text), self._stamp

    def push(self, text: str, stamp: float) -> None:
        """A NUL would end the text, so it must have none."""
        if not self._arguments:
            self.outlet.push_sample([text], stamp)
            return
        self._text.value, self._stamp.value = text.encode(), stamp
        if error := self._call(*self._arguments):
            raise RuntimeError(f"liblsl refused a text, with error {error}")


def c_function(name: str, stream: Any) -> Any:
    """liblsl's C interface is stable, so a function's name tells its arguments."""
    function = getattr(import_module("pylsl.lib").lib, name)
    if function.argtypes or not isinstance(stream.obj, c_void_p):
        raise TypeError(f"pylsl calls {name} in another way")
    return function
