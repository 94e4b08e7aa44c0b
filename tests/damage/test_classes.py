"""A classifier's output: probabilities, and labels whose errors come in clumps."""

import itertools
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy import special
from support import (
    SHARED,
    blobs,
    needs_shared,
    read,
    refuse,
    restore_with_report,
    succeed,
    terrain,
    write,
)

from tiledmap import Clean, restore_array
from tiledmap.damage.labels import Relabel, Remedy
from tiledmap.damage.probabilities import Posterior
from tiledmap.damage.probabilities.scale import Scale
from tiledmap.priors import patches
from tiledmap.priors.images import Bands
from tiledmap.priors.labels import ClassModel
from tiledmap.priors.patches import PatchModel
from tiledmap.priors.shapes import path_lengths

TRUTH = blobs((3, 96, 96), size=8).argmax(axis=0)
TRUTH[40] = 3  # a road


def probabilities(count=4, truth=TRUTH):
    is_true = truth == np.arange(count)[:, None, None]
    noise = 0.85 * blobs(is_true.shape, 1, 1) + 0.5 * blobs(is_true.shape, 2, 0)
    scores = 2 * (2 * is_true + noise)
    scores[3:] += 6 * is_true[3:] - 6  # a rare class that is easy to tell
    return special.softmax(scores, axis=0)


def stored(chances, total, dtype):
    return (chances * total if np.dtype(dtype).kind == "f" else np.rint(chances * total)).astype(
        dtype
    )


def wrong(labels, truth=TRUTH):
    return np.mean(labels != truth)


@pytest.mark.parametrize(
    ("count", "total", "dtype"),
    [(4, 1, "f4"), (4, 100, "u1"), (4, 255, "u1"), (2, 10_000, "i2"), (30, 10_000, "u2")],
)
def test_probabilities_are_recognised_and_keep_their_sums(tmp_path, count, total, dtype):
    truth = TRUTH % count
    given = stored(probabilities(count, truth), total, dtype)
    given[:, :9, :9] = 0
    result, report = restore_with_report(given, Clean(), tmp_path)
    assert report.parameters["noise"] == "probabilities"
    assert result.sum(axis=0) == pytest.approx(given.sum(axis=0), rel=1e-6)
    assert wrong(result.argmax(0)[9:], truth[9:]) < 0.5 * wrong(given.argmax(0)[9:], truth[9:])


@pytest.mark.parametrize("as_labels", [False, True])
def test_printed_options_repeat_a_run_whatever_the_tiles(tmp_path, monkeypatch, as_labels):
    given = probabilities().argmax(axis=0).astype("u1")[None] if as_labels else probabilities()
    result, report = restore_with_report(given, Clean(), tmp_path)
    assert (result != given).any()
    monkeypatch.setattr(patches, "_BLOCK", 50)
    succeed("clean", write("in.tif", given), "out.tif", *shlex.split(report.flags), "--tile", 41)
    assert np.array_equal(read("out.tif"), result)


def test_bands_beside_the_probabilities_are_copied():
    given = stored(probabilities(), 100, "u1")
    stack = np.array([given.max(axis=0), *given, np.full(TRUTH.shape, 255, "u1")])
    result = restore_array(stack)
    assert np.array_equal(result[[0, -1]], stack[[0, -1]])
    assert np.array_equal(result[1:-1], restore_array(given))


@pytest.mark.parametrize("codes", [(0, 1, 2, 3), (50, 10, 80, 20)])
@pytest.mark.parametrize(("total", "dtype"), [(100, "u1"), (1, "f4")])
def test_a_band_of_labels_follows_the_probabilities(tmp_path, codes, total, dtype):
    given, codes = stored(probabilities(), total, dtype), np.array(codes, dtype)
    labels = codes[given.argmax(axis=0)]
    labels[:9, :9] = 99
    stack = np.array([*given, labels])
    result = restore_array(stack, Clean(save_model=(model := str(tmp_path / "model"))), tile=64)
    assert np.array_equal(result[:-1], restore_array(given))
    named = np.where(result[-1] == codes[:, None, None], result[:-1], 0).sum(axis=0)
    assert np.array_equal(named == result[:-1].max(axis=0), labels != 99)
    assert (result[-1, :9, :9] == 99).all() and np.mean(result[-1] != labels) > 0.02
    assert np.array_equal(restore_array(stack, Clean(model=model)), result)
    told = restore_array(stack, Clean(noise=(*["probabilities"] * 4, "none")))
    assert np.array_equal(told[-1], labels)


def test_a_series_of_probabilities_keeps_its_labels_true():
    Path("in").mkdir()
    for day in range(3):
        given = np.roll(stored(probabilities(), 100, "u1"), 9 * day, axis=2)
        write(f"in/2024-06-0{day + 1}.tif", np.array([*given, given.argmax(axis=0)], "u1"))
    succeed("clean", "in", "out/", "--series", "--uncertainty", "doubt/")
    result = read("out/2024-06-03.tif")
    assert np.mean(result[-1] != given.argmax(axis=0)) > 0.02
    assert np.array_equal(np.take_along_axis(result, result[-1:], 0)[0], result[:-1].max(axis=0))


@pytest.mark.parametrize(("total", "nodata"), [(100, 0), (254, 255), (100, 255)])
def test_filling_keeps_the_sum(total, nodata):
    given = stored(probabilities(), total, "u1")
    holed, holes = given.copy(), np.zeros(TRUTH.shape, bool)
    holes[20:23, 5:90] = holes[50:90, 30:70] = True
    holed[:, holes] = nodata
    result = restore_array(holed, Clean(fill=True, max_gap=60), nodata=nodata)
    assert np.array_equal(result.sum(axis=0), np.where(holes, total, given.sum(axis=0)))
    assert wrong(result.argmax(axis=0)[20:23], TRUTH[20:23]) < 0.2


def test_an_image_is_refused_as_probabilities():
    image = write("in.tif", terrain(64))
    refuse("clean", image, "out.tif", "--noise", "probabilities", "--quiet", saying="constant")


def test_a_measured_rate_removes_clumps_and_spares_a_road():
    labels = (10 * probabilities().argmax(axis=0) + 5).astype("u1")
    rate = wrong(labels, 10 * TRUTH + 5)
    unaided, result = restore_array(labels), restore_array(labels, Clean(rate=rate))
    assert wrong(result, 10 * TRUTH + 5) < min(0.5 * rate, wrong(unaided, 10 * TRUTH + 5))
    assert np.mean(result[40] == 35) > 0.9 * np.mean(labels[40] == 35)
    assert set(result.flat) <= set(labels.flat)


@needs_shared
def test_a_finished_map_is_left_nearly_alone():
    finished = read(SHARED / "data/scenes/landcover_nlcd2011_zion.tif")[0, 300:800, 300:800]
    assert wrong(restore_array(finished), finished) < 0.002


def test_whole_parts_are_the_nearest_that_have_the_sum():
    weights = np.random.default_rng(0).random((3, 1, 40))
    parts = Scale(7, True, 0, 255).divide(np.full((1, 40), 7.0), weights, np.zeros_like(weights))
    every = np.array([x for x in itertools.product(range(8), repeat=3) if sum(x) == 7])
    for found, own in zip(parts[:, 0].T, weights[:, 0].T, strict=True):
        assert tuple(found) == tuple(every[((every - 7 * own / own.sum()) ** 2).sum(1).argmin()])


def test_mean_field_agrees_with_sums_over_every_pair_of_pixels():
    shares = np.random.default_rng(0).dirichlet([0.5] * 3, (3, 4)).transpose(2, 0, 1)
    model = PatchModel(np.full(3, 1 / 3), np.full(3, 0.1), strength=0.6)
    places = np.argwhere(np.ones((3, 4)))
    weights = np.exp(-((places[:, None] - places) ** 2).sum(axis=2) / (2 * model.width**2))
    np.fill_diagonal(weights, 0.1)
    expected = flat = shares.reshape(3, -1)
    for _ in range(7):
        expected = (flat + 0.1) * (expected @ weights) ** model.pull
        expected /= expected.sum(axis=0)
    assert model(shares).reshape(3, -1) == pytest.approx(expected, abs=5e-3)


def test_path_lengths_agree_with_walking_every_path():
    labels = np.random.default_rng(0).integers(0, 2, (4, 5))
    steps = [x for x in itertools.product((-1, 0, 1), repeat=2) if any(x)]

    def walk(place, heading):
        ahead = [np.add(place, x) for x in steps if np.dot(x, heading) > 0]
        inside = [tuple(x) for x in ahead if 0 <= x[0] < 4 and 0 <= x[1] < 5]
        return max((1 + walk(x, heading) for x in inside if labels[x] == labels[place]), default=0)

    for place, length in np.ndenumerate(path_lengths(labels)):
        assert length == max(1 + walk(place, x) + walk(place, np.negative(x)) for x in steps)


def with_and_without_variance(step, values):
    valid = np.ones(values.shape, bool)
    asked = step(Bands(values, valid, variance=np.zeros(values.shape)))
    plain = step(Bands(values, valid))
    assert plain.variance is None
    assert np.array_equal(asked.values, plain.values)
    return asked


def test_the_variance_of_probabilities_is_that_of_a_coin():
    step = Posterior(Scale(100, False, 0, np.inf), PatchModel(np.full(4, 0.25), np.full(4, 0.1)))
    result = with_and_without_variance(step, 100 * probabilities())
    assert result.variance == pytest.approx(result.values * (100 - result.values), abs=0.01)


def test_the_chance_of_a_wrong_label_is_calibrated():
    random = np.random.default_rng(0)
    labels = np.where(random.random(TRUTH.shape) < 0.3, random.integers(0, 4, TRUTH.shape), TRUTH)
    start, examples = ClassModel.start(labels, labels >= 0, random)
    step = Relabel([Remedy(start.classes, start.fitted(examples))])
    result = with_and_without_variance(step, labels[None].astype("f4"))
    mistakes, doubts = result.values[0] != TRUTH, result.variance[0]
    assert doubts.mean() == pytest.approx(mistakes.mean(), rel=0.4)
    assert mistakes[doubts < 0.02].mean() < 0.02 < 0.2 < mistakes[doubts > 0.2].mean()


def test_scattered_errors_in_probabilities_are_counted_and_not_taken_for_clumps(tmp_path):
    truth = blobs((4, 96, 96), size=5).argmax(axis=0)
    noise = np.random.default_rng(0).normal(size=(4, 96, 96))
    odds = np.exp(2.5 * np.equal.outer(range(4), truth) + noise)
    shares = (odds / odds.sum(axis=0)).astype(np.float32)
    wrong = np.mean(shares.argmax(axis=0) != truth)
    result, report = restore_with_report(shares, Clean(), tmp_path)
    assert report.parameters["rate"] == pytest.approx(wrong, rel=0.3)
    assert np.mean(result.argmax(axis=0) != truth) < wrong / 4
