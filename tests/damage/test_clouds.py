"""Filling a date from other dates, on arrays."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve
from support import blobs

from tiledmap.damage.across_dates import MOST_DATES_READ, SeriesSample
from tiledmap.damage.clouds.filling.regression import Terms
from tiledmap.damage.clouds.filling.step import learn_fill
from tiledmap.damage.clouds.finding import shapes
from tiledmap.damage.sample import Encoding
from tiledmap.kernels.conditioning import condition
from tiledmap.kernels.diffusion import EDGE
from tiledmap.kernels.graphcut import cut_graph
from tiledmap.priors.images import Bands, Cells
from tiledmap.priors.membrane import membrane
from tiledmap.priors.seasons import TimePrior

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NOISE = 10
HOLE = np.s_[..., 30:100, 40:110]


def texture(random, shape, blur=1.5):
    field = ndimage.gaussian_filter(random.standard_normal(shape), blur, axes=(-2, -1))
    return field / field.std()


def series(dates=7, bands=2, shape=(128, 128)):
    """Each date mixes two textures in its own way. Gives values, their truth and a mask."""
    random = np.random.default_rng(0)
    mixing = random.normal([200, 0], [40, 80], (dates, bands, 2))
    truth = np.tensordot(mixing, texture(random, (2, *shape)), 1)
    truth += random.normal(3000, 100, (dates, bands, 1, 1))
    return truth + random.normal(0, NOISE, truth.shape), truth, np.ones(truth.shape, bool)


def sample_of(values, valid, days=None):
    height, width = values.shape[2:]
    corners = tuple((y, x) for y in range(0, height, 64) for x in range(0, width, 64))

    def cut(planes):
        planes = np.pad(planes, ((0, 0), (0, 64), (0, 64)))
        return np.stack([planes[:, y : y + 64, x : x + 64] for y, x in corners], 1)

    days = np.arange(len(values)) * 10.0 if days is None else np.asarray(days, float)
    cells = [Cells(cut(x), cut(ok), corners) for x, ok in zip(values, valid, strict=True)]
    encoding = Encoding(str(values.dtype), (0, 65535), 16)
    return SeriesSample(days, cells.__getitem__, valid.mean((1, 2, 3)), encoding, 0)


def run(step, values, valid, top=0, left=0):
    dates = [Bands.of(values[date], valid[date]) for date in step.reads]
    return step([replace(date, corner=(top, left)) for date in dates])[0]


def filled(values, valid, date=3, days=None, max_days=None, categorical=False):
    step = learn_fill(sample_of(values, valid, days), date, max_days, categorical)
    result = run(pickle.loads(pickle.dumps(step)), values, valid)
    assert step.reads[0] == date and len(set(step.reads)) == len(step.reads) <= MOST_DATES_READ
    assert np.array_equal(result.values[valid[date]], values[date][valid[date]])
    assert np.isfinite(result.values).all()
    return result


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def test_conditioning_is_the_gaussian_posterior_mean():
    random = np.random.default_rng(0)
    covariances = np.array([np.cov(random.standard_normal((7, 12))) for _ in range(2)])
    precisions = np.linalg.inv(covariances)
    seen = random.standard_normal((2, 7, 8, 48)).astype(np.float32)
    trust = random.choice(np.uint8([0, 80, 255, 255]), seen.shape[1:])
    trust[..., 32:] = trust[..., 16:32]  # a part with the trust of the one before
    trust[2], result = 255, seen.copy()
    condition(result, trust, precisions.astype(np.float32), np.empty((0, 0, 0, 0), np.float32))
    for band, y, x in np.ndindex(2, 8, 48):
        covariance, z, w = covariances[band], seen[band, :, y, x], trust[:, y, x] / 255
        on = w > 0
        noise = np.diag((1 / w[on] - 1) / np.diag(precisions[band])[on])
        expected = covariance[:, on] @ np.linalg.solve(covariance[on][:, on] + noise, z[on])
        assert result[band, :, y, x] == pytest.approx(expected, abs=1e-3)


def test_draws_have_the_conditional_covariance():
    covariance = np.array([[1, 0.6, 0.5], [0.6, 1, 0.7], [0.5, 0.7, 1]])
    values, trust = np.zeros((1, 3, 1000, 16), np.float32), np.zeros((3, 1000, 16), np.uint8)
    trust[0] = 255
    noise = np.random.default_rng(0).standard_normal(values.shape, np.float32)
    condition(values, trust, np.linalg.inv([covariance]).astype(np.float32), noise)
    expected = covariance[1:, 1:] - np.outer(covariance[0, 1:], covariance[0, 1:])
    assert np.cov(values[0, 1:].reshape(2, -1)) == pytest.approx(expected, abs=0.03)


def test_the_membrane_is_near_the_exact_solve():
    values = texture(np.random.default_rng(0), (64, 64), 8).astype(np.float32)
    weights = np.full((64, 64), 4, np.float32)
    weights[13:50, 9:45] = 0
    steps = sparse.diags([-1.0, 1.0], [0, 1], (63, 64))
    system = sparse.kronsum(*[steps.T @ steps] * 2) + sparse.diags(weights.ravel() + 24.0**-2)
    exact = spsolve(system.tocsc().astype(float), (weights * values).ravel()).reshape(64, 64)
    assert rms((membrane(values, weights, 24) - exact)[weights == 0]) < 0.15 * rms(exact)


def test_a_random_walk_is_interpolated_linearly():
    lags = np.array([-50.0, -30, -20, -10, 30, 40, 60, 70])
    walk = np.minimum.outer(lags + 100, lags + 100)
    weights = TimePrior.at(lags, np.ones(8)).weights(walk, 50)
    assert weights == pytest.approx([0, 0, 0, 0.75, 0.25, 0, 0, 0], abs=0.08)


@pytest.mark.parametrize("bands", [1, 3, 13])
def test_a_wide_hole_is_filled_to_within_the_noise(bands):
    values, truth, valid = series(bands=bands)
    valid[3][HOLE] = False
    result = filled(values, valid)
    assert result.valid.all()
    assert rms((result.values - truth[3])[HOLE]) < 1.2 * NOISE


@pytest.mark.parametrize(("gain", "offset"), [(1e-12, 0), (1e200, 0), (1, -3000), (1e-3, 1e7)])
def test_units_do_not_matter(gain, offset):
    values, _, valid = series()
    valid[3][HOLE] = False
    result = (filled(values * gain + offset, valid).values - offset) / gain
    assert rms(result - filled(values, valid).values) < 0.05 * NOISE


def test_two_dates_of_integers_on_the_same_day():
    first = np.rint(series()[1][0])
    values = np.array([first, 2 * first - 1000], np.uint16)
    valid = np.ones(values.shape, bool)
    valid[1][HOLE] = False
    assert rms(filled(values, valid, 1, [5, 5]).values - values[1]) < 2
    valid[1] = False
    assert rms(filled(values, valid, 1, [5, 5]).values - values[0]) < 0.1


def test_there_is_no_step_at_the_rim():
    values, truth, valid = series()
    shading = 60 * texture(np.random.default_rng(1), (128, 128), 12)
    values[3] += shading
    valid[3][HOLE] = False
    errors = filled(values, valid).values - truth[3] - shading
    assert rms(errors[:, [30, 99], 40:110]) < 1.5 * NOISE


@pytest.mark.parametrize("haze", [900, -900])
@pytest.mark.parametrize(
    "place",
    [np.s_[3, :, :25], np.s_[2, :, 50:80, 60:90], np.s_[4, :, :, 70:100]],
    ids=["in the date", "over the hole in a guide", "across a guide"],
)
def test_unmasked_haze_and_shadow_do_not_spoil_the_fill(place, haze):
    values, truth, valid = series(dates=9)
    values[place] += haze
    valid[3][HOLE] = False
    assert rms((filled(values, valid).values - truth[3])[HOLE]) < 2 * NOISE


def test_an_unmasked_fringe_is_not_carried_far_in():
    values, truth, valid = series()
    values[3, :, 27:103, 37:113] += 900
    valid[3][HOLE] = False
    assert rms((filled(values, valid).values - truth[3])[:, 42:88, 52:98]) < 2 * NOISE


def test_stray_huge_values_spoil_nothing_else():
    values, truth, valid = series()
    values[2, :, 10, 10] = values[3, :, 110, 20] = -3e38
    valid[3][HOLE] = False
    assert rms((filled(values, valid).values - truth[3])[HOLE]) < 2 * NOISE


@pytest.mark.parametrize("whole", [False, True])
def test_no_seam_shows_where_guides_end(whole):
    values, _, valid = series()
    valid[3][np.s_[:] if whole else HOLE] = False
    complete = filled(values, valid).values
    valid[[2, 4], ..., 70:] = valid[[0, 1], :, 60:] = False
    change = (filled(values, valid).values - complete)[HOLE]
    assert abs((change[..., 30] - change[..., 29]).mean(1)).max() < NOISE / 2
    assert rms(change - change.mean((1, 2), keepdims=True)) < 3 * NOISE


def test_bands_may_be_missing_separately():
    values, truth, valid = series(bands=4)
    stripes = (np.arange(128) + np.arange(7)[:, None, None] * 9 + np.arange(4)[:, None] * 2) % 32
    valid &= (stripes > 7)[..., None]
    valid[3, 1] = valid[2, 0] = valid[:, 3] = False
    result = filled(values, valid)
    assert result.valid[:3].all() and not result.valid[3].any()
    assert rms((result.values - truth[3])[[0, 2]][~valid[3, [0, 2]]]) < 2 * NOISE
    assert np.corrcoef(result.values[1].ravel(), truth[3, 1].ravel())[0, 1] > 0.7


def test_more_clear_pixels_lead_from_the_prior_to_the_fit():
    values, truth, valid = series()
    errors = []
    for side in (0, 1, 3, 8, 24):
        valid[3] = False
        valid[3, :, :side, :side] = True
        errors.append(rms((filled(values, valid).values - truth[3])[HOLE]))
    assert (np.diff(errors) < 0.02 * errors[0]).all()
    assert errors[-1] < 1.5 * NOISE


def test_a_scrap_under_an_even_veil_does_not_brighten_a_hidden_date():
    values, truth, valid = series()
    valid[3] = False
    prior = rms((filled(values, valid).values - truth[3])[HOLE])
    values[3], valid[3, :, :20, :20] = values[3] + 900, True
    assert rms((filled(values, valid).values - truth[3])[HOLE]) < 1.1 * prior


def seasonal(days):
    random = np.random.default_rng(0)
    ground = 0.05 * texture(random, (2, 1, 48, 48))
    summer = np.cos(2 * np.pi * days / 365.25)[:, None, None, None]
    truth = 0.4 + ground[0] + (0.25 + ground[1]) * summer
    return truth + random.normal(0, 0.01, truth.shape), truth, np.ones(truth.shape, bool)


def test_a_cloudy_season_is_taken_from_other_years():
    days = np.cumsum(np.random.default_rng(1).integers(10, 40, 44)).astype(float)
    values, truth, valid = seasonal(days)
    valid[abs(days - 548) < 90] = False
    date = int(abs(days - 548).argmin())
    assert rms(filled(values, valid, date, days).values - truth[date]) < 0.04


def test_a_trend_is_not_extrapolated_wildly():
    days = np.array([0.0, 10, 20, 30, 40, 300])
    values, _, valid = series(dates=6)
    values += 50 * days[:, None, None, None]
    valid[5] = False
    means = filled(values, valid, 5, days).values.mean((1, 2))
    assert (means <= values[:5].mean((2, 3)).max(0) + NOISE).all()


def test_only_dates_within_reach_and_only_the_gaps_are_used():
    values, _, valid = series()
    valid[3][HOLE] = valid[[2, 4], :, 50:60] = False
    step = learn_fill(sample_of(values, valid), 3, 10, False)
    dates = [Bands.of(values[date], valid[date]) for date in step.reads]
    gaps = ~valid[3] & (np.arange(128) < 80)
    assert sorted(step.reads) == [2, 3, 4]
    result = step([replace(dates[0], gaps=gaps), *dates[1:]])[0]
    assert np.array_equal(result.valid, valid[3] | gaps & valid[2])
    assert learn_fill(sample_of(values, valid), 3, 9, False) is None
    assert learn_fill(sample_of(values, valid), 0, None, False) is None


@pytest.mark.parametrize("categorical", [False, True])
def test_a_far_date_fills_what_no_near_one_shows(categorical):
    values, _, valid = series(dates=90, bands=1, shape=(32, 32))
    valid[:-1, ..., 28:] = False
    assert filled(values, valid, categorical=categorical).valid.all()


def test_labels_come_from_the_nearest_clear_date():
    random, days = np.random.default_rng(0), np.array([0, 3, 11, 12, 18, 40])
    values = random.integers(1, 9, (6, 2, 20, 20), np.uint8)
    valid = random.random(values.shape) < 0.4
    nearest = np.where(valid, abs(days - 12)[:, None, None, None], 99).argmin(0)
    result = filled(values, valid, 3, days, categorical=True)
    assert np.array_equal(result.valid, valid.any(0))
    assert np.array_equal(result.values, np.take_along_axis(values * valid, nearest[None], 0)[0])


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (5, 70), (40, 40)])
def test_tiny_and_constant_series(shape):
    values = np.full((4, 2, *shape), 7, np.uint8)
    valid = np.ones(values.shape, bool)
    valid[3, :, 0] = False
    assert filled(values, valid).values == pytest.approx(values[3], abs=0.01)


def test_positive_data_stay_positive():
    values, _, valid = series()
    values[3] = 3 * (values[3] - values[3].min()) - 1500
    values = values.clip(1)
    valid[3][HOLE] = False
    assert filled(values, valid).values.min() > 0


@pytest.mark.parametrize("looks", [1, 5])
@pytest.mark.parametrize("whole", [False, True])
def test_radar_keeps_its_mean_among_bright_targets(looks, whole):
    random = np.random.default_rng(0)
    ground = 0.05 * np.exp(0.6 * texture(random, (1, 128, 128), 4))
    values = ground * random.gamma(looks, 1 / looks, (9, 1, 128, 128))
    values[random.random(values.shape) < 0.001] *= 3000
    valid = np.ones(values.shape, bool)
    valid[3][np.s_[:] if whole else HOLE] = False
    result, ground = filled(values, valid).values[HOLE], ground[HOLE]
    assert result.mean() == pytest.approx(ground.mean(), rel=0.1)
    assert np.log(result / ground).std() < 0.6 / np.sqrt(looks)


def test_blocks_agree_and_follow_a_date_that_differs_from_place_to_place():
    values, truth, valid = series(dates=5, bands=1, shape=(128, 1280))
    gain = np.linspace(0.5, 1.5, 1280)
    shading = 300 * np.sin(np.arange(1280) / 250) + 20 * texture(
        np.random.default_rng(1), (128, 1280), 9
    )
    values[3], truth[3] = ((x[3] - 3000) * gain + 3000 + shading for x in (values, truth))
    valid[3, :, 30:100, 470:560] = valid[3, ..., 760:1150] = False
    step = learn_fill(sample_of(values, valid), 3, None, False)
    whole = run(step, values, valid).values
    assert rms((whole - truth[3])[:, 30:100, 470:560]) < 3 * NOISE
    assert abs((whole - truth[3])[..., 900:1010].mean()) < 80  # the shading there is -190
    for left in (0, step.block):
        start = max(left - step.reach, 0)
        part = np.s_[..., start : left + step.block + step.reach]
        block = run(step, values[part], valid[part], 0, start).values[..., left - start :]
        difference = block[..., : step.block] - whole[..., left : left + step.block]
        assert abs(difference).max() < NOISE / 5


@pytest.mark.parametrize("seed", range(5))
def test_settling_sure_cells_first_leaves_the_cut_as_it_is(seed):
    odds = (6 * blobs((30, 41), seed, 1.5)).astype(np.float32)
    nodes = np.arange(odds.size).reshape(odds.shape)
    tails, heads = (np.append(nodes[:, x], nodes[x]) for x in (np.s_[1:], np.s_[:-1]))
    whole = cut_graph(np.rint(odds.ravel() * (EDGE / 1.5)).astype(int), tails, heads)
    np.testing.assert_array_equal(shapes.likeliest(odds, 1.5).ravel(), whole)


def test_dates_that_are_spread_evenly_over_a_period_weigh_alike():
    lags, shares = np.array([-20.0, -10, 0, 10, 20]), np.ones(5)
    moments = np.exp(-np.abs(np.subtract.outer(lags, lags)) / 60)
    weights = TimePrior.at(lags, shares, 25).weights(moments, 4)
    np.testing.assert_allclose(weights, 0.2, atol=0.03)


def test_the_terms_of_a_fit_are_the_guides_and_the_steps_to_their_neighbours():
    guides = np.random.default_rng(0).normal(size=(2, 4, 24, 32)).astype("f4")
    terms = Terms.of(guides.copy(), np.ones((24, 32), bool))
    places = np.add.outer(np.arange(8, 16) * 32, np.arange(16, 24))
    steps = [np.roll(guides, -by, axis) - guides for axis in (2, 3) for by in (-1, 1)]
    expected = np.concatenate([x.reshape(-1, 24, 32) for x in (guides, *(y[:, :3] for y in steps))])
    np.testing.assert_array_equal(terms.at(places), expected[:, 8:16, 16:24])
