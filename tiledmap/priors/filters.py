"""Applying the mixture to an image: each clique by its likeliest component, the overlaps averaged.

Given its component k, a clique is Gaussian, so both things that `clean` asks of it are linear:

    wiener      x̂ = μₖ + Σₖ (Σₖ + N)⁻¹ (y - μₖ)     the clique without its noise, of covariance N
    predictor   x̂ᵢ = xᵢ - [Σₖ⁻¹ (x - μₖ)]ᵢ / Σₖ⁻¹ᵢᵢ    each sample, given the rest of the clique

A `CliqueFilter` takes a float32 image of (band, y, x), and gives the change x̂ - y at each sample.
Neighbouring cliques say much the same, so it may take only every second or third one in a row,
moved on by one in each row. They are counted from the raster's corner, whatever the tile.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..kernels import cliques as kernels
from ..kernels.simd import LANES, aligned, round_up
from .mixture import Clique, Mixture, Scorer

_NO_PLANES, _FULL_TRUST = np.empty((0, 0, 0), np.float32), np.empty(0, np.float32)


@dataclass(frozen=True)
class Choices:
    """The cliques that are used, by the flat index of their first pixel, and their components."""

    starts: np.ndarray
    components: np.ndarray


@dataclass(frozen=True)
class CliqueFilter:
    clique: Clique
    scorer: Scorer
    maps: np.ndarray
    weights: np.ndarray
    stride: int

    @classmethod
    def of(
        cls, mixture: Mixture, matrices: np.ndarray, weights: np.ndarray, stride: int = 1
    ) -> CliqueFilter:
        """Each component's matrix acts on a clique's difference from the component's mean."""
        clique, count = mixture.clique, len(matrices)
        constants = -np.einsum("kij,kj->ki", matrices, mixture.clique_means)
        affine = _in_vectors(np.concatenate([constants[:, None], matrices.mT], axis=1))
        maps = affine.reshape(count, clique.size + 1, -1, LANES).swapaxes(1, 2)
        # A small clique has few others to make up for those that are left out.
        stride = max(min(stride, clique.rows - 1, clique.columns - 1), 1)
        by_row = _in_vectors(weights.reshape(count, clique.rows, -1))
        return cls(clique, mixture.scorer(), maps, by_row, stride)

    @classmethod
    def wiener(cls, mixture: Mixture, stride: int) -> CliqueFilter:
        """The filter that removes noise.

        Components that let less noise through weigh more, and so does the middle of a clique.
        """
        signal, clique = mixture.signal, mixture.clique
        kept = signal.variances / (signal.variances + 1)
        weight = np.maximum((kept**2).sum(axis=1, keepdims=True), 0.5) ** -0.4
        down, across = (
            np.sin(np.pi * (np.arange(x) + 0.5) / x) for x in (clique.rows, clique.columns)
        )
        window = np.repeat(np.sqrt(np.outer(down, across)), clique.bands)
        matrices = np.linalg.inv(mixture.basis) @ signal.combined(kept - 1) @ mixture.basis
        return cls.of(mixture, matrices, weight * window, stride)

    @classmethod
    def predictor(cls, mixture: Mixture, stride: int = 1) -> CliqueFilter:
        """The filter that moves each sample to its mean given the rest, weighed by precision.

        Each band's level is left free, or unusual ground would be pulled towards the usual.
        """
        precisions, pixels = mixture.precisions(), mixture.clique.rows * mixture.clique.columns
        levels = np.tile(np.eye(mixture.clique.bands), (pixels, 1))
        pulls = precisions @ levels
        precisions = (precisions - pulls @ np.linalg.solve(levels.T @ pulls, pulls.mT)) / pixels
        own = np.einsum("kii->ki", precisions)
        found = cls.of(mixture, -precisions / own[:, :, None], own, stride)
        return replace(found, weights=found.weights * found.stride)

    @property
    def reach(self) -> int:
        return self.clique.reach + (self.stride > 1)

    def without_constants(self) -> CliqueFilter:
        maps = self.maps.copy()
        maps[:, :, 0] = 0
        return replace(self, maps=maps)

    def choose(self, image: np.ndarray, corner: tuple[int, int] = (0, 0)) -> Choices:
        """For an image that lies at `corner` of the raster."""
        last, stride = image.shape[2] - self.clique.columns, self.stride
        used = np.zeros((image.shape[1] - self.clique.rows + 1, image.shape[2]), bool)
        for row in range(stride):
            used[row::stride, -(sum(corner) + row) % stride : last + 1 : stride] = True
        used[:, [0, last]] = True  # or no clique might hold a corner
        starts = np.flatnonzero(used)
        return Choices(starts, self.scorer(_planes(image), starts, self._offsets(image)))

    def __call__(self, image: np.ndarray, choices: Choices) -> tuple[np.ndarray, np.ndarray]:
        """Give each sample's change, averaged over its cliques, and the sum of their weights."""
        totals = np.empty(image.shape, np.float32)
        return self._average(image, choices, _FULL_TRUST, np.inf, totals), totals

    def change(
        self, image: np.ndarray, choices: Choices, valid: np.ndarray, limit: float
    ) -> np.ndarray:
        """Give each sample's change, clipped to ±`limit`.

        Cliques that hold made-up samples count only where there is nothing better.
        """
        trust = _FULL_TRUST
        if not valid.all():
            missing = np.pad(self.clique.missing(valid), ((0, 0), (0, self.clique.columns - 1)))
            doubt = 1 + 4 * missing.take(choices.starts).astype(np.float32)
            trust = 1 / (doubt * doubt)
        return self._average(image, choices, trust, limit, _NO_PLANES)

    def _average(
        self,
        image: np.ndarray,
        choices: Choices,
        trust: np.ndarray,
        limit: float,
        totals: np.ndarray,
    ) -> np.ndarray:
        means = np.empty(image.shape, np.float32)
        cliques = choices.starts, self._offsets(image), choices.components, trust
        tables = _on_cache_lines(self.maps), _on_cache_lines(self.weights)
        kernels.accumulate(_planes(image), *cliques, *tables, limit, means, totals)
        return means

    def _offsets(self, image: np.ndarray) -> np.ndarray:
        shape = self.clique.rows, self.clique.columns, len(image)
        row, column, band = np.indices(shape).reshape(3, -1)
        return (band * image.shape[1] + row) * image.shape[2] + column


def _planes(image: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(image, np.float32)


def _on_cache_lines(table: np.ndarray) -> np.ndarray:
    copy = aligned(table.shape, np.float32)
    copy[...] = table
    return copy


def _in_vectors(rows: np.ndarray) -> np.ndarray:
    padded = np.zeros((*rows.shape[:-1], round_up(rows.shape[-1])), np.float32)
    padded[..., : rows.shape[-1]] = rows
    return padded
