"""A Gaussian Markov field for what lies far from data: a mix of membrane, thin plate and more.

With L the lattice's Laplacian, its precision is tension · L + L² + stiffness · L³. A rough image is
nearly all membrane. Terrain is a thin plate over a few pixels, and slackens over many.
Ridges, valleys and edges run on into a hole, so L is made to couple pixels more along them.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from .images import Bands, spread

_LAGS = (1, 2, 4, 8, 16)
_TENSIONS = 2.0 ** np.arange(-12, 7, 0.5)
_STIFFNESSES = (0.0, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
_FREQUENCIES = 128
_LEAST_DIFFERENCES = 30
_GRAIN_SCALE = 12  # the direction of the ground's grain is averaged over this many cells
_ISOTROPY = 0.2  # it keeps the coupling along the grain within six times that across it
_TRUST_IN_FILLED = 0.3  # the weight of a gradient that was itself filled in
_SLACKER = 16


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

    def span(self, planes: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The `free` pixels of each plane, following the grain that a first solution shows.

        The fit sees short lags only, and real ground keeps its slopes for longer than the fitted
        field does. So the estimate is the mean of its mode and that of a much slacker field.
        """
        if free.all() or not free.any():
            return planes
        steered = _along_the_grain(self.mode(planes, free), free)
        slack = Surface(self.tension / _SLACKER, 0.0)
        modes = (x.mode(planes, free, steered) / 2 for x in (self, slack))
        return np.where(free, sum(modes), planes)

    def mode(
        self, planes: np.ndarray, free: np.ndarray, laplacian: sparse.csr_matrix | None = None
    ) -> np.ndarray:
        """The likeliest values of the `free` pixels of each plane, given the rest."""
        unknown, flat = free.ravel(), planes.reshape(len(planes), -1).astype(float)
        laplacian = _laplacian(*free.shape) if laplacian is None else laplacian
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


def _along_the_grain(planes: np.ndarray, filled: np.ndarray) -> sparse.csr_matrix:
    """The Laplacian whose conductivity is the inverse structure tensor, with a determinant of 1."""
    if min(filled.shape) < 2:
        return _laplacian(*filled.shape)
    tensor = np.zeros((3, *filled.shape))
    for plane in planes:
        down, across = np.gradient(plane / spread(plane))
        tensor += down * down, across * across, down * across
    tensor *= np.where(filled, _TRUST_IN_FILLED, 1)
    tensor = ndimage.gaussian_filter(tensor, (0, _GRAIN_SCALE, _GRAIN_SCALE))
    yy, xx, xy = (tensor / np.maximum(tensor[0] + tensor[1], 1e-30)).reshape(3, -1)
    yy, xx = yy + _ISOTROPY, xx + _ISOTROPY
    size = np.sqrt(yy * xx - xy * xy)
    weights = sparse.bmat([[sparse.diags(x / size) for x in y] for y in ((xx, -xy), (-xy, yy))])
    gradients = [_gradient(*filled.shape, *signs) for signs in product((-1, 1), repeat=2)]
    return sparse.csr_matrix(sum(x.T @ (weights @ x) for x in gradients) / len(gradients))


def _gradient(rows: int, columns: int, down: int, across: int) -> sparse.csr_matrix:
    """Differences down and then across, each taken to the side that its sign names."""
    pixels = sparse.eye(rows * columns, format="csr")
    y, x = np.indices((rows, columns)).reshape(2, -1)
    below = pixels[np.clip(y + down, 0, rows - 1) * columns + x]
    beside = pixels[y * columns + np.clip(x + across, 0, columns - 1)]
    return sparse.vstack([down * (below - pixels), across * (beside - pixels)], "csr")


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
