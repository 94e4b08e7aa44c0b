"""Any type, any units, any number of bands, any holes."""

import numpy as np
import pytest
from scipy import ndimage
from support import (
    SHARED,
    blobs,
    flipped,
    gain,
    grainy,
    needs_shared,
    read,
    succeed,
    terrain,
    write,
)

from tiledmap import Clean, restore_array

SCENE = terrain(96, 2)
NOISY = grainy(SCENE, 150)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        ("int8", 0.04, -100),
        ("int32", 1e5, -2e8),
        ("uint32", 0.1, 4e9),
        ("int64", 1e9, 0),
        ("float32", 1e-30, 0),
        ("float32", 1e34, 0),
        ("float64", 1e200, 0),
        ("float64", 1e-6, 1e6),
    ],
)
def test_units_make_no_difference(dtype, scale, offset):
    stored = NOISY * scale + offset
    result = restore_array((stored if "float" in dtype else np.rint(stored)).astype(dtype))
    assert result.dtype == dtype
    expected = gain(SCENE, NOISY, restore_array(NOISY))
    assert gain(SCENE, NOISY, (result.astype(float) - offset) / scale) == pytest.approx(
        expected, abs=0.25
    )


def test_integers_saturate():
    truth = 255.0 * (blobs((96, 96), size=8) > 0)
    result = restore_array(grainy(truth, 30).clip(0, 255).astype(np.uint8), Clean(sigma=30))
    assert np.abs(result - truth).max() < 128


def test_many_bands():
    mixing = np.random.default_rng(0).dirichlet(np.ones(3), 37)
    truth = np.einsum("bk,kyx->byx", mixing, terrain(64))
    noisy = grainy(truth, 150)
    result = restore_array(noisy)
    assert gain(truth, noisy, result) > 7
    assert np.array_equal(restore_array(noisy, tile=40, workers=2), result)


@pytest.mark.parametrize("kind", ["gaussian", "bitflip", "speckle"])
def test_what_lies_under_the_mask_has_no_effect(kind):
    truth = terrain(128, 2).astype(np.uint16)
    noisy = {
        "gaussian": grainy(truth, 100).clip(0),
        "bitflip": flipped(truth, 0.01),
        "speckle": truth * np.random.default_rng(0).gamma(4, 0.25, truth.shape),
    }[kind].astype(np.uint16)
    holes = blobs(truth.shape, size=9) > 0.9
    holes[0, ::17] = holes[:, :, :11] = True
    results = [
        restore_array(np.ma.masked_array(np.where(holes, filler, noisy), holes), tile=tile)
        for filler, tile in ((0, None), (65535, 50))
    ]
    assert np.array_equal(results[0].mask, holes)
    assert np.array_equal(results[0].compressed(), results[1].compressed())
    beside = ~holes & (np.roll(holes, 1, 1) | holes[::-1])
    assert gain(truth[beside], noisy[beside], results[0].data[beside]) > 2


def test_nan_and_infinity_stay_where_they_are():
    noisy = NOISY.copy()
    noisy[0, 10:30, 5], noisy[1, 40, 40], noisy[1, 3, 3] = np.nan, np.inf, -np.inf
    result, odd = restore_array(noisy), ~np.isfinite(noisy)
    assert np.array_equal(result[odd], noisy[odd], equal_nan=True)
    assert gain(SCENE[~odd], noisy[~odd], result[~odd]) > 3


@pytest.mark.parametrize(
    "noise", ["auto", "gaussian", "poisson", "speckle", "bitflip", "impulse", "labels"]
)
@pytest.mark.filterwarnings("error")
def test_rasters_too_small_or_plain_to_learn_from(noise):
    for shape in [(1, 1), (1, 40), (40, 1), (2, 3), (9, 9), (3, 20, 17)]:
        pixels = np.random.default_rng(0).integers(100, 120, shape, np.uint8)
        result = restore_array(pixels, Clean(noise=noise))
        assert result.shape == shape
        assert 95 <= result.min() <= result.max() <= 125
    plain = np.full((30, 30), 7, np.uint8)
    assert np.array_equal(restore_array(plain, Clean(noise=noise)), plain)
    assert np.array_equal(restore_array(plain, Clean(noise=noise), nodata=7), plain)


def test_a_small_noisy_raster_is_still_improved():
    noisy = grainy(np.full((24, 24), 50.0), 5)
    assert gain(50, noisy, restore_array(noisy)) > 6


@needs_shared
@pytest.mark.parametrize("name", ["sar_sentinel1_singlelook_intensity", "sar_umbra_yasur_uint8"])
def test_real_speckle(name):
    source = SHARED / "data" / "scenes" / f"{name}.tif"
    assert "speckle" in succeed("clean", source, "out.tif").err
    before, after = (read(path)[0, :672, :1080].astype(float) for path in (source, "out.tif"))
    blocks = [x.reshape(28, 24, 45, 24).swapaxes(1, 2).reshape(-1, 576) for x in (before, after)]
    looks = [x.mean(axis=1) ** 2 / (x.var(axis=1) + 1e-9) for x in blocks]
    flattest = np.argsort(looks[0])[-60:]
    assert np.median(looks[1][flattest] / looks[0][flattest]) > 5
    assert after.mean() == pytest.approx(before.mean(), rel=0.03)


@pytest.mark.parametrize("method", [Clean(), Clean(psf="gaussian:0.5")])
def test_grey_stored_as_rgb_is_restored_like_one_band(method):
    copies = restore_array(NOISY[[0, 0, 0]], method)
    assert gain(SCENE[0], restore_array(NOISY[0], method), copies) == pytest.approx(0, abs=0.2)


@pytest.mark.filterwarnings("error")
def test_a_band_that_is_a_sum_of_others_does_not_upset_deblurring():
    pixels = np.array([NOISY[0], NOISY[1], NOISY[0] + NOISY[1], 0 * NOISY[0]])
    assert np.abs(restore_array(pixels, Clean(psf="gaussian:0.5")) - pixels).mean() < 300


@pytest.mark.parametrize("looks", [None, 1])
def test_speckle_stretched_for_display(looks):
    backscatter = np.exp(1.2 * blobs((300, 300), size=12))
    backscatter[100:103, 100:120] *= 40

    def stored(seed):
        intensity = backscatter * np.random.default_rng(seed).exponential(size=backscatter.shape)
        return np.clip(np.rint(60 + 26 * np.log(intensity)), 0, 255).astype(np.uint8)

    truth, notes = np.mean([stored(seed) for seed in range(1, 100)], axis=0), []
    result = restore_array(stored(0), Clean(looks=looks), progress=lambda x: notes.append(x.note))
    assert "--sar-scale display" in "".join(notes)
    assert gain(truth, stored(0), result) > 13
    assert result.mean() == pytest.approx(truth.mean(), rel=0.06)
    assert result[101, 104:116].mean() > truth[101, 104:116].mean() - 30
    assert np.array_equal(result, restore_array(stored(0), Clean(looks=looks), tile=77))


def test_lone_zeros_are_speckle_but_lines_of_them_are_fill():
    speckled = SCENE[0] * np.random.default_rng(0).exponential(size=SCENE[0].shape)
    speckled[40], speckled[80::9, 5::9] = 0, 0
    result = restore_array(speckled, tile=50)
    assert not result[40].any()
    assert np.median(result[80:-2:9, 5::9] / SCENE[0, 80:-2:9, 5::9]) > 0.7
    assert np.array_equal(result, restore_array(speckled))


def test_a_blur_without_noise_leaves_no_ringing_at_the_edges():
    truth = 10 * SCENE[0]
    blurred = np.rint(ndimage.uniform_filter(truth, 5))[9:-9, 9:-9]
    result, edge = restore_array(blurred, Clean(psf="uniform:5")), np.ones(blurred.shape, bool)
    edge[8:-8, 8:-8] = False
    assert gain(truth[9:-9, 9:-9][edge], blurred[edge], result[edge]) > 5


def test_fill_is_suggested_for_gaps_but_not_for_a_collar():
    rows, columns = np.indices(SCENE[0].shape)
    for missing, is_suggested in ((rows % 30 < 2, True), (rows + columns < 100, False)):
        write("in.tif", np.where(missing, np.nan, NOISY))
        assert ("--fill" in succeed("estimate", "in.tif").out) == is_suggested
        assert (
            "--fill" in succeed("clean", "in.tif", "out.tif", "--overwrite").err
        ) == is_suggested
