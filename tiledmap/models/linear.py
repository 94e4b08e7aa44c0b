"""Conjugate gradients, and linear deconvolution that assumes nothing where there is no data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from .blurred_spectrum import PowerLaw

Operator = Callable[[np.ndarray], np.ndarray]
_TOLERANCE = 1e-6
_MOST_STEPS = 200
_LEAST_GAIN = 0.01  # in χ², for each sample along the edge


def dot(one: np.ndarray, other: np.ndarray) -> float:
    """Not by BLAS, whose rounding depends on its threads."""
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


@dataclass(frozen=True)
class Inverse:
    """A Wiener filter on principal components, for bands with white noise of unit variance."""

    kernel: np.ndarray
    axes: np.ndarray  # (band, component)
    laws: list[PowerLaw]

    def spectra(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The blur's transfer function, and each component's prior precision."""
        centred = np.zeros(shape, np.float32)
        rows, columns = self.kernel.shape
        centred[:rows, :columns] = self.kernel
        transfer = fft.rfft2(np.roll(centred, (-(rows // 2), -(columns // 2)), (0, 1)))
        frequencies = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
        return transfer, np.array([1 / law(*frequencies) for law in self.laws], np.float32)

    def completed(self, image: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """The periodic image with what it should show where it has no data, from a first guess.

        Filtering that gives the estimate that the data alone would give. The less noise there is,
        the more steps it takes, or edges ring.
        """
        transfer, precision = self.spectra(image.shape[1:])
        whitening = precision / (np.abs(transfer) ** 2 + precision)

        def filtered(planes: np.ndarray, gains: np.ndarray) -> np.ndarray:
            components = fft.irfft2(fft.rfft2(mix(self.axes.T, planes)) * gains, image.shape[1:])
            return mix(self.axes, components) * ~valid

        easing = 1 / (whitening + 1e-4)
        residual = -filtered(image, whitening)
        return image + conjugate_gradients(
            lambda x: filtered(x, whitening),
            lambda x: filtered(x, easing),
            residual,
            _MOST_STEPS,
            _LEAST_GAIN * 2 * len(image) * sum(image.shape[1:]),
        )
