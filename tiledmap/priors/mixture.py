"""The prior of `clean`: a Gaussian mixture over cliques, learned from the scene itself.

A *clique* x is a small square of pixels across a few bands. Every clique of the image, at every
position, is taken to come from one of K Gaussians:

    p(x) = Σₖ πₖ · N(x; μₖ, Σₖ)

One component stands for flat ground, another for an edge in some direction, and so on. Only noisy
cliques y = x + n can be seen. If the noise n is Gaussian with a known covariance, those follow the
same mixture with that covariance added to each Σₖ, so the prior can be fitted to them directly.

`learning.fit` makes a `Mixture`, and `filters.CliqueFilter` applies it.

Zoran and Weiss, "From Learning Models of Natural Image Patches to Whole Image Restoration", 2011.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..kernels import cliques as kernels
from ..kernels.cliques import GROUP
from ..kernels.simd import round_up

_OVERLAP = 3  # examples overlap, so it takes about this many to tell as much as one that does not
_PLAIN_SHARE = 0.2
CLIQUES_PER_AXIS = 12  # the examples that a component needs for each of its dimensions
_NO_CHANCE = np.empty(0, np.float32)


@dataclass(frozen=True)
class Clique:
    """The shape of a clique. Its samples are in the order row, column, band."""

    rows: int
    columns: int
    bands: int

    @property
    def size(self) -> int:
        return self.rows * self.columns * self.bands

    @property
    def reach(self) -> int:
        return max(self.rows, self.columns) - 1

    @classmethod
    def fitting(cls, side: int, valid: np.ndarray) -> Clique:
        """A square of `side`, or less if the sample is too small or ragged to learn that from."""
        present = np.asarray(valid.any(axis=0))
        blank_rows = np.flatnonzero(~present.any(axis=1))
        rows = int(np.diff(blank_rows, prepend=-1, append=len(present)).max()) - 1
        for length in range(side, 0, -1):
            clique = cls(max(min(length, rows), 1), min(length, valid.shape[2]), len(valid))
            if (
                np.count_nonzero(clique.missing(present[None]) == 0)
                >= CLIQUES_PER_AXIS * clique.size
            ):
                break
        return replace(
            clique,
            rows=max(clique.rows, min(2, rows)),
            columns=max(clique.columns, min(2, valid.shape[2])),
        )

    def missing(self, valid: np.ndarray) -> np.ndarray:
        """How many samples each clique lacks."""
        lacking = (~valid).sum(axis=0, dtype=np.int16)
        height, width = len(lacking) - self.rows + 1, lacking.shape[1] - self.columns + 1
        across = np.add.reduce(
            [lacking[:, x : x + width] for x in range(self.columns)], dtype=np.int16
        )
        return np.add.reduce([across[y : y + height] for y in range(self.rows)], dtype=np.int16)

    def draw(
        self,
        image: np.ndarray,
        valid: np.ndarray,
        count: int,
        random: np.random.Generator,
        infill: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> np.ndarray:
        """Draw cliques at random, as rows. Those with gaps are used only if whole ones are few."""
        missing = self.missing(valid)
        needed, most = min(CLIQUES_PER_AXIS * self.size, missing.size), 0
        if np.count_nonzero(missing == 0) < needed:
            most = min(np.partition(missing.ravel(), needed - 1)[needed - 1], self.size - 1)
            image = infill(image, valid) if infill else image
        places = np.flatnonzero(missing <= most)
        if len(places) > count:  # one from each of `count` equal parts
            ends = np.arange(count + 1) * len(places) // count
            places = places[random.integers(ends[:-1], ends[1:])]
        interleaved = np.ascontiguousarray(np.moveaxis(image, 0, -1), np.float32)
        views = sliding_window_view(interleaved, (self.rows, self.columns, self.bands))
        return views[np.divmod(places, missing.shape[1])].reshape(len(places), self.size)


@dataclass(frozen=True)
class Scorer:
    """Finds each clique's likeliest component."""

    basis: np.ndarray
    leading: np.ndarray
    trailing: np.ndarray

    @classmethod
    def of(
        cls,
        basis: np.ndarray,
        centre: np.ndarray,
        counts: np.ndarray,
        means: np.ndarray,
        covariances: np.ndarray,
        leading: int,
    ) -> Scorer:
        """Correlations count among the `leading` axes alone, which saves most of the work."""
        (count, size), axes = means.shape, round_up(means.shape[1], GROUP)
        full = min(leading, axes)
        own, among = min(full, size), np.tile(np.eye(full), (count, 1, 1))
        among[:, :own, :own] = covariances[:, :own, :own]
        roots = np.linalg.cholesky(among)
        whiteners = np.linalg.inv(roots)
        shifts = -np.einsum("kij,kj->ki", whiteners[:, :, :own], means[:, :own])
        rest = np.ones((count, axes - full))
        rest[:, : size - own] = (np.einsum("kii->ki", covariances) + means**2)[:, own:]
        penalties = 2 * np.log(np.einsum("kii->ki", roots)).sum(axis=1) + np.log(rest).sum(axis=1)
        return cls(
            _blocked(basis, -basis @ centre),
            _blocked(whiteners, shifts),
            _blocked(1 / rest, penalties - 2 * np.log(counts)),
        )

    def __call__(
        self,
        image: np.ndarray,
        starts: np.ndarray,
        offsets: np.ndarray,
        chance: np.ndarray = _NO_CHANCE,
    ) -> np.ndarray:
        tables = self.basis, self.leading, self.trailing
        return kernels.choose(image.ravel(), starts, offsets, *tables, chance)


@dataclass(frozen=True)
class Mixture:
    """A fitted prior, in coordinates basis · (clique - centre) that give white noise of σ = 1."""

    clique: Clique
    centre: np.ndarray
    basis: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    variances: np.ndarray  # (component, axis), noise included
    axes: np.ndarray
    diagonals: np.ndarray  # the variances along the `basis`, as they were measured
    leading: int  # see `Scorer.of`

    def combined(self, strengths: np.ndarray) -> np.ndarray:
        """For each component, the matrix with these eigenvalues on its axes."""
        return (self.axes * strengths[:, None]) @ self.axes.transpose(0, 2, 1)

    @property
    def clique_means(self) -> np.ndarray:
        return self.means @ np.linalg.inv(self.basis).T + self.centre

    def precisions(self) -> np.ndarray:
        """Each component's inverse covariance, in the coordinates of the image's own samples."""
        return self.basis.T @ self.combined(1 / self.variances) @ self.basis

    @cached_property
    def signal(self) -> Mixture:
        """The mixture of the scene alone, whose `variances` hold no noise.

        Few examples spread the eigenvalues of pure noise over a known range (Marchenko and Pastur),
        and only those beyond it show a direction of the scene. Fainter detail is still seen in the
        variances along the shared `basis`, which are far surer, and is added back there. The range
        holds only if the noise is just as modelled, so the plain estimate keeps a share.
        """
        ratio = (self.clique.size / np.maximum(self.counts / _OVERLAP, self.clique.size))[:, None]
        is_clear, middle = self.variances > (1 + np.sqrt(ratio)) ** 2, self.variances + 1 - ratio
        spikes = (middle + np.sqrt(np.maximum(middle**2 - 4 * self.variances, 0))) / 2 - 1
        explained = np.einsum("kij,kj->ki", self.axes**2, (self.variances - 1) * is_clear)
        covariances = self.combined(spikes * is_clear)
        np.einsum("kii->ki", covariances)[...] += np.maximum(self.diagonals - explained - 1, 0)
        covariances += _PLAIN_SHARE * (self.combined(self.variances - 1) - covariances)
        variances, axes = np.linalg.eigh(covariances)
        return replace(self, variances=np.maximum(variances, 0), axes=axes)

    def posterior_variances(self) -> np.ndarray:
        """Of a sample once the noise is removed, as (band, component), in the image's own units."""
        signal, back = self.signal.variances, np.linalg.inv(self.basis)
        left = ((back @ self.signal.axes) ** 2 * (signal / (signal + 1))[:, None]).sum(axis=2)
        by_band = left.reshape(len(left), -1, self.clique.bands).mean(axis=1).T
        # A component may look perfectly flat, yet its level is no surer than a clique's mean.
        return np.maximum(by_band, 1 / self.clique.size).astype(np.float32)

    def scorer(self) -> Scorer:
        covariances = self.combined(self.variances)
        return Scorer.of(
            self.basis, self.centre, self.counts, self.means, covariances, self.leading
        )


def _blocked(matrix: np.ndarray, constants: np.ndarray) -> np.ndarray:
    """Affine maps in groups of rows: (..., group, constant and then each input, row)."""
    *stack, count, inputs = matrix.shape
    rows = np.zeros((*stack, round_up(count, GROUP), inputs + 1), np.float32)
    rows[..., :count, 0], rows[..., :count, 1:] = constants, matrix
    return np.ascontiguousarray(rows.reshape(*stack, -1, GROUP, inputs + 1).swapaxes(-1, -2))


def clique_side(bands: int, drowned: bool = False) -> int:
    """Fewer bands leave room for more pixels. Noise that drowns the scene needs wider cliques."""
    return ({1: 8, 2: 8, 3: 5, 4: 5} if drowned else {1: 6, 2: 5, 3: 4, 4: 4}).get(bands, 3)
