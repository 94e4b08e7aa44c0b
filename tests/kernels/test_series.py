"""The loops that find and fill clouds, against SciPy and plain NumPy."""

import numpy as np
import pytest
from scipy import ndimage, special, stats
from support import blobs

from tiledmap.damage.clouds.filling.stacks import GuideStack
from tiledmap.damage.clouds.filling.units import Units
from tiledmap.damage.clouds.finding import shapes
from tiledmap.damage.clouds.finding.likelihood import _Colour, _Colours, either
from tiledmap.damage.clouds.finding.prediction import forecasts
from tiledmap.kernels.cells import laplacian_sizes, pool
from tiledmap.kernels.densities import fit_textures
from tiledmap.kernels.guides import FULL_TRUST, trust_samples
from tiledmap.priors.images import Bands

SHAPES = [(37, 22), (1, 1), (3, 150), (70, 129)]


def field_of(shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def sums_of_squares(values, side):
    padded = np.pad(values, [(0, -length % side) for length in values.shape])
    return padded.reshape(len(padded) // side, side, -1, side).sum((1, 3))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_small_filters_are_those_of_scipy(shape):
    field = field_of(shape)
    np.testing.assert_array_equal(shapes.widened(field, 2), ndimage.maximum_filter(field, 5))
    opened = ndimage.binary_opening(field > 0, np.ones((2, 2)))
    np.testing.assert_array_equal(shapes.solid(field > 0), opened)
    for reach in (1, 12):
        smooth = ndimage.gaussian_filter(field, reach, truncate=2.5)
        np.testing.assert_allclose(shapes.around(field, reach), smooth, atol=1e-6)
    sizes = np.abs(ndimage.laplace(field, mode="nearest"))
    np.testing.assert_allclose(laplacian_sizes(field), sizes, atol=1e-5)


@pytest.mark.parametrize("side", [2, 4])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_cell_is_the_mean_of_its_flagged_pixels(shape, side):
    values = field_of((2, *shape))
    flags = values[0] > -0.5
    means, counts = pool(np.where(flags, values, np.nan), flags, side)
    np.testing.assert_array_equal(counts, sums_of_squares(flags, side))
    for plane, own in zip(values, means, strict=True):
        np.testing.assert_allclose(own * counts, sums_of_squares(plane * flags, side), atol=1e-5)


@pytest.mark.parametrize("cells", [1, 16, 41])
def test_colours_follow_students_t(cells):
    random = np.random.default_rng(1)
    varying, fixed = (x @ x.T / 50 for x in random.normal(size=(2, 3, 6)))
    colour, ground = random.uniform(0.5, 2, (2, 3, 1, cells))
    spread, added = random.uniform(1, 4, (1, cells)), np.array([0.1, 0.2, 0.9])
    found = _Colours([_Colour(varying, fixed, 0.7, added, 0.3)], True)(colour, ground, spread)
    expected = np.log(np.minimum(0.7 * ground[:, 0].T + added, ground[:, 0].T + 0.3))
    exact = [
        stats.multivariate_t(mean, size * varying + fixed, df=6).logpdf(seen)
        for mean, size, seen in zip(expected, spread[0], colour[:, 0].T, strict=True)
    ]
    constant = stats.multivariate_t(np.zeros(3), df=6).logpdf(np.zeros(3))
    np.testing.assert_allclose(found[0, 0] + constant, exact, atol=2e-3)


def test_textures_follow_students_t():
    texture, detail = np.abs(field_of((2, 41)))
    veils = np.array([[0, 0.5, 0.2, 0.4, 0], [0.3, 0.5, 0, 0.3, 0.7]], np.float32)
    found = fit_textures(texture, detail, veils, 0.01, 4.0) + stats.t.logpdf(0, 4)
    size = np.hypot(0.3, 0.5 * detail)
    means = np.log(0.5 * detail + 0.21), np.log(size + 0.01)
    deviations = np.full(41, 0.4), 0.3 + 0.4 * 0.3 / np.hypot(size, 0.01)
    np.testing.assert_allclose(found, stats.t.logpdf(texture, 4, means, deviations), atol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_either_is_the_logarithm_of_the_sum(shape):
    logs = 60 * field_of((5, *shape))
    np.testing.assert_allclose(either(logs), special.logsumexp(logs, 0), atol=1e-4)


def test_a_forecast_is_the_mean_of_a_random_walk_given_the_other_dates():
    days, seen = np.array([0.0, 4, 20, 24, 56, 60]), field_of((6, 2, 1, 1))
    trust = np.array([1, 1, 0, 1, 1, 1], np.float32)
    steps = np.diff(np.eye(6), axis=0) / np.sqrt(np.diff(days) / 8)[:, None]
    for date, forecast in enumerate(forecasts(list(seen), list(trust[:, None, None]), days, True)):
        weights = trust * (np.arange(6) != date)
        exact = np.linalg.solve(steps.T @ steps + np.diag(weights), weights * seen[:, 0, 0, 0])
        assert forecast.both.means[0, 0, 0] == pytest.approx(exact[date], abs=2e-3)


@pytest.mark.parametrize("dtype", ["u2", "f4", "f8"])
def test_guides_are_stacked_in_their_units_whatever_their_holes_hold(dtype):
    values = (1000 + 100 * field_of((3, 2, 21, 75))).astype(dtype)
    valid, means = blobs(values.shape, size=2) > 0, field_of((2, 2))
    stored = np.where(valid, values, 0 if dtype == "u2" else np.nan)
    dates = [Bands(x, ok, corner=(3, 14)) for x, ok in zip(stored, valid, strict=True)]
    stack = GuideStack.of(dates, [0, 1], [Units(900, 50, 0, 0)] * 2, 8, means)
    for band, guide in np.ndindex(2, 2):
        exact, flags = np.zeros((2, *stack.own.shape[1:]))
        flags[stack.inside] = valid[guide + 1, band]
        exact[stack.inside] = (values[guide + 1, band] - 900.0) / 50 - means[band, guide]
        np.testing.assert_array_equal(stack.guides.valid[band, guide], flags)
        np.testing.assert_allclose(stack.guides.values[band, guide], exact * flags, atol=1e-5)
        counts = sums_of_squares(flags, 4)
        part = band, guide, slice(None), slice(counts.shape[1])
        np.testing.assert_array_equal(stack.pooled.valid[part], counts > 0)
        sums = sums_of_squares(exact * flags, 4)
        np.testing.assert_allclose(stack.pooled.values[part] * counts, sums, atol=1e-4)


def test_trust_falls_towards_holes_and_in_doubted_squares():
    valid, tenths = blobs((32, 48), size=3) > -0.5, np.zeros((8, 16), np.uint8)
    flags, trust = valid * np.uint8(2), np.empty((32, 48), np.uint8)
    trust_samples(flags, np.full_like(flags, 2), 2, tenths, 0.1, trust)
    holes = ndimage.uniform_filter(1.0 - valid, 7, mode="constant")
    np.testing.assert_allclose(trust, FULL_TRUST * valid * (1 - 2 * holes).clip(0.1), atol=0.51)
    tenths[3, 5] = 10
    trust_samples(flags | 2, flags | 2, 2, tenths, 0.1, trust)
    assert not trust[12:16, 20:24].any()
    trust[10:18, 18:26] = FULL_TRUST
    assert (trust == FULL_TRUST).all()
