"""The deviations of `--uncertainty` against the errors that are really left."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, special
from support import blobs, cloudy_series, grainy, read, terrain, write

import tiledmap
from tiledmap import Clean
from tiledmap.raster.formats.registry import open_source

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
FILL = Clean(noise="none", fill=True, max_gap=60)


def told(pixels, method, folder, **options):
    path = folder / "uncertainty.tif"
    method = replace(method, uncertainty=path)
    return tiledmap.restore_array(pixels, method, overwrite=True, **options), read(path)


def gaussian(truth, random):
    return truth, grainy(truth, 120), Clean(noise="gaussian")


def poisson(truth, random):
    return truth, 8.0 * random.poisson(truth / 8), Clean(noise="poisson")


def speckle(truth, random):
    damaged = truth * np.sqrt(random.gamma(4, 1 / 4, truth.shape))
    return truth, damaged, Clean(noise="speckle", sar_scale="amplitude")


def impulses(truth, random):
    wild = random.uniform(truth.min(), truth.max(), truth.shape)
    return truth, np.where(random.random(truth.shape) < 0.1, wild, truth), Clean(noise="impulse")


def blur(truth, random):
    blurred = ndimage.gaussian_filter(truth, (0, 1.2, 1.2))
    return truth, grainy(blurred, 20), Clean(psf="gaussian:1.2")


def stripes(truth, random):
    offsets, gains = random.normal(size=(2, 1, 1, truth.shape[2]))
    damaged = truth + 100 * offsets + 0.05 * gains * (truth - truth.mean())
    return truth, damaged, Clean(noise="none", stripes="columns")


def gaps(truth, random):
    holes = np.pad(blobs((144, 144), size=4) > 0.9, 8)
    return truth, np.where(holes, np.nan, truth), FILL


def clouds(truth, random):
    dates, holes = cloudy_series(bands=1, side=160)
    truth = dates[:, 0] + 30 * blobs(holes.shape, 1, 1) * np.exp(blobs(holes.shape[1:], 2, 8) / 2)
    return truth, np.where(holes, np.nan, truth), replace(FILL, series=True, max_gap=1)


@pytest.mark.parametrize(
    "damage", [gaussian, poisson, speckle, impulses, blur, stripes, gaps, clouds]
)
def test_it_is_calibrated_and_tiles_change_nothing(damage, tmp_path):
    truth, damaged, method = damage(terrain(160, 1), np.random.default_rng(0))
    result, deviations = told(damaged, method, tmp_path)
    assert np.array_equal(result, tiledmap.restore_array(damaged, method), equal_nan=True)
    assert np.array_equal(deviations, told(damaged, method, tmp_path, tile=96)[1], equal_nan=True)

    judged = (damaged != truth) & np.isfinite(result)
    errors, deviations = np.abs(result - truth)[judged], deviations[judged]
    assert 0.85 <= np.mean(errors <= 1.645 * deviations) <= 0.95
    surest, *_, least_sure = np.array_split(errors[np.argsort(deviations)] ** 2, 5)
    assert np.sqrt(least_sure.mean() / surest.mean()) > 1.3


def test_sound_bands_have_none_and_a_fill_inherits_that_of_the_noise(tmp_path):
    pixels = terrain(96, 2).copy()
    pixels[0] = grainy(pixels[0], 200)
    pixels[0, 10:90:8, 10:90:8] = np.nan
    deviations = told(pixels, Clean(noise="gaussian", sigma=(200, 0), fill=True), tmp_path)[1]
    assert not deviations[1].any()
    assert (deviations[0] > 0).all()
    assert deviations[0, 10:90:8, 10:90:8].mean() > deviations[0, 11:91:8, 10:90:8].mean()


def test_a_filled_label_has_its_chance_of_being_wrong(tmp_path):
    truth = (10 * blobs((4, 160, 160), size=5).argmax(axis=0) + 10).astype(np.uint8)
    holes = np.pad(blobs((144, 144), seed=3, size=3) > 0.9, 8)
    result, (chances,) = told(truth * ~holes, FILL, tmp_path, nodata=0)
    wrong = result != truth
    assert not chances[~holes].any()
    assert chances[holes].mean() == pytest.approx(wrong[holes].mean(), rel=0.4)
    assert chances[wrong].mean() > 1.3 * chances[holes & ~wrong].mean()


def test_labels_are_the_likeliest_restored_class(tmp_path):
    scores = 2 * grainy(blobs((3, 64, 64), size=5), 0.6)
    chances = special.softmax(scores, axis=0).astype(np.float32)
    chances[:, :4] = np.nan

    def named(target):
        target.descriptions = "water", "bare soil", None

    source, labels = write(tmp_path / "in.tif", chances, named), tmp_path / "labels.tif"
    tiledmap.restore(source, tmp_path / "out.tif", Clean(labels=labels))
    assert np.array_equal(read(labels)[0, 4:], read(tmp_path / "out.tif")[:, 4:].argmax(axis=0) + 1)
    assert not read(labels)[:, :4].any()
    info = open_source(str(labels)).info
    assert info.nodata == 0
    assert tuple(info.bands[0].categories) == ("no data", "water", "bare soil", "class 3")
