"""A Gaussian Markov field for what lies far from data: a mix of membrane, thin plate and more.

With L the lattice's Laplacian, its precision is tension · L + L² + stiffness · L³. A rough image is
nearly all membrane. Terrain is a thin plate over a few pixels, and slackens over many.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .images import Bands

_LAGS = (1, 2, 4, 8, 16)
_TENSIONS = 2.0 ** np.arange(-12, 7, 0.5)
_STIFFNESSES = (0.0, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
_FREQUENCIES = 128
_LEAST_DIFFERENCES = 30


@dataclass(frozen=True)
class Surface:
    tension: float
    stiffness: float

    @classmethod
    def fit(cls, sample: Bands) -> Surface:
        """The mix whose second differences grow with their lag as the sample's do."""
        measured = {lag: x for lag in _LAGS if (x := _roughness(sample, lag))}
        if len(measured) < 2:
            return cls(1.0, 0.0)
        angles = (np.arange(_FREQUENCIES) + 0.5) * np.pi / _FREQUENCIES
        line = 2 - 2 * np.cos(angles)
        laplacian = line[:, None] + line
        gains = (2 - 2 * np.cos(np.outer(list(measured), angles))) ** 2

        def misfit(surface: Surface) -> float:
            bending = surface.tension + laplacian * (1 + surface.stiffness * laplacian)
            expected = (gains * (1 / (laplacian * bending)).sum(axis=0)).sum(axis=1)
            return float(np.log(expected / list(measured.values())).var())

        return min((cls(float(a), b) for a, b in product(_TENSIONS, _STIFFNESSES)), key=misfit)

    def coarser(self, factor: int) -> Surface:
        """The same field on a lattice whose cells are `factor` times as wide."""
        return Surface(self.tension * factor**2, self.stiffness / factor**2)

    def mode(self, planes: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The likeliest values of the `free` pixels of each plane, given the rest."""
        if free.all() or not free.any():
            return planes
        unknown, flat = free.ravel(), planes.reshape(len(planes), -1).astype(float)
        laplacian = _laplacian(*free.shape)
        first = laplacian[unknown]
        second = first @ laplacian
        rows = self.tension * first + second
        if self.stiffness:
            rows = rows + self.stiffness * (second @ laplacian)
        # The precision is positive definite, so it needs no pivots, which would spoil the ordering.
        factors = splu(
            rows[:, unknown].tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
        )
        for plane in flat:
            centre = plane[~unknown].mean()
            plane[unknown] = centre - factors.solve(rows @ np.where(unknown, 0, plane - centre))
        return flat.reshape(planes.shape)


def _laplacian(rows: int, columns: int) -> sparse.csr_matrix:
    def path(length: int) -> sparse.csr_matrix:
        steps = sparse.eye(length, format="csr")
        steps = steps[1:] - steps[:-1]
        return steps.T @ steps

    return sparse.kronsum(path(columns), path(rows), format="csr")


def _roughness(sample: Bands, lag: int) -> float:
    """The mean square of second differences along unbroken runs; 0 if there are too few."""
    squares, count = 0.0, 0
    for axis in (1, 2):
        values, valid = (np.moveaxis(x, axis, 0) for x in (sample.values, sample.valid))
        # A run must not bridge a gap, as the sample's cells are parted only by gaps.
        breaks = np.cumsum(~valid, axis=0, dtype=np.int32)
        whole = valid[: -2 * lag] & (breaks[2 * lag :] == breaks[: -2 * lag])
        bends = (values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag])[whole]
        squares, count = squares + float(np.square(bends, dtype=float).sum()), count + len(bends)
    return squares / count if count >= _LEAST_DIFFERENCES else 0.0
