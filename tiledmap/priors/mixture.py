"""The prior of `clean`: a Gaussian mixture over cliques, learned from the scene itself.

A *clique* x is a small square of pixels across a few bands. Every clique of the image, at every
position, is taken to come from one of K Gaussians:

    p(x) = Σₖ πₖ · N(x; μₖ, Σₖ)

One component stands for flat ground, another for an edge in some direction, and so on. Only noisy
cliques y = x + n can be seen. If the noise n is Gaussian with a known covariance, those follow the
same mixture with that covariance added to each Σₖ, so the prior can be fitted to them directly.

`fit` takes noisy cliques as rows, with the noise's covariance, and gives a `Mixture`.

Zoran and Weiss, "From Learning Models of Natural Image Patches to Whole Image Restoration", 2011.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..kernels import cliques as kernels
from ..kernels.cliques import GROUP, RUN
from ..kernels.simd import aligned, round_up

_LEADING_AXES = 32  # treating the others as uncorrelated halves the work and lost 0.003 dB
_SHARE_DRAWN, _FEW_CLIQUES = 0.4, 16_000
_CLIQUES_PER_AXIS = 12  # the examples that a component needs for each of its dimensions
_FAINT_SHARE = 0.3  # of a variance just above that of the noise; the rest is chance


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
                >= _CLIQUES_PER_AXIS * clique.size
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
        self, image: np.ndarray, valid: np.ndarray, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """Draw cliques at random, as rows. Those with gaps are used only if whole ones are few."""
        missing = self.missing(valid)
        needed = min(_CLIQUES_PER_AXIS * self.size, missing.size) - 1
        places = np.flatnonzero(
            missing <= min(np.partition(missing.ravel(), needed)[needed], self.size - 1)
        )
        # Cliques that overlap teach the same, so a small scene's fit costs in proportion to it.
        count = min(count, max(int(_SHARE_DRAWN * len(places)), _FEW_CLIQUES))
        places = (
            np.sort(random.choice(places, count, replace=False)) if len(places) > count else places
        )
        views = sliding_window_view(
            np.moveaxis(image, 0, -1).copy(), (self.rows, self.columns, self.bands)
        )
        return views[np.divmod(places, missing.shape[1])].reshape(len(places), self.size)


@dataclass(frozen=True)
class Scorer:
    """What the kernels need to find each clique's likeliest component."""

    basis: np.ndarray
    leading: np.ndarray
    trailing: np.ndarray
    penalties: np.ndarray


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

    def combined(self, strengths: np.ndarray) -> np.ndarray:
        """For each component, the matrix with these eigenvalues on its axes."""
        return (self.axes * strengths[:, None]) @ self.axes.transpose(0, 2, 1)

    @property
    def clique_means(self) -> np.ndarray:
        return self.means @ np.linalg.inv(self.basis).T + self.centre

    def precisions(self) -> np.ndarray:
        """Each component's inverse covariance, in the coordinates of the image's own samples."""
        return self.basis.T @ self.combined(1 / self.variances) @ self.basis

    def signal_variances(self) -> np.ndarray:
        """The variances less the noise, and less the spread that few examples give eigenvalues."""
        ratio = (self.clique.size / np.maximum(self.counts, self.clique.size))[:, None]
        middle = self.variances + 1 - ratio
        spike = (middle + np.sqrt(np.maximum(middle**2 - 4 * self.variances, 0))) / 2 - 1
        return np.where(self.variances > (1 + np.sqrt(ratio)) ** 2, spike, 0)

    def posterior_variances(self) -> np.ndarray:
        """Of a sample once the noise is removed, as (band, component), in the image's own units."""
        signal, back = self.signal_variances(), np.linalg.inv(self.basis)
        # Detail that is too faint to be told from noise is lost whole.
        faint = np.where(signal > 0, 0, _FAINT_SHARE * (self.variances - 1))
        left = ((back @ self.axes) ** 2 * (signal / (signal + 1) + faint)[:, None]).sum(axis=2)
        by_band = left.reshape(len(left), -1, self.clique.bands).mean(axis=1).T
        # A component may look perfectly flat, yet its level is no surer than a clique's mean.
        return np.maximum(by_band, 1 / self.clique.size).astype(np.float32)

    def scorer(self) -> Scorer:
        count, size = self.means.shape
        axes = round_up(size, GROUP)
        full, padded = min(_LEADING_AXES, axes), round_up(count, GROUP)
        covariances, means = np.tile(np.eye(axes), (padded, 1, 1)), np.zeros((padded, axes))
        covariances[:count, :size, :size] = self.combined(self.variances)
        means[:count, :size] = self.means
        roots = np.linalg.cholesky(covariances[:, :full, :full])
        whiteners = np.linalg.inv(roots)
        rest = np.einsum("kii->ki", covariances)[:, full:] + means[:, full:] ** 2
        penalties = 2 * np.log(np.einsum("kii->ki", roots)).sum(axis=1) + np.log(rest).sum(axis=1)
        penalties[:count] -= 2 * np.log(self.counts)
        penalties[count:] = np.inf
        return Scorer(
            _blocked(self.basis, -self.basis @ self.centre),
            np.array(
                [_blocked(w, -w @ mean[:full]) for w, mean in zip(whiteners, means, strict=True)]
            ),
            _blocked(1 / rest, np.zeros(padded)),
            penalties.astype(np.float32),
        )


def _blocked(matrix: np.ndarray, constants: np.ndarray) -> np.ndarray:
    """An affine map in groups of rows: (group, constant and then each input, row)."""
    rows = np.zeros((round_up(len(matrix), GROUP), matrix.shape[1] + 1), np.float32)
    rows[: len(matrix), 0], rows[: len(matrix), 1:] = constants, matrix
    return np.ascontiguousarray(rows.reshape(-1, GROUP, rows.shape[1]).transpose(0, 2, 1))


def fit(
    clique: Clique,
    examples: np.ndarray,
    noise: np.ndarray,
    components: int,
    passes: int,
    random: np.random.Generator,
    start: Mixture | None = None,
) -> Mixture:
    """Fit the prior by stochastic EM. No component may be narrower than the covariance `noise`.

    Each example's component is drawn at random from its posterior. Always taking the likeliest one
    would split pure noise into clusters, which would then pass for scene.
    """
    if start is None:
        whitener = np.linalg.inv(np.linalg.cholesky(noise))
        centre = examples.mean(axis=0, dtype=float)
        centred = examples - centre
        principal = np.linalg.eigh(whitener @ (centred.T @ centred) @ whitener.T)[1]
        basis = principal[:, ::-1].T @ whitener
    else:
        centre, basis = start.centre, start.basis
    turned = (examples - centre.astype(np.float32)) @ basis.T.astype(np.float32)
    components = int(np.clip(len(examples) // (_CLIQUES_PER_AXIS * clique.size), 1, components))
    mixture = start or _estimate(
        clique, centre, basis, turned, _first_guess(turned, clique, components)
    )
    width = round_up(len(examples), RUN)
    # An odd number of cache lines between the rows keeps them from evicting one another.
    planes = aligned((clique.size, width + RUN // 2), np.float32)
    planes[:, : len(examples)] = examples.T
    offsets = np.arange(clique.size) * planes.shape[1]
    draws = width * round_up(len(mixture.counts), GROUP) + passes
    # With Gumbel noise added to the costs, the cheapest component is a draw from the posterior.
    chance = -2 * np.log(random.standard_exponential(draws, np.float32) + np.float32(1e-30))
    for turn in range(passes if len(mixture.counts) > 1 or start else 0):
        scorer = mixture.scorer()
        costs = aligned((len(scorer.penalties), width), np.float32)
        kernels.distances(
            planes, 0, width, offsets, scorer.basis, scorer.leading, scorer.trailing, costs
        )
        costs += scorer.penalties[:, None]
        costs -= chance[turn : turn + costs.size].reshape(costs.shape)
        mixture = _estimate(clique, centre, basis, turned, costs.argmin(axis=0)[: len(examples)])
    return mixture


def _first_guess(turned: np.ndarray, clique: Clique, components: int) -> np.ndarray:
    """Start EM by grouping the cliques by contrast, and then by the gradient's direction."""
    detail = turned[:, min(clique.bands, clique.size - 1) :]
    directions = 4 if components >= 8 and detail.shape[1] > 1 else 1
    order = np.argsort(np.argsort(np.einsum("ij,ij->i", detail, detail), kind="stable"))
    contrast = order * (components // directions) // len(turned)
    if directions == 1:
        return contrast
    one, two = detail[:, :2].T
    return 4 * contrast + 2 * (np.abs(one) > np.abs(two)) + (one * two > 0)


def _estimate(
    clique: Clique, centre: np.ndarray, basis: np.ndarray, turned: np.ndarray, members: np.ndarray
) -> Mixture:
    counts = np.bincount(members)
    counts = counts[counts > 0]
    groups = np.split(
        turned[np.argsort(members.astype(np.uint8), kind="stable")], np.cumsum(counts)[:-1]
    )
    means, covariances = [], []
    for group in groups:
        means.append(np.ones(len(group), np.float32) @ group / len(group))
        group -= means[-1]
        covariance = (group.T @ group).astype(float) / len(group)
        doubt = clique.size / (clique.size + 2 * len(group))  # few examples show false correlations
        covariances.append((1 - doubt) * covariance + doubt * np.diag(np.diag(covariance)))
    variances, axes = np.linalg.eigh(np.array(covariances))
    floor = np.maximum(1e-10 * variances[:, -1:], 1)
    return Mixture(
        clique, centre, basis, counts, np.array(means, float), np.maximum(variances, floor), axes
    )
