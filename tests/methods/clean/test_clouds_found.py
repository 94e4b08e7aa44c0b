"""Clouds, haze and shadow that no mask names are found and filled, and real changes stay."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from scipy import ndimage
from support import blobs, gain, names_in, read, refuse, succeed, terrain, write

import tiledmap
from tiledmap import Clean
from tiledmap.damage.clouds.finding.scenery import Scenery

NAMES = ("blue", "green", "red", "nir")
SIDE = 96
FIELD = np.s_[21:58, 30:71]
FIND = Clean(series=True, fill=True, clouds="find")


def column(*values):
    return np.array(values, float)[:, None, None]


def ground(dates=9, side=SIDE):
    days = np.arange(dates)[:, None, None, None]
    seasons = 1 + np.sin(days / 5) * (column(0.05, 0.05, -0.08, 0.15) + 0.02 * blobs((side, side)))
    return terrain(side, 4) * seasons + 12 * blobs((dates, 4, side, side), seed=1)


def clouded(truth, dates):
    """The series, and how opaque its clouds are. Each has a soft edge and a shadow."""
    opacity, side = np.zeros_like(truth[:, 0]), truth.shape[-1]
    for date in dates:
        field = blobs((side, side), seed=date, size=14)
        opacity[date] = (field - np.quantile(field, 0.6)).clip(0, 1)
    lit = truth * (1 - 0.5 * np.roll(opacity, (9, 12), (1, 2))[:, None])
    return lit + opacity[:, None] * (7000 - lit), opacity


def index_of(series):
    return (series[:, 3:] - series[:, 2:3]) / (series[:, 3:] + series[:, 2:3])


def thirteen_bands(series):
    mixed = np.einsum(
        "tbyx,bk->tkyx", series, np.eye(4)[:, [0, 0, 1, 2, 2, 3, 3, 3, 3, 3, 0, 2, 2]]
    )
    return mixed * column(1.2, 1, 1, 1, 1.2, 0.8, 0.9, 1, 1.05, 0.3, 0.01, 1.3, 0.9)


def cleaned(series, method=FIND):
    return tiledmap.restore_array(series.astype("f4"), method, workers=1)


def folder(name, series, bands=NAMES):
    os.makedirs(name)
    for day, pixels in zip(np.datetime64("2021-04-01") + 5 * np.arange(999), series, strict=False):
        with rasterio.open(write(f"{name}/{day}.tif", pixels), "r+") as raster:
            raster.descriptions = bands[: len(pixels)]


def stack(name):
    return np.array([read(file) for file in sorted(Path(name).glob("*.tif"))])


TRUTH, CLOUDY = ground(), [2, 3, 6]
SEEN, OPACITY = clouded(TRUTH, CLOUDY)
CLEAR = [date for date in range(len(TRUTH)) if date not in CLOUDY]
VIEWS = {
    "four bands": lambda x: x,
    "another order and scale": lambda x: x[:, [3, 0, 2, 1]] / 10_000,
    "with an offset": lambda x: 3.6 * x + 7273,
    "RGB": lambda x: x[:, 2::-1],
    "thirteen bands": thirteen_bands,
}


@pytest.mark.parametrize("view", VIEWS)
def test_clouds_go_without_a_mask_and_clear_dates_stay(view):
    truth, seen = (VIEWS[view](x).astype("f4") for x in (TRUTH, SEEN))
    result = cleaned(seen)
    np.testing.assert_array_equal(result[CLEAR], seen[CLEAR])
    assert gain(truth[CLOUDY], seen[CLOUDY], result[CLOUDY]) > 20


def test_a_vegetation_index_is_searched_by_its_name():
    truth, seen = (index_of(x).astype("f4") for x in (TRUTH, SEEN))
    folder("in", seen, ("NDVI",))
    succeed("clean", "in", "out", "--series", "--fill", "--workers", 1)
    np.testing.assert_array_equal(stack("out")[CLEAR], seen[CLEAR])
    assert gain(truth, seen, stack("out")) > 12


@pytest.mark.parametrize(
    ("dates", "cloudy"),
    [(4, [1]), (4, [3]), (12, [0, 1, 3, 4, 6, 7, 9, 11]), (70, [0, 33, 34, 35, 36, 69])],
    ids=["four dates", "the last", "two in three", "several runs of dates"],
)
def test_short_long_and_mostly_cloudy_series(dates, cloudy):
    truth = ground(dates)
    seen = clouded(truth, cloudy)[0].astype("f4")
    result = cleaned(seen)
    np.testing.assert_array_equal(*(np.delete(x, cloudy, 0) for x in (result, seen)))
    assert gain(truth, seen, result) > 18


def textured(colour, power):
    return lambda x: column(*colour) * (x / x.mean((1, 2), keepdims=True))[1:2] ** power


CHANGES = {
    "harvest": textured((900, 1200, 1600, 2500), 0.4),
    "clear-cut": lambda x: x + column(300, 400, 750, 0) - column(0, 0, 0, 0.3) * x,
    "flood": textured((500, 650, 550, 350), 0.1),
    "burn scar": lambda x: x * column(0.8, 0.7, 0.9, 0.3),
    "autumn": lambda x: x * column(1, 1.2, 2.2, 0.8),
    "snow": textured((6500, 6500, 6400, 6000), 0.5),
    "roof": textured((5000, 5200, 5300, 5400), 0),
    "beach": textured((2000, 2600, 3100, 3700), 0.1),
}


@pytest.mark.parametrize("since", [5, 8], ids=["lasting", "on the last date"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_on_the_ground_is_no_cloud(change, since):
    seen, place = clouded(TRUTH, [2])[0], np.zeros((SIDE, SIDE))
    place[{"autumn": np.s_[:], "roof": np.s_[41:49, 38:51]}.get(change, FIELD)] = 1
    for date in seen[since:]:
        date += ndimage.gaussian_filter(place, 0.5) * (CHANGES[change](date) - date)
    np.testing.assert_array_equal(cleaned(seen)[3:], seen[3:].astype("f4"))


@pytest.mark.parametrize("change", ["harvest", "clear-cut", "flood", "burn scar"])
def test_a_change_that_one_date_alone_shows_is_kept(change):
    seen, place = clouded(TRUTH, [2])[0], np.zeros((SIDE, SIDE))
    place[FIELD] = 1
    seen[5] += ndimage.gaussian_filter(place, 0.5) * (CHANGES[change](seen[5]) - seen[5])
    np.testing.assert_array_equal(cleaned(seen)[3:], seen[3:].astype("f4"))


@pytest.mark.parametrize("towards", [7000, 0], ids=["wisp", "shadow"])
def test_a_small_lone_cloud_or_shadow_leaves_no_ring(towards):
    seen, (y, x) = TRUTH.copy(), np.indices((SIDE, SIDE))
    depth = np.exp(-((y - 40) ** 2 + (x - 50) ** 2) / 60) * (0.08 if towards else 0.7)
    seen[4] += depth * (towards - seen[4])
    before, after = (np.abs(z - TRUTH)[4].mean(axis=0) for z in (seen, cleaned(seen)))
    assert ndimage.uniform_filter(after, 5).max() < before.max() / 8


def test_ground_far_from_a_cloud_stays():
    truth = ground(6, 320)
    distance = np.hypot(*(np.indices((320, 320)) - 50))
    seen = truth.copy()
    seen[2] += ((45 - distance) / 25).clip(0, 1) * (7000 - seen[2])
    result = cleaned(seen)
    np.testing.assert_array_equal(
        result[..., distance > 110], seen[..., distance > 110].astype("f4")
    )
    assert gain(truth, seen, result) > 25


def test_a_mask_is_extended_never_overruled_and_accounted_for():
    mask = OPACITY > 0.6
    mask[0, :8, :8] = True  # on clear ground
    folder("in", seen := SEEN.astype("f4"))
    folder("masks", mask[:, None].astype(np.uint8), ("mask",))
    words = "--series", "--fill", "--mask", "masks", "--workers", 1
    said = succeed("clean", "in", "out", *words, "--cloud-mask", "sky", "--report", "report.json")
    result, states = stack("out"), stack("sky")[:, 0]
    assert (states[mask | (OPACITY > 0.1)] > 0).all() and (states[OPACITY > 0.6] == 1).mean() > 0.95
    assert (states == 2).any()
    np.testing.assert_array_equal((result != seen).any(1), states > 0)
    assert gain(TRUTH, seen, result) > 25
    rows = json.loads(Path("report.json").read_text())["estimates"]["clouds"]
    np.testing.assert_allclose([x["masked"] for x in rows], mask.mean((1, 2)), atol=1e-4)
    np.testing.assert_allclose([x["kept"] for x in rows], (states == 0).mean((1, 2)), atol=1e-4)
    assert "Mostly made up: 2021-04-11, 2021-04-16, 2021-05-01" in said.err

    succeed("clean", "in", "tiled", *words, "--tile", 40, "--workers", 2)
    np.testing.assert_array_equal(stack("tiled"), result)
    succeed("clean", "in", "trusting", *words, "--clouds", "none")
    np.testing.assert_array_equal((stack("trusting") != seen).any(1), mask)


def test_an_exact_mask_gets_no_margin():
    mask = OPACITY > 0.3
    folder("in", seen := np.where(mask[:, None], 7000, TRUTH).astype("f4"))
    folder("masks", mask[:, None].astype(np.uint8), ("mask",))
    succeed("clean", "in", "out", "--series", "--fill", "--mask", "masks", "--workers", 1)
    np.testing.assert_array_equal((stack("out") != seen).any(1), mask)


def test_a_hazy_rim_does_not_brighten_the_fill_where_clouds_are_not_looked_for():
    distance = np.hypot(*(np.indices((SIDE, SIDE)) - SIDE / 2))
    seen, hole = TRUTH.copy(), distance < 44
    seen[4] += 0.3 * np.exp((44 - distance) / 20) * (7000 - seen[4])
    seen[4, :, hole] = np.nan
    result = cleaned(seen, Clean(series=True, fill=True, clouds="none"))
    haze = (seen - TRUTH)[4, 0, ~hole].mean()
    assert abs((result - TRUTH)[4, 0, distance < 38].mean()) < haze / 20


def test_a_cloud_mask_alone_changes_no_pixel_and_a_cube_gets_one_too():
    cube = xr.Dataset(
        {name: (("time", "y", "x"), SEEN[:, at].astype("f4")) for at, name in enumerate(NAMES)},
        {"time": np.datetime64("2021-04-01", "ns") + np.arange(len(SEEN)).astype("m8[D]")},
    )
    cube.to_netcdf("in.nc")
    succeed("clean", "in.nc", "out.nc", "--cloud-mask", "sky.nc", "--workers", 1)
    with xr.open_dataset("out.nc") as result, xr.open_dataset("sky.nc") as sky:
        np.testing.assert_array_equal(result.red, cube.red)
        states = next(x for x in sky.values() if x.ndim == 3).values
    assert (states[OPACITY > 0.3] == 1).mean() > 0.95 and not states[CLEAR].any()


def test_a_thermal_band_is_filled_where_the_others_show_cloud():
    warmth = 290 + TRUTH[:, 2:3] / 200
    seen = np.concatenate([SEEN, warmth - 30 * OPACITY[:, None]], axis=1).astype("f4")
    folder("in", seen, (*NAMES, "surface temperature"))
    succeed("clean", "in", "out", "--series", "--fill", "--workers", 1)
    assert gain(warmth, seen[:, 4:], stack("out")[:, 4:]) > 20


@pytest.mark.parametrize("name", ["VV", "elevation", "precipitation", "land cover", ""])
def test_what_is_not_known_to_be_optical_is_not_searched(name):
    seen = SEEN[:, :1] // 700 if name == "land cover" else SEEN[:, :1]
    folder("in", seen := seen.astype(np.uint16), (name,))
    succeed("clean", "in", "out", "--series", "--fill", "--cloud-mask", "sky", "--workers", 1)
    assert not stack("sky").any()


def test_doubt_about_a_last_date_shows_in_the_uncertainty():
    seen = TRUTH.copy()
    seen[-1] += 0.05 * (1 + blobs((SIDE, SIDE), size=14) / 3) * (7000 - seen[-1])
    folder("in", seen.astype("f4"))
    succeed("clean", "in", "out", "--series", "--fill", "--uncertainty", "sigma", "--workers", 1)
    deviations, choice = stack("sigma"), np.abs(seen - TRUTH)[-1, 0].mean()
    assert deviations[-1, 0].mean() > choice / 4 and not deviations[2:6].any()


def test_a_place_that_only_one_far_date_shows_is_filled_on_all(monkeypatch):
    monkeypatch.setattr("tiledmap.methods.clean.series_sample._cell_count", lambda bands: 1)
    truth = ground(60, 128)[:, 3:].astype("f4")
    seen, places = truth.copy(), np.s_[..., 60:68, 60:68]
    seen[1:][places] = np.nan
    result = cleaned(seen, Clean(series=True, fill=True, noise="none", max_gap=1))
    assert np.abs(result - truth)[places].mean() < truth[places].mean() / 10


def test_a_series_of_an_earlier_release_is_done_but_may_hold_cloud():
    folder("in", SEEN[:4].astype("f4"))
    words = "clean", "in", "out", "--series", "--fill", "--workers", 1
    succeed(*words)
    assert "may hold cloud" not in succeed(*words).err
    for name in names_in("out"):
        with rasterio.open(f"out/{name}", "r+") as raster:
            raster.update_tags(TILEDMAP_VERSION="0.2.0")
    said = succeed(*words).err
    assert "already done" in said and "may hold cloud" in said


def test_one_date_is_refused():
    write("in.tif", SEEN[2].astype("f4"))
    refuse("clean", "in.tif", "out.tif", "--clouds", "find", saying="comparing dates")


def test_made_up_clouds_reach_beyond_their_mask_and_go_all_the_same():
    folder("one", terrain(160, 4)[None].astype(np.uint16))
    make = "--dates", 10, "--noise", "clouds", "--workers", 1, "--rate"
    succeed("degrade", "one/2021-04-01.tif", "truth", *make, 0)
    succeed("degrade", "one/2021-04-01.tif", "cloudy", *make, 0.15)
    succeed("degrade", "one/2021-04-01.tif", "tiled", *make, 0.15, "--tile", 50)
    truth, cloudy = stack("truth") * 1.0, stack("cloudy")
    np.testing.assert_array_equal(stack("tiled"), cloudy)
    holes = cloudy == 0
    assert holes.any() and (cloudy > 1.5 * truth).any() and (cloudy < 0.6 * truth)[~holes].any()
    for name in ("auto", "none"):
        succeed("clean", "cloudy", name, "--series", "--fill", "--clouds", name, "--workers", 1)
    assert gain(truth, stack("none"), stack("auto")) > 10


def test_made_up_clouds_and_seasons_leave_classes_and_flags_their_values():
    classes = np.digitize(blobs((160, 160), size=9), [-0.5, 0.5]) + 4
    folder("one", np.uint16([[*terrain(160, 2), classes, classes]]), ("red", "nir", "SCL", ""))
    succeed("degrade", "one/2021-04-01.tif", "cloudy", "--dates", 3, "--noise", "clouds")
    labels = stack("cloudy")[:, 2:]
    assert (labels == 0).any() and ((labels == 0) | (labels == classes)).all()


def test_patchy_snow_that_two_dates_show_in_different_light_is_mostly_kept():
    seen, cover = TRUTH.copy(), (0.6 + 0.4 * blobs((SIDE, SIDE), seed=5, size=2)).clip(0, 1)
    for date, white in ((4, 5000), (5, 7000)):
        seen[date] += cover * (white - seen[date])
    assert (cleaned(seen)[4:6] == seen[4:6].astype("f4")).mean() > 0.75


def test_dates_that_are_masked_whole_show_what_cloud_is_like(monkeypatch):
    learned, learn = [], Scenery.learn
    monkeypatch.setattr(Scenery, "learn", lambda *given: learned.append(learn(*given)))
    seen, masks = TRUTH.copy(), np.zeros((len(TRUTH), 1, SIDE, SIDE), np.uint8)
    seen[CLOUDY], masks[CLOUDY] = column(9000, 9500, 10_000, 12_000), 1
    folder("in", seen.astype(np.uint16))
    folder("masks", masks, ("",))
    succeed("clean", "in", "out", "--series", "--fill", "--mask", "masks", "--workers", 1)
    (scenery,) = learned
    white = (scenery.white - scenery.offsets.ravel()) / scenery.gains.ravel()
    np.testing.assert_allclose(white, seen[2, scenery.bands, 0, 0], rtol=0.01)


def test_a_small_cloud_goes_with_the_large_ones_of_its_date():
    truth = ground(7, 160)
    seen, (y, x) = truth.copy(), np.indices((160, 160))
    puff = 0.2 * np.exp(-((y - 130) ** 2 + (x - 130) ** 2) / 18)
    seen[3] += (puff + ((30 - np.hypot(y - 30, x - 30)) / 15).clip(0, 1)) * (7000 - seen[3])
    assert np.abs(cleaned(seen) - truth)[3, 0, puff > 0.05].max() < 200


def test_a_wholly_filled_date_beside_a_snowy_one_has_a_natural_colour():
    truth = ground(12)
    seen = truth.copy()
    seen[5] += (0.6 + 0.4 * blobs((SIDE, SIDE), seed=5, size=4)).clip(0, 1) * (7000 - seen[5])
    seen[[3, 4, 6]] = np.nan
    result = cleaned(seen, Clean(series=True, fill=True, clouds="none"))[[3, 4, 6]]
    # Any blend of the ground with snow is at least as bright as the ground, in every band.
    assert (result > 0.8 * truth[[3, 4, 6]]).mean() > 0.995
