"""Conjugate gradients, which find the mode of a Gaussian prior over the unknown samples."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]
_TOLERANCE = 1e-6


def dot(one: np.ndarray, other: np.ndarray) -> float:
    """This avoids BLAS, whose rounding depends on its number of threads."""
    return float((one * other).sum(dtype=float))


def conjugate_gradients(
    apply: Operator,
    precondition: Operator,
    residual: np.ndarray,
    steps: int,
    least_gain: float = 0.0,
) -> np.ndarray:
    """The step that takes `residual` towards zero under a positive definite operator.

    It stops early once a step lowers the quadratic energy by less than `least_gain`.
    """
    solution, direction = np.zeros_like(residual), precondition(residual)
    size = start = dot(residual, direction)
    for _ in range(steps):
        pushed = apply(direction)
        curvature = dot(direction, pushed)
        if not (
            size > _TOLERANCE**2 * start and curvature > 0 and size * size > least_gain * curvature
        ):
            break
        solution += size / curvature * direction
        residual = residual - size / curvature * pushed
        smoothed = precondition(residual)
        size, last = dot(residual, smoothed), size
        direction = smoothed + size / last * direction
    return solution


def mix(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    return np.einsum("ij,j...->i...", matrix.astype(np.float32), planes)
