"""Damage of a downlink or a detector: fading, banding, lost packets and radiation's specks."""

import numpy as np
import pytest
import rasterio
from scipy import ndimage
from support import SHARED, blobs, gain, grainy, needs_shared, read, succeed, terrain, write

from tiledmap import Clean, restore_array

TRUTH = np.rint(grainy(ndimage.gaussian_filter(terrain(320, 1), (0, 1, 1)), 8)).astype(np.uint16)


def faded():
    strengths = 400 * np.exp(1.5 * blobs((320, 1), size=(4, 0)) - 2).clip(0, 1)
    strengths *= strengths > 60
    noise = strengths * np.random.default_rng(1).normal(size=TRUTH.shape)
    return np.rint(TRUTH + noise).clip(1).astype(np.uint16), strengths[:, 0] > 0


@pytest.mark.parametrize("way", ["rows", "columns"])
def test_faded_lines_are_restored_and_the_others_stay(way):
    turn = np.asarray if way == "rows" else np.matrix_transpose
    seen, is_faded = faded()
    write("in.tif", turn(seen))
    said = succeed("clean", "in.tif", "out.tif", "--noise", "none", "--stripes", "auto").err
    result = turn(read("out.tif"))
    assert f"{way} with more noise than the rest" in said and gain(TRUTH, seen, result) > 8
    assert (result == seen)[0, ~ndimage.binary_dilation(is_faded)].mean() > 0.95


def test_fading_is_the_same_in_any_tiles_and_from_a_saved_model_and_has_an_honest_uncertainty():
    seen, is_faded = faded()
    write("in.tif", seen)
    succeed("clean", "in.tif", "out.tif", "--save-model", "model", "--uncertainty", "sigma.tif")
    succeed("clean", "in.tif", "tiled.tif", "--model", "model", "--tile", 100)
    np.testing.assert_array_equal(read("tiled.tif"), read("out.tif"))
    inside = np.abs(read("out.tif") * 1.0 - TRUTH) < 1.645 * read("sigma.tif")
    assert 0.8 < inside[0, is_faded].mean() < 0.99


def banded(degrees, period=32, size=6):
    """Calm water beside land, under sweeps that are in turn too bright and too dark."""
    truth = 900 + terrain(400, 1) / 60 + 3 * blobs((400, 400), size=0.6)
    truth[..., 290:] += terrain(400, 1)[..., 290:]
    (y, x), angle = np.indices((400, 400)), np.radians(degrees)
    phase = (x * np.cos(angle) - y * np.sin(angle)) / period
    return truth.astype("f4"), (truth + size * np.sign(np.sin(2 * np.pi * phase))).astype("f4")


@pytest.mark.parametrize(("degrees", "period"), [(81, 32), (-12, 21.3), (35, 50)])
def test_wide_slanted_banding_goes_in_any_tiles(degrees, period):
    truth, seen = banded(degrees, period)
    write("in.tif", seen)
    how = "--noise", "none", "--stripes", "auto"
    succeed("clean", "in.tif", "out.tif", *how, "--save-model", "m", "--uncertainty", "sigma.tif")
    succeed("clean", "in.tif", "tiled.tif", "--model", "m", "--tile", 150)
    result, water = read("out.tif"), np.s_[..., :260]
    np.testing.assert_array_equal(read("tiled.tif"), result)
    assert gain(truth[water], seen[water], result[water]) > 4 and gain(truth, seen, result) > 2
    assert 0.6 < (np.abs(result - truth) < 1.645 * read("sigma.tif"))[water].mean() < 0.99


def test_a_faint_grid_of_fields_is_no_banding():
    truth, seen = banded(20)
    seen += banded(110)[1] - truth
    np.testing.assert_array_equal(restore_array(seen, Clean(noise="none", stripes="auto")), seen)


def test_swell_that_every_band_shows_stays_and_gets_a_hint():
    seen = banded(20)[1] * np.float32([1, 0.8, 0.5])[:, None, None]
    write("in.tif", seen)
    said = succeed("clean", "in.tif", "out.tif", "--noise", "none", "--stripes", "auto").err
    np.testing.assert_array_equal(read("out.tif"), seen)
    assert "alike in every band" in said and "--stripes" in said


@needs_shared
def test_landsats_banding_over_the_sea():
    path = SHARED / "data/field/damaged/landsat7_scan_banding_sea.tif"
    said = succeed("clean", path, "out.tif").err
    assert "wide bands" in said and "bit errors" not in said
    before, after = (np.ma.masked_equal(read(x)[2, :120, 40:140], 0) for x in (path, "out.tif"))
    before, after = (np.diff(ndimage.gaussian_filter1d(x.mean(axis=1), 3)) for x in (before, after))
    assert after.std() < 0.6 * before.std()


def test_rough_ground_beside_a_straight_shore_is_no_fading():
    seen = terrain(320, 1) / 50 + 500
    seen[:, 150:] += terrain(320, 1)[:, 150:] + 300 * blobs((170, 320), size=0.8)
    np.testing.assert_array_equal(restore_array(seen, Clean(noise="none", stripes="auto")), seen)


def test_lost_packets_are_filled_and_a_wide_gap_gets_a_hint():
    truth = (terrain(320, 1) / 40 + 120).astype(np.uint8)
    seen = truth.copy()
    seen[:, 40:48] = seen[:, 80:88, 210:] = seen[:, 120, 300:] = seen[:, 240:300] = 0
    write("in.tif", seen)
    said = succeed("clean", "in.tif", "out.tif", "--save-model", "model").err
    result = read("out.tif")
    assert "--nodata 0 --fill" in said and not result[:, 240:300].any()
    assert gain(truth[:, :200], seen[:, :200], result[:, :200]) > 20
    succeed("clean", "in.tif", "tiled.tif", "--model", "model", "--tile", 100)
    np.testing.assert_array_equal(read("tiled.tif"), result)


def test_bars_of_a_calibration_pattern_are_not_dead_lines():
    seen = grainy(terrain(160, 1) / 30 + 40, 2)
    seen[..., 20:48] = grainy(np.tile([140, 270, 110, -15], (1, 160, 7)), 3)
    write("in.tif", seen.clip(0, 255).astype(np.uint8))
    assert "dead" not in succeed("estimate", "in.tif").out


def with_specks(chances):
    truth, random = grainy(2000 + 200 * blobs((1, 256, 256), size=6), 4), np.random.default_rng(2)
    return truth, truth + random.exponential(60, truth.shape) * (
        random.random(truth.shape) < chances
    )


def test_bright_specks_go_from_a_single_band():
    truth, seen = with_specks(0.02)
    write("in.tif", seen.astype(np.uint16))
    assert "bright specks" in succeed("clean", "in.tif", "out.tif", "--save-model", "model").err
    assert gain(truth, seen, read("out.tif")) > 8
    succeed("clean", "in.tif", "tiled.tif", "--model", "model", "--tile", 100)
    np.testing.assert_array_equal(read("tiled.tif"), read("out.tif"))


def test_speckle_and_bright_points_in_groups_or_spread_by_optics_are_no_specks():
    truth, lights = with_specks(0.02)
    spread = truth + 4 * ndimage.gaussian_filter(lights - truth, (0, 0.8, 0.8))
    speckled = truth * np.random.default_rng(0).exponential(size=truth.shape)
    for seen in (speckled, spread, with_specks(0.08 * (blobs((256, 256), 3, 20) > 0.5))[1]):
        write("in.tif", seen.astype(np.uint16))
        assert "specks" not in succeed("estimate", "in.tif").out


@needs_shared
def test_a_real_image_with_specks_and_lines_cut_short():
    source = SHARED / "data/field/damaged/galileo_io_dropped_lines.img"
    assert "bright specks" in succeed("clean", source, "out.tif").err
    with rasterio.open(source) as given:
        before, after = (x[0, 200:780, 700:785] == 0 for x in (given.read(), read("out.tif")))
    assert before.sum() > 100 and not after.any()
