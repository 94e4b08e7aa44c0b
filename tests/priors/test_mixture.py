import numpy as np
import pytest
from scipy import ndimage, stats
from support import grainy, terrain

from tiledmap.priors import distant
from tiledmap.priors.denoiser import UnitDenoiser
from tiledmap.priors.distant import DistantPairs
from tiledmap.priors.filters import CliqueFilter
from tiledmap.priors.learning import Effort, fit
from tiledmap.priors.mixture import Clique
from tiledmap.priors.neighbourhoods import flat_areas, square_sum


def fitted(clique, image, leading=32):
    random = np.random.default_rng(0)
    examples = clique.draw(image, image == image, 9000, random)
    return fit(clique, examples, np.eye(clique.size), Effort(8, 9000, 3, leading), random)


@pytest.mark.parametrize(
    ("shape", "stride"),
    [((3, 3, 3), 1), ((2, 5, 1), 1), ((2, 3, 5), 1), ((3, 3, 2), 2), ((4, 6, 1), 3)],
)
def test_the_filter_is_each_cliques_wiener_estimate_under_its_likeliest_component(shape, stride):
    clique, corner = Clique(*shape), (7, 3)
    image = grainy(np.resize(terrain(96), (shape[2], 96, 96)) / 100, 1).astype(np.float32)
    mixture = fitted(clique, image)
    image, back = image[:, :14, :37], np.linalg.inv(mixture.basis)
    laws = [
        stats.multivariate_normal(mean, back @ covariance @ back.T)
        for mean, covariance in zip(
            mixture.clique_means, mixture.combined(mixture.variances), strict=True
        )
    ]
    matrices = np.array([-np.linalg.inv(law.cov) for law in laws])
    weights = np.random.default_rng(0).uniform(1, 2, mixture.means.shape)
    sums, totals = np.zeros((2, *image.shape))
    for y, x in np.ndindex(15 - clique.rows, 38 - clique.columns):
        if (y + x + sum(corner)) % stride and 0 < x < 37 - clique.columns:
            continue
        place = np.s_[:, y : y + clique.rows, x : x + clique.columns]
        values = image[place].transpose(1, 2, 0).ravel()
        best = np.argmax([law.logpdf(values) for law in laws] + np.log(mixture.counts))
        change = matrices[best] @ (values - laws[best].mean)
        sums[place] += (weights[best] * change).reshape(shape).transpose(2, 0, 1)
        totals[place] += weights[best].reshape(shape).transpose(2, 0, 1)
    found = CliqueFilter.of(mixture, matrices, weights, stride)
    assert len(laws) > 1
    assert np.allclose(
        found(image, found.choose(image, corner)), (sums / totals, totals), atol=1e-3
    )


def test_beyond_the_leading_axes_a_component_is_scored_as_if_diagonal():
    clique = Clique(3, 3, 3)
    image = grainy(terrain(96, 3) / 100, 1).astype(np.float32)
    mixture = fitted(clique, image, leading=8)
    rows = clique.draw(image, image == image, 500, np.random.default_rng(1))
    turned, odds = (rows - mixture.centre) @ mixture.basis.T, []
    for mean, covariance in zip(mixture.means, mixture.combined(mixture.variances), strict=True):
        rest = np.sqrt(np.diag(covariance) + mean**2)[8:]
        leading = stats.multivariate_normal.logpdf(turned[:, :8], mean[:8], covariance[:8, :8])
        odds.append(leading + stats.norm.logpdf(turned[:, 8:], 0, rest).sum(axis=1))
    found = mixture.scorer()(rows, np.arange(500) * 27, np.arange(27))
    assert np.array_equal(found, np.argmax(np.transpose(odds) + np.log(mixture.counts), axis=1))


def test_the_fit_finds_a_known_mixture_beneath_its_noise():
    random, clique = np.random.default_rng(0), Clique(2, 3, 1)
    roots, means = random.normal(0, 3, (2, 6, 2)), np.array([np.zeros(6), np.full(6, 40)])
    scenes = [
        mean + random.normal(size=(count, 2)) @ root.T
        for mean, root, count in zip(means, roots, (30_000, 10_000), strict=True)
    ]
    examples = random.permutation(np.concatenate(scenes) + random.normal(size=(40_000, 6)))
    found = fit(clique, examples.astype(np.float32), np.eye(6), Effort(2, 40_000, 20), random)
    order, signal = np.argsort(-found.counts), found.signal
    covariances = found.basis.T @ signal.combined(signal.variances) @ found.basis
    assert found.counts[order] == pytest.approx([30_000, 10_000], rel=0.01)
    assert found.clique_means[order] == pytest.approx(means, abs=0.2)
    assert covariances[order] == pytest.approx(roots @ roots.mT, rel=0.05, abs=0.5)


def test_pure_noise_is_not_learned_as_scene():
    noise = np.random.default_rng(0).normal(size=(2, 160, 160)).astype(np.float32)
    valid = noise == noise
    denoiser = UnitDenoiser.learn(
        Clique(5, 5, 2), np.eye(50), noise, valid, np.random.default_rng(0)
    )
    assert (noise + denoiser.posterior(noise, valid)[0]).std() < 0.1


def test_distant_pairs_take_one_step_down_their_potential_and_give_back_the_drift():
    random = np.random.default_rng(0)
    image, change = random.normal(0, 0.3, (2, 3, 21, 35)).astype(np.float32)
    valid = random.random(image.shape) < 0.6
    pairs = DistantPairs.of(np.cov(random.normal(size=(3, 9))), np.eye(4))
    turned, pulls = np.tensordot(pairs.axes, image + change, 1), np.zeros(image.shape)
    present = valid.any(axis=0)
    for here in zip(*np.nonzero(present), strict=True):
        for y, x in distant._TAPS + here:
            if 0 <= y < 21 and 0 <= x < 35 and present[y, x]:
                apart = turned[:, y, x] - turned[:, *here]
                room = (
                    1 - apart @ apart / distant._JOINT_LIMIT**2 - (apart / distant._OWN_LIMIT) ** 2
                )
                pulls[:, *here] += distant._PULL * room.clip(0) ** 2 * apart
    drift = ndimage.uniform_filter(change * valid, (1, 15, 15), mode="constant")
    expected = change + np.tensordot(pairs.axes.T, pulls, 1) - pairs.drift_share * drift
    pairs.improve(image, change, valid)
    assert np.allclose(change[valid], expected[valid], atol=1e-5)


@pytest.mark.parametrize("shape", [(2, 30, 37), (1, 2, 3), (1, 40, 16)])
@pytest.mark.parametrize("side", [3, 21])
def test_sums_over_squares(shape, side):
    values = np.random.default_rng(0).integers(0, 99, shape).astype(np.float32)
    expected = ndimage.correlate(values, np.ones((1, side, side)), mode="constant")
    assert np.array_equal(square_sum(values, side), expected)


def test_flat_areas_are_the_opening_by_a_square():
    image = np.random.default_rng(0).integers(1, 9, (40, 50))
    image[:7, :9] = image[20:26, 5:30] = image[28:, 40:] = 0
    assert np.array_equal(flat_areas(image), ndimage.binary_opening(image == 0, np.ones((7, 7))))
