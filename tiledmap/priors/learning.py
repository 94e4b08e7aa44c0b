"""Fitting the clique mixture to noisy cliques, by stepwise stochastic EM.

Each step assigns a fresh batch of examples to the components, and moves those towards their new
members. An example that had helped to shape a component would favour that component, so fresh
batches settle in a fraction of the work that passes over the same examples take.

A component is drawn at random from its posterior. Always taking the likeliest one would split pure
noise into clusters, which would then pass for scene.

Cappé and Moulines, "On-line Expectation-Maximization Algorithm for Latent Data Models", 2009.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..kernels.cliques import CHANCE_STEP, RUN
from .mixture import CLIQUES_PER_AXIS, Clique, Mixture, Scorer

_BATCH = 200  # examples for each component
_LEAST_BATCH = 4000
_KEPT = 0.3  # of the weight of earlier batches, at each step
_GUESSED_AXES, _GUESS_ROUNDS = 12, 5


@dataclass(frozen=True)
class Effort:
    """How much is spent on a mixture. Applying it costs about components · leading²."""

    components: int
    examples: int
    steps: int
    leading: int = 24  # a multiple of 4; see `Scorer.of`


@dataclass(frozen=True)
class _Moments:
    """Of each component's members. `scatter` is their covariance times their count."""

    counts: np.ndarray
    means: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, turned: np.ndarray, members: np.ndarray, components: int) -> _Moments:
        counts, size = np.bincount(members, minlength=components), turned.shape[1]
        order = np.argsort(members.astype(np.uint8), kind="stable")
        means = np.zeros((components, size), np.float32)
        scatter = np.zeros((components, size, size), np.float32)
        for at, group in enumerate(np.split(turned[order], np.cumsum(counts)[:-1])):
            if len(group):
                means[at] = np.ones(len(group), np.float32) @ group / len(group)
                group -= means[at]
                scatter[at] = group.T @ group
        return cls(counts.astype(float), means, scatter)

    def joined(self, other: _Moments, own_weight: float = 1.0) -> _Moments:
        counts = own_weight * self.counts + other.counts
        share = other.counts / np.maximum(counts, 1e-30)
        apart = other.means - self.means
        bridge = apart * np.sqrt(own_weight * self.counts * share).astype(np.float32)[:, None]
        scatter = own_weight * self.scatter + other.scatter + bridge[:, :, None] * bridge[:, None]
        return _Moments(counts, self.means + share.astype(np.float32)[:, None] * apart, scatter)

    def occupied(self) -> _Moments:
        used = self.counts > 0.5
        return _Moments(self.counts[used], self.means[used], self.scatter[used])

    def covariances(self) -> np.ndarray:
        """Few examples show false correlations, so those are shrunk."""
        size = self.means.shape[1]
        found = self.scatter * (2 / (size + 2 * self.counts))[:, None, None]
        variances = np.einsum("kii->ki", self.scatter) / self.counts[:, None]
        np.einsum("kii->ki", found)[...] = np.maximum(variances, 1)
        return found


def fit(
    clique: Clique,
    examples: np.ndarray,
    noise: np.ndarray,
    effort: Effort,
    random: np.random.Generator,
    start: Mixture | None = None,
) -> Mixture:
    """From float32 cliques as rows. No component may be narrower than the covariance `noise`."""
    most = len(examples) // (CLIQUES_PER_AXIS * clique.size)
    components = int(np.clip(most, 1, effort.components))
    parts = max(len(examples) // max(_BATCH * components, _LEAST_BATCH), 1)
    centre, basis = (start.centre, start.basis) if start else _axes(examples[::parts], noise)
    turned = examples - centre.astype(np.float32)
    for first in range(0, len(turned), _LEAST_BATCH):  # in place, as the examples are many
        turned[first : first + _LEAST_BATCH] @= basis.T.astype(np.float32)
    # With Gumbel noise added to the costs, the cheapest component is a draw from the posterior.
    slack = len(examples) // parts + 1
    chance = random.standard_exponential(2 * slack + CHANCE_STEP * effort.components, np.float32)
    chance = np.pad(2 * np.log(chance + np.float32(1e-30)), (0, RUN))

    def scorer_of(moments: _Moments) -> Scorer:
        found = moments.counts, moments.means, moments.covariances()
        return Scorer.of(basis, centre, *found, effort.leading)

    def assigned(scorer: Scorer, part: int) -> _Moments:
        starts = np.arange(part, len(examples), parts) * clique.size
        drawn = chance[random.integers(slack) :]
        members = scorer(examples, starts, np.arange(clique.size), drawn)
        return _Moments.of(turned[part::parts], members, len(scorer.leading))

    if start:
        moments = assigned(start.scorer(), 0).occupied()
    else:
        guess = _first_guess(turned[::parts], components, random)
        moments = _Moments.of(turned[::parts], guess, components).occupied()
    for step in range(1, effort.steps + 1 if len(moments.counts) > 1 else 0):
        moments = moments.joined(assigned(scorer_of(moments), step % parts), _KEPT).occupied()
    scorer = scorer_of(moments)
    moments = reduce(_Moments.joined, (assigned(scorer, x) for x in range(parts))).occupied()
    covariances = moments.covariances()
    variances, axes = np.linalg.eigh(covariances)
    variances = np.maximum(variances, np.maximum(1e-10 * variances[:, -1:], 1))
    found = moments.counts, moments.means.astype(float), variances, axes
    return Mixture(clique, centre, basis, *found, np.einsum("kii->ki", covariances), effort.leading)


def _axes(examples: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre, and the principal axes once the noise is white, strongest first."""
    whitener = np.linalg.inv(np.linalg.cholesky(noise))
    centre = examples.mean(axis=0, dtype=float)
    centred = examples - centre
    principal = np.linalg.eigh(whitener @ (centred.T @ centred) @ whitener.T)[1]
    return centre, principal[:, ::-1].T @ whitener


def _first_guess(turned: np.ndarray, components: int, random: np.random.Generator) -> np.ndarray:
    """A few rounds of k-means. In logarithms, or the few strongest edges would take every group."""
    points = turned[:, :_GUESSED_AXES]
    points = np.sign(points) * np.log1p(np.abs(points) / 2)
    members = np.zeros(len(points), np.intp)
    centres = points[random.choice(len(points), components, replace=False)]
    for _ in range(_GUESS_ROUNDS):
        members = ((centres * centres).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
        centres = _Moments.of(points, members, components).occupied().means
    return members
