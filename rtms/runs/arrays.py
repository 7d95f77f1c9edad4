"""``.npy`` files that grow, and still open after a crash."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import DTypeLike, NDArray

from rtms.base.errors import RtmsError


class GrowingArray:
    """Appends rows, and corrects the header's count at each flush; NumPy leaves room for that."""

    def __init__(self, path: Path, dtype: DTypeLike, row_shape: tuple[int, ...] = ()) -> None:
        self._description = npy.dtype_to_descr(np.dtype(dtype))
        self._row_shape = row_shape
        self._rows = 0
        self._file = path.open("xb", buffering=2**18)
        self._write_header()

    def append(self, rows: NDArray[Any]) -> None:
        self._file.write(np.ascontiguousarray(rows).view(np.uint8).data)
        self._rows += len(rows)

    def flush(self) -> None:
        self._file.seek(0)  # this writes the rows out, so the header never counts more than exist
        self._write_header()

    def close(self) -> None:
        with self._file:
            self.flush()

    def _write_header(self) -> None:
        shape = (self._rows, *self._row_shape)
        header = {"descr": self._description, "fortran_order": False, "shape": shape}
        npy.write_array_header_1_0(self._file, header)
        self._file.seek(0, io.SEEK_END)


def open_array(path: Path) -> NDArray[Any]:
    """Map all whole rows that the file holds, whatever count its header was left with."""
    try:
        with path.open("rb") as file:
            version = npy.read_magic(file)
            read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
            shape, _, dtype = read(file)
            offset = file.tell()
        if dtype.hasobject:
            raise ValueError("it holds Python objects")
        count = (path.stat().st_size - offset) // (dtype.itemsize * int(np.prod(shape[1:])))
    except (OSError, ValueError) as error:
        raise RtmsError(f'Cannot read "{path}" ({error}). Restore it from a copy.') from None
    if count == 0:
        return np.empty((0, *shape[1:]), dtype)
    return np.memmap(path, dtype, "r", offset, (count, *shape[1:]))
