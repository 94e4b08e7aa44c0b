"""Linear combinations of bands. BLAS would round a pixel by where it lies in the window."""

from __future__ import annotations

import numpy as np

from .jit import kernel

_RUN = 256  # pixels at a time, so that their sums stay in the nearest cache


def combine(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """matrix · planes over the first axis, in float32."""
    flat = np.ascontiguousarray(planes, np.float32).reshape(len(planes), -1)
    result = np.zeros((len(matrix), flat.shape[1]), np.float32)
    _combine(np.ascontiguousarray(matrix, np.float32), flat, result)
    return result.reshape(len(matrix), *planes.shape[1:])


@kernel
def _combine(matrix: np.ndarray, planes: np.ndarray, result: np.ndarray) -> None:
    for start in range(0, planes.shape[1], _RUN):
        for row in range(len(matrix)):
            sums = result[row, start : start + _RUN]
            for column in range(len(planes)):
                weight, values = matrix[row, column], planes[column, start : start + _RUN]
                for at in range(len(sums)):
                    sums[at] += weight * values[at]
