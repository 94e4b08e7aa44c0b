"""Applying the mixture to an image: each clique by its likeliest component, the overlaps averaged.

Given its component k, a clique is Gaussian, so both things that `clean` asks of it are linear:

    wiener      x̂ = μₖ + Σₖ (Σₖ + N)⁻¹ (y - μₖ)     the clique without its noise, of covariance N
    predictor   x̂ᵢ = xᵢ - [Σₖ⁻¹ (x - μₖ)]ᵢ / Σₖ⁻¹ᵢᵢ    each sample, given the rest of the clique

A `CliqueFilter` takes a float32 image of (band, y, x), and gives the change x̂ - y at each sample.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..kernels import cliques as kernels
from ..kernels.cliques import RUN
from ..kernels.simd import LANES, aligned, is_aligned, round_up
from .mixture import Clique, Mixture, Scorer


@dataclass(frozen=True)
class CliqueFilter:
    clique: Clique
    scorer: Scorer
    maps: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, mixture: Mixture, matrices: np.ndarray, weights: np.ndarray) -> CliqueFilter:
        """Each component's matrix acts on a clique's difference from the component's mean."""
        clique = mixture.clique
        constants = -np.einsum("kij,kj->ki", matrices, mixture.clique_means)
        affine = np.concatenate([constants[:, None], matrices.transpose(0, 2, 1)], axis=1)
        return cls(
            clique, mixture.scorer(), _in_spans(clique, affine), _in_spans(clique, weights[:, None])
        )

    @classmethod
    def wiener(cls, mixture: Mixture) -> CliqueFilter:
        """The filter that removes noise. Components that let less noise through weigh more."""
        signal = mixture.signal_variances()
        kept = signal / (signal + 1)
        weight = np.maximum((kept**2).sum(axis=1, keepdims=True), 0.5) ** -0.5
        matrices = (
            np.linalg.inv(mixture.basis) @ mixture.combined((kept - 1) * weight) @ mixture.basis
        )
        return cls.of(mixture, matrices, np.broadcast_to(weight, kept.shape))

    @classmethod
    def predictor(cls, mixture: Mixture) -> CliqueFilter:
        """The filter that moves each sample to its mean given the rest, weighed by precision."""
        precisions = mixture.precisions() / (mixture.clique.rows * mixture.clique.columns)
        return cls.of(mixture, -precisions, np.einsum("kii->ki", precisions))

    def without_constants(self) -> CliqueFilter:
        maps = self.maps.copy()
        maps[:, :, 0] = 0
        return replace(self, maps=maps)

    def choose(self, image: np.ndarray) -> np.ndarray:
        """Find each clique's likeliest component. `image` must come from `prepared`."""
        rows = image.shape[1] - self.clique.rows + 1
        columns = image.shape[2] - self.clique.columns + 1
        choices, scorer = np.empty((rows, round_up(columns, RUN)), np.uint8), self.scorer
        kernels.choose(
            image,
            self._offsets(image),
            scorer.basis,
            scorer.leading,
            scorer.trailing,
            scorer.penalties,
            choices,
        )
        return choices

    def __call__(
        self, image: np.ndarray, choices: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give each sample's change, averaged over its cliques, and the sum of their weights."""
        totals = np.empty(image.shape, np.float32)
        return self._average(image, None, choices, np.inf, totals), totals

    def change(
        self,
        image: np.ndarray,
        trust: np.ndarray | None,
        limit: float,
        choices: np.ndarray | None = None,
    ) -> np.ndarray:
        """Give each sample's change, clipped to ±`limit`. `trust` weighs each clique."""
        return self._average(image, trust, choices, limit, np.empty((0, 0, 0), np.float32))

    def _average(
        self,
        image: np.ndarray,
        trust: np.ndarray | None,
        choices: np.ndarray | None,
        limit: float,
        totals: np.ndarray,
    ) -> np.ndarray:
        image = prepared(image)
        choices = self.choose(image) if choices is None else choices
        if trust is None:
            trust = np.ones((len(choices), image.shape[2] - self.clique.columns + 1), np.float32)
        means, tables = np.empty_like(image), (prepared(self.maps), prepared(self.weights))
        kernels.accumulate(
            image, self._offsets(image), choices, trust, *tables, limit, means, totals
        )
        return means

    def _offsets(self, image: np.ndarray) -> np.ndarray:
        row, column, band = np.indices((self.clique.rows, self.clique.columns, len(image))).reshape(
            3, -1
        )
        return (band * image.shape[1] + row) * image.shape[2] + column


def prepared(array: np.ndarray) -> np.ndarray:
    """Convert to aligned float32 with spare room, as kernels read a little past the end."""
    if array.dtype == np.float32 and is_aligned(array):
        return array
    copy = aligned(array.shape, np.float32)
    copy[...] = array
    return copy


def _in_spans(clique: Clique, rows: np.ndarray) -> np.ndarray:
    """Cut each clique row into vectors, or spans, to give (component, span, input, lane)."""
    count, inputs, length = *rows.shape[:2], clique.columns * clique.bands
    padded = np.zeros((count, inputs, clique.rows, round_up(length)), np.float32)
    padded[..., :length] = rows.reshape(count, inputs, clique.rows, length)
    return padded.reshape(count, inputs, -1, LANES).transpose(0, 2, 1, 3)


def trust_in(clique: Clique, valid: np.ndarray) -> np.ndarray | None:
    """Cliques that hold made-up samples count only where there is nothing better."""
    if valid.all():
        return None
    doubt = 1 + 4 * clique.missing(valid).astype(np.float32)
    return 1 / (doubt * doubt)
