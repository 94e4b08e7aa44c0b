"""A remedy that nobody asked for is tried on the sample, and dropped if it takes the ground."""

import numpy as np
import pytest
from scipy import ndimage
from support import blobs, gain, grainy, read, restore_with_report, succeed, terrain, write

from tiledmap import Clean
from tiledmap.damage.checking import are_clustered, unlike_noise

RANDOM = np.random.default_rng(0)
WHITE = RANDOM.normal(size=(1, 128, 128))


@pytest.mark.parametrize(
    ("removed", "words"),
    [
        (0.8 * WHITE, ""),
        (2 * WHITE, "more than that noise"),
        (blobs((1, 128, 128), size=4), "the ground's patterns"),
        (0.5 * WHITE * np.exp(0.6 * blobs((128, 128), size=12)), "varies with the ground"),
    ],
)
def test_noise_has_the_claimed_strength_and_no_structure(removed, words):
    left = blobs((1, 128, 128), seed=3)
    objection = unlike_noise(left + removed, left, np.ones(left.shape, bool))
    assert words in objection and bool(objection) == bool(words)


@pytest.mark.parametrize("rate", [0.002, 0.02, 0.3])
def test_errors_that_fall_anywhere_are_not_clustered(rate):
    counted = blobs((300, 300)) > 0
    for seed in range(20):
        chances = np.random.default_rng(seed).random(counted.shape)
        assert not are_clustered(chances < rate, counted, 1.2)
    assert are_clustered(chances < 4 * rate * (blobs((300, 300), 1, 9) > 0.7), counted, 1.2)


def test_a_map_with_true_lone_pixels_stays_unless_it_is_asked_for(tmp_path):
    near_clearings = RANDOM.random((200, 200)) < 0.15 * (blobs((200, 200), size=8) > 1)
    years = RANDOM.integers(1, 20, (20, 20)).repeat(10, 0).repeat(10, 1)
    loss = (years * (near_clearings | (blobs((200, 200), size=8) > 1.8))).astype(np.uint8)
    result, report = restore_with_report(loss, Clean(), tmp_path)
    assert np.array_equal(result, loss) and "--noise labels smooths it" in report.notes[0]
    assert (restore_with_report(loss, Clean(noise="labels"), tmp_path)[0] != loss).any()


def test_a_few_strewn_errors_do_not_license_smoothing_a_maps_detail(tmp_path):
    random = np.random.default_rng(0)
    truth = 10 * blobs((5, 192, 192), size=1).argmax(axis=0)[None]
    wrong = 10 * random.integers(5, size=truth.shape)
    given = np.where(random.random(truth.shape) < 0.015, wrong, truth)
    result = restore_with_report(given.astype("u1"), Clean(), tmp_path)[0]
    assert np.mean(result != truth) <= np.mean(given != truth)


@pytest.mark.parametrize("bands", [1, 4])
def test_evenly_spaced_streets_are_no_stripes(bands, tmp_path):
    rows, columns = np.indices((400, 400))
    streets = (rows % 54 == 5) | (columns % 54 == 7)
    scene = grainy(np.where(streets, 5000, terrain(400, bands)), 5).astype(np.uint16)
    assert np.array_equal(restore_with_report(scene, Clean(), tmp_path)[0], scene)


def test_smooth_fields_hour_by_hour_are_no_striped_spectrum(tmp_path):
    weather = ndimage.gaussian_filter(RANDOM.normal(size=(60, 40, 56)), (2, 2.5, 2.5))
    hours = (280 + 3 * blobs((40, 56), size=8) + weather / weather.std()).astype(np.float32)
    assert np.array_equal(restore_with_report(hours, Clean(), tmp_path)[0], hours)


def test_scores_whose_sum_varies_are_not_filtered(tmp_path):
    scores = np.exp(3 * blobs((5, 96, 96)) + RANDOM.normal(size=(5, 96, 96)))
    loose = np.rint(1e4 * scores / scores.sum(0) * RANDOM.uniform(0.9, 1.15, scores.shape))
    result, report = restore_with_report(loose.astype("u2"), Clean(), tmp_path)
    assert np.array_equal(result, loose) and "like probabilities" in report.notes[0]


def test_a_saved_model_is_applied_only_where_it_suits():
    like, unlike = terrain()[:, ::-1], 6000 - terrain()[::-1] * [[[1]], [[0.2]], [[-2]]]
    for name, truth in (("own", terrain()), ("like", like), ("unlike", unlike)):
        write(f"{name}.tif", grainy(truth, 40, len(name)).astype(np.float32))
    succeed("clean", "own.tif", "a.tif", "--sigma", 40, "--save-model", "m.model")
    assert "not suit" not in succeed("clean", "like.tif", "b.tif", "--model", "m.model").err
    assert gain(like, read("like.tif"), read("b.tif")) > 1
    assert "not suit" in succeed("clean", "unlike.tif", "c.tif", "--model", "m.model").err
    assert np.array_equal(read("c.tif"), read("unlike.tif"))


def test_two_images_that_mirror_each_other_are_no_probabilities(tmp_path):
    band = terrain(128, 1)[0] / 32
    pixels = np.rint([band, 147 - band + 2 * blobs(band.shape)]).clip(0).astype(np.uint8)
    assert restore_with_report(pixels, Clean(), tmp_path)[1].estimates["noise"] != "probabilities"


def test_a_sunlit_canopy_is_told_from_smooth_noise():
    """Both are even and fine, but only noise looks the same turned half round."""
    random, valid = np.random.default_rng(0), np.ones((1, 200, 200), bool)
    crowns = ndimage.gaussian_filter(1.0 * (random.random(valid.shape) < 0.1), (0, 1, 1))
    shaded = np.roll(crowns, 1, 2) - crowns
    noise = ndimage.gaussian_filter(random.normal(size=valid.shape), (0, 0.7, 0.7))
    found = [unlike_noise(x / x.std(), 0 * x, valid) for x in (shaded, noise)]
    assert "lit from one side" in found[0] and not found[1]
