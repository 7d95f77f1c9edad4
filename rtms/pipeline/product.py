"""A matrix product for the steps.

BLAS would round by the number of rows, so that a result would depend on the chunks. It would also
wake its threads, which costs far more than these small products do.
"""

import numpy as np

from rtms.core.arrays import Floats
from rtms.core.jit import summing_kernel


def product(rows: Floats, matrix: Floats) -> Floats:
    """Return ``rows @ matrix`` in single precision."""
    flat = np.ascontiguousarray(rows, np.float32).reshape(-1, len(matrix))
    out = np.empty((len(flat), matrix.shape[1]), np.float32)
    _multiply(flat, np.ascontiguousarray(matrix.T, np.float32), out)
    return out.reshape(*rows.shape[:-1], matrix.shape[1])


@summing_kernel
def _multiply(rows: Floats, columns: Floats, out: Floats) -> None:
    for i in range(len(rows)):
        for j in range(len(columns)):
            total = np.float32(0)
            for k in range(rows.shape[1]):
                total += rows[i, k] * columns[j, k]
            out[i, j] = total
