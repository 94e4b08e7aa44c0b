"""Folders of dates, and masks."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
from support import TRANSFORM, cloudy_series, gain, names_in, read, refuse, succeed, terrain, write

import tiledmap
from tiledmap import Clean
from tiledmap.engine.destination import UNFINISHED, Destination

TRUTH, CLOUDY = cloudy_series()
HIDDEN = np.broadcast_to(CLOUDY[:, None], TRUTH.shape)
SEEN = np.where(HIDDEN, 9000, TRUTH).astype(np.uint16)
NAMES = [f"S2_202001{3 * date + 1:02}.tif" for date in range(len(TRUTH))]
FILL = ("--series", "--fill", "--noise", "none", "--workers", 1)


def folder(name, dates, names=NAMES, edit=None, **profile):
    os.makedirs(name, exist_ok=True)
    for file, pixels in zip(names, dates, strict=True):
        write(f"{name}/{file}", pixels, edit, **profile)


def stack(name):
    return np.array([read(f"{name}/{file}") for file in names_in(name)])


@pytest.fixture
def masked():
    folder("in", SEEN)
    folder("masks", CLOUDY.astype(np.uint8), [f"x_2020-01-{x[9:11]}.tif" for x in NAMES])
    return ("--mask", "masks", *FILL)


def test_clouds_are_filled_and_counted_whatever_the_tiles(masked):
    succeed("clean", "in", "out", *masked, "--report", "report.json")
    result, counts = stack("out"), json.loads(Path("report.json").read_text())["counts"]
    assert names_in("out") == NAMES
    assert (result == TRUTH)[~HIDDEN].all()
    mean = np.ma.masked_array(TRUTH, HIDDEN).mean(axis=0).filled(0) + 0 * TRUTH
    assert gain(TRUTH[HIDDEN], mean[HIDDEN], result[HIDDEN]) > 6
    assert (counts["samples_filled"], counts["samples_changed"]) == (HIDDEN.sum(), 0)
    backwards = [f"in/{name}" for name in reversed(NAMES)]
    succeed("clean", *backwards, "tiled", *masked, "--tile", 40, "--workers", 2)
    np.testing.assert_array_equal(stack("tiled"), result)


def test_without_fill_masked_samples_stay_and_have_no_say():
    noisy = TRUTH[0] + np.random.default_rng(0).normal(0, 80, TRUTH[0].shape).astype("f4")
    write("mask.tif", CLOUDY[0].astype(np.uint8))
    method = Clean(noise="gaussian", sigma=80, mask="mask.tif")
    result = tiledmap.restore_array(np.where(HIDDEN[0], 9000, noisy), method)
    absent = np.where(HIDDEN[0], np.nan, noisy)
    expected = tiledmap.restore_array(absent, Clean(noise="gaussian", sigma=80))
    np.testing.assert_array_equal(result, np.where(HIDDEN[0], 9000, expected))


@pytest.mark.parametrize(("name", "clear", "cloud"), [("SCL", 4, 9), ("QA_PIXEL", 21824, 22280)])
def test_a_quality_band_masks_and_is_copied(name, clear, cloud):
    codes = np.where(CLOUDY, cloud, clear).astype(np.uint16)[:, None]
    folder("in", np.hstack([SEEN, codes]), edit=lambda x: x.set_band_description(3, name))
    succeed("clean", "in", "out", *FILL, "--mask", name.lower())
    assert (stack("out")[:, 2:] == codes).all()
    assert np.abs(stack("out")[:, :2] - TRUTH.astype(float)).mean() < 20
    other = "scl" if name != "SCL" else "qa_pixel"
    refuse("clean", "in", "no", *FILL, "--mask", other, saying="has no band or variable named")


def test_a_masked_spot_of_one_scene_is_filled_and_its_own_mask_opens():
    spot, hole = np.zeros((2, 72, 72), bool)
    spot[10:13, 20:23] = hole[40:43, 40:43] = True
    write("in.tif", np.where(spot, 9000, TRUTH[0]), lambda x: x.write_mask(~hole))
    write("mask.tif", spot.astype(np.uint8))
    report = tiledmap.restore("in.tif", "out.tif", Clean(noise="none", fill=True, mask="mask.tif"))
    assert report.counts["samples_filled"] == 2 * 18
    with rasterio.open("out.tif") as result:
        assert result.read_masks().all()
        assert np.abs(result.read() - TRUTH[0].astype(float)).max() < 150


def test_an_empty_date_is_filled_only_within_max_days():
    folder("in", np.where(np.arange(6)[:, None, None, None] == 2, 0, TRUTH), nodata=0)
    assert "--max-days" in succeed("clean", "in", "near", *FILL, "--max-days", 2).err
    assert not stack("near")[2].any()
    succeed("clean", "in", "far", *FILL, "--max-days", 3)
    assert np.abs(stack("far")[2] - TRUTH[2].astype(float)).mean() < 60


def test_dates_keep_their_own_extents():
    pixels = np.where(HIDDEN, 0, TRUTH)
    pixels[0, :, :5] = pixels[0, :, :, :9] = 0
    folder("whole", pixels, nodata=0)
    folder("cut", pixels, nodata=0)
    moved = TRANSFORM * rasterio.Affine.translation(9, 5)
    write(f"cut/{NAMES[0]}", pixels[0, :, 5:, 9:], nodata=0, transform=moved)
    for name in ("whole", "cut"):
        succeed("clean", name, f"{name}_out", *FILL)
    with rasterio.open(f"cut_out/{NAMES[0]}") as result:
        assert result.transform == moved
        np.testing.assert_array_equal(result.read(), stack("whole_out")[0, :, 5:, 9:])


@pytest.mark.parametrize(
    ("pixels", "profile", "saying"),
    [
        (TRUTH[0], {"transform": TRANSFORM * rasterio.Affine.translation(0.5, 0)}, "is not on the"),
        (TRUTH[0], {"transform": TRANSFORM * rasterio.Affine.scale(2)}, "is not on the grid"),
        (TRUTH[0], {"crs": "EPSG:32613"}, "is not on the grid"),
        (TRUTH[0, :1], {}, "has 1 band"),
        (TRUTH[0].astype("f4"), {}, "has float32"),
    ],
)
def test_the_first_date_that_differs_is_named(pixels, profile, saying):
    folder("in", TRUTH)
    for name in NAMES[3:]:
        write(f"in/{name}", pixels, **profile)
    refuse("clean", "in", "out", "--series", saying=f"{NAMES[3]} {saying}")
    assert not os.path.exists("out")


def test_undated_files_are_taken_in_order_and_that_is_said():
    folder("in", TRUTH[:2], ["a.tif", "b.tif"])
    assert "in the order given" in succeed("clean", "in", "out", *FILL).err
    refuse("clean", "in", "other", *FILL, "--max-days", 9, saying="needs a series with dates")


def test_a_series_that_is_cut_off_says_so_and_resumes(masked, monkeypatch):
    succeed("clean", "in", "expected", *masked)
    method, usual = Clean(series=True, fill=True, noise="none", mask="masks"), Destination.publish

    def failing(destination):
        if destination.location.endswith(NAMES[2]):
            raise OSError("the storage went away")
        usual(destination)

    with monkeypatch.context() as patch, pytest.raises(tiledmap.OutputError):
        patch.setattr(Destination, "publish", failing)
        tiledmap.restore("in", "out", method, workers=1)
    assert UNFINISHED in names_in("out")
    counts = tiledmap.restore("in", "out", method, workers=1).counts
    assert counts["tasks_run"] == 0 < counts["tasks_resumed"]
    np.testing.assert_array_equal(stack("out"), stack("expected"))
    assert "already done" in succeed("clean", "in", "out", *masked).err
    refuse("clean", "in", "out", "--series", status=1, saying="with other options")


def test_degrade_makes_a_series_that_clean_restores():
    write("scene.tif", terrain(96, 1).astype("f4"))
    succeed("degrade", "scene.tif", "truth", "--dates", 6, "--noise", "clouds", "--rate", 0)
    succeed(
        "degrade", "scene.tif", "cloudy", "--dates", 6, "--noise", "clouds", "--pattern", "exact"
    )
    truth, cloudy = stack("truth"), stack("cloudy")
    holes = np.isnan(cloudy)
    assert 0.1 < holes.mean() < 0.5 and (holes[0] != holes[1]).any()
    assert (cloudy == truth)[~holes].all() and (truth[0] != truth[1]).any()

    succeed("degrade", "truth", "speckled", "--series", "--noise", "speckle", "--looks", 4)
    options = ("--series", "--noise", "speckle", "--sar-scale", "intensity")
    succeed("clean", "speckled", "out", *options)
    assert gain(truth, stack("speckled"), stack("out")) > 10
    succeed("clean", "speckled", "tiled", *options, "--tile", 50)
    np.testing.assert_array_equal(stack("tiled"), stack("out"))


def test_other_noise_is_removed_date_by_date():
    noisy = (TRUTH[:2] + np.random.default_rng(0).normal(0, 80, TRUTH[:2].shape)).astype("f4")
    result = tiledmap.restore_array(noisy, Clean(series=True, noise="gaussian"))
    np.testing.assert_array_equal(
        result[1], tiledmap.restore_array(noisy[1], Clean(noise="gaussian"))
    )


def test_a_hole_in_every_date_is_filled_from_around_and_that_resumes():
    pixels = TRUTH[:3].copy()
    pixels[..., 15:55, 15:55] = 0
    folder("in", pixels, NAMES[:3], nodata=0)
    method = Clean(series=True, fill=True, noise="none", max_gap=60)

    def interrupt(event):
        if event.stage == "writing":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tiledmap.restore("in", "out", method, workers=1, progress=interrupt)
    assert not list(Path("out").glob("*.tif"))
    counts = tiledmap.restore("in", "out", method, workers=1).counts
    assert (counts["tasks_run"], counts["samples_left_unfilled"]) == (0, 0)
    assert stack("out").all()
