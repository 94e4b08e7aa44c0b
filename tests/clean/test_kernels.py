import numpy as np
import pytest
from scipy import ndimage, stats
from support import grainy, terrain

from tiledmap.damage.bitflip import BitChannel
from tiledmap.damage.impulse import ImpulseChannel
from tiledmap.damage.outliers.repair import Units
from tiledmap.damage.poisson import Anscombe
from tiledmap.kernels.medians import median
from tiledmap.priors.filters import CliqueFilter, prepared
from tiledmap.priors.mixture import Clique, fit
from tiledmap.priors.neighbourhoods import flat_areas


@pytest.mark.parametrize("shape", [(3, 3, 3), (2, 5, 1), (2, 3, 4)])
def test_the_filter_is_each_cliques_wiener_estimate_under_its_likeliest_component(shape):
    clique, random = Clique(*shape), np.random.default_rng(0)
    image = grainy(terrain(96, shape[2]) / 100, 1).astype(np.float32)
    mixture = fit(
        clique, clique.draw(image, image == image, 9000, random), np.eye(clique.size), 8, 3, random
    )
    image, back = image[:, :14, :37], np.linalg.inv(mixture.basis)
    laws = [
        stats.multivariate_normal(mean, back @ covariance @ back.T)
        for mean, covariance in zip(
            mixture.clique_means, mixture.combined(mixture.variances), strict=True
        )
    ]
    matrices = np.array([-np.linalg.inv(law.cov) for law in laws])
    sums, totals = np.zeros((2, *image.shape))
    for y, x in np.ndindex(15 - clique.rows, 38 - clique.columns):
        place = np.s_[:, y : y + clique.rows, x : x + clique.columns]
        values = image[place].transpose(1, 2, 0).ravel()
        best = np.argmax([law.logpdf(values) for law in laws] + np.log(mixture.counts))
        sums[place] += (
            (matrices[best] @ (values - laws[best].mean)).reshape(shape).transpose(2, 0, 1)
        )
        totals[place] += 1
    found = CliqueFilter.of(mixture, matrices, np.ones_like(mixture.means))(prepared(image))
    assert len(laws) > 1
    assert np.allclose(found, (sums / totals, totals), atol=1e-3)


@pytest.mark.parametrize("rate", [0.001, 0.1])
def test_the_bit_error_posterior_matches_the_sum_over_every_value(rate):
    random, values = np.random.default_rng(0), np.arange(4096)
    mean, scale = random.uniform(800, 3200, 400), random.uniform(2, 60, 400)
    errors = (random.random((400, 12)) < max(rate, 0.05)) @ (1 << np.arange(12))
    observed = np.rint(random.normal(mean, scale)).astype(int) ^ errors
    flips = np.bitwise_count(observed[:, None] ^ values)
    weights = (
        stats.t.pdf(values, 4, mean[:, None], scale[:, None])
        * rate**flips
        * (1 - rate) ** (12 - flips)
    )
    found, chance = BitChannel(Units(0, 1), rate, 12, 4095).posterior(observed, mean, scale)
    assert np.quantile(np.abs(found - weights @ values / weights.sum(axis=1)) / scale, 0.9) < 0.15
    assert np.median(chance / weights.sum(axis=1)) == pytest.approx(1, abs=0.03)


def test_the_impulse_posterior_is_bayes_rule():
    observed = np.arange(1, 255.0)
    sound = 0.9 * stats.t.pdf(observed, 4, 100, 5)
    expected = (sound * observed + 0.1 / 255 * 100) / (sound + 0.1 / 255)
    channel = ImpulseChannel(Units(0, 1), (0.1, 0, 0), (0, 255, 0, 255))
    assert channel.posterior(observed, 0 * observed + 100, 0 * observed + 5)[0] == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize("side", [3, 5])
def test_medians_match_scipy(side):
    image = np.random.default_rng(0).normal(size=(2, 19, 23)).astype(np.float32)
    assert np.array_equal(
        median(image, side), ndimage.median_filter(image, (1, side, side), mode="mirror")
    )


def test_flat_areas_are_the_opening_by_a_square():
    image = np.random.default_rng(0).integers(1, 9, (40, 50))
    image[:7, :9] = image[20:26, 5:30] = image[28:, 40:] = 0
    assert np.array_equal(flat_areas(image), ndimage.binary_opening(image == 0, np.ones((7, 7))))


@pytest.mark.parametrize("mean", [0.5, 2, 20])
def test_the_inverse_anscombe_transform_is_unbiased(mean):
    counts, stabiliser = np.arange(200.0), Anscombe(0, 1, 0)
    average = stats.poisson.pmf(counts, mean) @ stabiliser.forward(counts)
    assert stabiliser.inverse(np.zeros(1), average) == pytest.approx(mean, rel=0.02)
