"""Cubes of many bands are restored through the subspace of their spectra."""

import shlex

import numpy as np
import pytest
import rasterio
from scipy import ndimage
from support import blobs, gain, read, restore_with_report, succeed, terrain, write

from tiledmap import Clean, estimate, restore_array
from tiledmap.kernels.mixing import combine
from tiledmap.priors.subspace import Subspace

BANDS = 60
RANDOM = np.random.default_rng(0)
SPECTRA = 0.5 + 3 * ndimage.gaussian_filter1d(RANDOM.normal(size=(BANDS, 4)), 6, axis=0) ** 2
CUBE = np.einsum("bk,kyx->byx", SPECTRA, terrain(80, 4))
SPREAD = CUBE.std(axis=(1, 2), keepdims=True)
SIGMAS = SPREAD * RANDOM.uniform(0.05, 0.4, SPREAD.shape)
NOISY = CUBE + SIGMAS * RANDOM.normal(size=CUBE.shape)


def test_the_subspace_and_the_noise_are_those_that_made_the_spectra():
    random = np.random.default_rng(1)
    mixing, sigmas = random.normal(size=(40, 3)), random.uniform(0.1, 1, 40)
    found = Subspace.fit(
        mixing @ random.normal(size=(3, 9000)) + sigmas[:, None] * random.normal(size=(40, 9000))
    )
    assert found.sigmas == pytest.approx(sigmas, rel=0.06)
    assert found.axes.shape == (40, 3)
    whitened = mixing / found.sigmas[:, None]
    assert np.linalg.norm(found.outside(whitened)) < 0.02 * np.linalg.norm(whitened)


def test_bands_are_combined_as_a_matrix_product_and_alike_in_any_window():
    matrix, planes = RANDOM.normal(size=(5, 9)), RANDOM.normal(size=(9, 20, 31))
    assert combine(matrix, planes) == pytest.approx(np.tensordot(matrix, planes, 1), abs=1e-5)
    assert np.array_equal(combine(matrix, planes)[:, 3:, 7:], combine(matrix, planes[:, 3:, 7:]))


def test_mixed_damage_is_told_apart_band_by_band_whatever_the_tiles(tmp_path):
    random, damaged = np.random.default_rng(2), NOISY.copy()
    damaged[::5] += 0.4 * SPREAD[::5] * random.normal(size=(12, 1, 80))
    hit = random.random(damaged[2::7].shape) < 0.03
    damaged[2::7][hit] = random.uniform(0, CUBE.max(), hit.sum())
    result, report = restore_with_report(damaged, Clean(), tmp_path)
    kinds = [band["noise"] for band in report.estimates["bands"]]
    assert [at for at, kind in enumerate(kinds) if kind == "impulse"] == list(range(2, BANDS, 7))
    assert report.estimates["stripes"][0]["bands"] == list(range(1, BANDS, 5))
    assert report.parameters["sigma"] == pytest.approx(SIGMAS.ravel(), rel=0.15)
    assert gain(CUBE, NOISY, result) > 11
    succeed("clean", write("in.tif", damaged), "out.tif", *shlex.split(report.flags), "--tile", 33)
    assert np.array_equal(read("out.tif"), result)


@pytest.mark.parametrize("width", [2, 12])
def test_a_rare_material_keeps_its_spectrum(width):
    feature = -6 * SIGMAS.mean() * np.exp(-0.5 * ((np.arange(BANDS) - 33) / width) ** 2)
    feature *= np.cos((np.arange(BANDS) - 33) / 2) if width > 2 else 1
    damaged, places = NOISY.copy(), (slice(None), [10, 40, 66], [50, 12, 70])
    damaged[places] += feature[:, None]
    kept = feature @ (restore_array(damaged)[places] - CUBE[places]) / (feature @ feature)
    assert kept == pytest.approx([1, 1, 1], abs=0.2)


def test_bands_that_are_empty_constant_or_all_noise_and_their_wavelengths():
    cube = NOISY.astype(np.float32)
    cube[3], cube[20], cube[41] = np.nan, 7, RANDOM.normal(50, 9, (80, 80))
    cube[30, 10:20, 10:20] = np.nan

    def with_wavelengths(file):
        for band in range(BANDS):
            file.update_tags(band + 1, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=0.4 + band / 100)

    succeed("clean", write("in.tif", cube, with_wavelengths), "out.tif")
    result = read("out.tif")
    assert np.array_equal(np.isnan(result), np.isnan(cube))
    assert (result[20] == 7).all()
    assert result[41].std() < 1
    assert gain(CUBE[31, 10:20, 10:20], cube[31, 10:20, 10:20], result[31, 10:20, 10:20]) > 6
    with rasterio.open("out.tif") as file:
        assert file.tags(11, ns="IMAGERY") == {"CENTRAL_WAVELENGTH_UM": "0.5"}


def test_a_sound_cube_and_a_stack_of_unlike_bands_stay_as_they_are():
    assert np.array_equal(restore_array(CUBE), CUBE)
    assert estimate(write("in.tif", blobs((30, 80, 80), size=2)))["noise"] == "none"


def test_an_axis_that_only_the_bands_with_impulses_show_is_still_found():
    struck, random = np.arange(BANDS) >= BANDS - 12, np.random.default_rng(5)
    own = terrain(CUBE.shape[1], 1)[0].T
    truth = CUBE + struck[:, None, None] * 20 * SIGMAS.mean() * (own - own.mean()) / own.std()
    noisy = truth + NOISY - CUBE
    hit = struck[:, None, None] & (random.random(truth.shape) < 0.02)
    damaged = np.where(hit, noisy + 5 * truth.std(), noisy)
    result, spared = restore_array(damaged), ~hit.any(axis=0)
    assert gain(truth, damaged, result) > 6
    assert gain(truth[:, spared], noisy[:, spared], result[:, spared]) > 12
