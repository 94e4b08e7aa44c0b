import numpy as np
import pytest
from scipy import stats

from tiledmap.damage.bitflip import BitChannel, likeliest_origins
from tiledmap.damage.impulse import ImpulseChannel
from tiledmap.damage.outliers.repair import Units
from tiledmap.damage.poisson import Anscombe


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


def test_a_words_origin_is_the_best_of_all_words():
    counts, words = np.random.default_rng(0).exponential(9, 64) ** 4, np.arange(64)
    scores = (counts + 1) * (2 * 0.1 / 0.9) ** np.bitwise_count(words[:, None] ^ words)
    assert np.array_equal(likeliest_origins(counts, 0.1), scores.argmax(axis=1))


def test_the_impulse_posterior_is_bayes_rule():
    observed = np.arange(1, 255.0)
    sound = 0.9 * stats.t.pdf(observed, 4, 100, 5)
    expected = (sound * observed + 0.1 / 255 * 100) / (sound + 0.1 / 255)
    channel = ImpulseChannel(Units(0, 1), (0.1, 0, 0), (0, 255, 0, 255))
    assert channel.posterior(observed, 0 * observed + 100, 0 * observed + 5)[0] == pytest.approx(
        expected, abs=1e-3
    )


@pytest.mark.parametrize("mean", [0.5, 2, 20])
def test_the_inverse_anscombe_transform_is_unbiased(mean):
    counts, stabiliser = np.arange(200.0), Anscombe(0, 1, 0)
    average = stats.poisson.pmf(counts, mean) @ stabiliser.forward(counts)
    assert stabiliser.inverse(np.zeros(1), average) == pytest.approx(mean, rel=0.02)
