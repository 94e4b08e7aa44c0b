"""`--every` gives the ground over regular periods, and `--between` writes only some."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from scipy import ndimage
from support import TRANSFORM, blobs, names_in, read, refuse, succeed, terrain, write

import tiledmap
from tiledmap import Clean

SIDE, NAMES = 96, ("red", "nir")
FIRST = np.datetime64("2024-01-03")
DAYS = np.arange(0, 90, 5)
GROWTH = 4 + 2 * blobs((SIDE, SIDE), size=8).clip(-2)  # in a day
TRUTH = terrain(SIDE, 2) + GROWTH * DAYS[:, None, None, None]
HIDDEN = blobs((len(DAYS), SIDE, SIDE), seed=2, size=12) > 0.6
SEEN = np.where(HIDDEN[:, None], 0, np.rint(TRUTH)).astype(np.uint16)
QUICK = "--noise", "none", "--workers", 1


def folder(name, series=SEEN, days=DAYS, bands=NAMES, nodata=0):
    os.makedirs(name, exist_ok=True)
    for day, pixels in zip(FIRST + days, series, strict=True):
        with rasterio.open(write(f"{name}/{day}.tif", pixels, nodata=nodata), "r+") as raster:
            raster.descriptions = bands[: len(pixels)]
            raster.update_tags(PLATFORM="ours", DATE_ACQUIRED=str(day))


def stack(name):
    return np.array([read(file) for file in sorted(Path(name).glob("*.tif"))])


def dataset(series=SEEN, days=DAYS, bands=NAMES):
    variables = {x: (("time", "y", "x"), series[:, at]) for at, x in enumerate(bands)}
    cube = xr.Dataset(variables, {"time": (FIRST + days).astype("M8[ns]")})
    for name in bands if series.dtype == np.uint16 else ():
        cube[name].attrs["_FillValue"] = 0
    return cube


def composite(series, bands, **options):
    cube = dataset(series, DAYS[: len(series)], bands)
    method = Clean(**{"every": "all", "noise": "none"} | options)
    return tiledmap.restore_array(cube, method, workers=1).to_array().values[:, 0]


@pytest.mark.parametrize(
    ("every", "between", "starts"),
    [
        ("30d", None, ["2024-01-03", "2024-02-02", "2024-03-03"]),
        ("10d", "2024-02-01/2024-02-21", ["2024-02-01", "2024-02-11", "2024-02-21"]),
        ("1m", "2024-01-20/", ["2024-01-01", "2024-02-01", "2024-03-01"]),
        ("3m", "2023-12-31/2024-03-01", ["2023-12-01", "2024-03-01"]),
        ("all", "2024-02-01/2024-02-29", ["2024-02-01"]),
    ],
)
def test_periods_are_named_by_their_first_day(every, between, starts):
    result = tiledmap.restore_array(
        dataset(SEEN[..., :32, :32]), Clean(every=every, between=between, noise="none"), workers=1
    )
    np.testing.assert_array_equal(result.time, np.array(starts, "M8[ns]"))


def test_a_period_is_the_mean_of_the_ground_over_it_in_any_tiles_and_is_not_done_twice():
    folder("in")
    words = "--every", "1m", "--between", "2024-02-01/2024-02-29", "--cog"
    said = succeed("clean", "in", "out/", *words, "--workers", 1, "--report", "report.json").err
    assert names_in("out") == ["2024-02-01.tif"] and "Wrote 1 period" in said
    middle = (np.datetime64("2024-02-15T12") - FIRST) / np.timedelta64(1, "D")
    errors = stack("out")[0] - terrain(SIDE, 2) - GROWTH * middle
    assert np.abs(errors).mean() < 6 and np.abs(errors).max() < 60  # a date away is 20
    with rasterio.open("out/2024-02-01.tif") as made:
        assert (made.transform, made.nodata, made.descriptions) == (TRANSFORM, 0, NAMES)
        tags = made.tags()
    assert (tags["PLATFORM"], tags["time_coverage_end"]) == ("ours", "2024-02-29")
    assert "DATE_ACQUIRED" not in tags
    assert json.loads(Path("report.json").read_text())["estimates"]["periods"][0]["dates"] == 6
    succeed("clean", "in", "one.tif", *words, "--tile", 40, "--workers", 2)
    np.testing.assert_array_equal(read("one.tif"), stack("out")[0])
    assert "already done" in succeed("clean", "in", "out/", *words).err
    folder("in", SEEN[:1], DAYS[:1] + 32)
    refuse("clean", "in", "out/", *words, status=1, saying="not as a date of this series")


def test_a_period_stays_within_its_dates_beside_patchy_snow():
    seen = TRUTH.copy()
    for date in (6, 7, 8, 9):
        seen[date] += 6000 * (blobs((SIDE, SIDE), seed=date // 2, size=1.5) > 1.8)
    seen[[7, 8, 10, 11]] = np.nan
    result = tiledmap.restore_array(dataset(seen), Clean(every="1m", noise="none"))
    assert (result.red > np.nanmin(seen[:, 0], axis=0) - 0.3 * TRUTH[:, 0].std() - 100).all()


def test_a_new_date_and_a_forgotten_option_get_their_remedies():
    folder("in", SEEN[:4], DAYS[:4])
    assert "--fill finds" in succeed("clean", "in", "out/", "--series", *QUICK).err
    assert "--series" in succeed("clean", "in", "alone/", "--fill", *QUICK).err
    folder("in", SEEN[4:5], DAYS[4:5])
    refuse("clean", "in", "out/", "--series", *QUICK, saying="alone with --between")


def test_folders_cubes_stacks_and_xarray_agree():
    folder("in", SEEN[:, :1])
    cube = dataset(SEEN, bands=NAMES[:1]).assign_coords(cover=("time", HIDDEN.mean((1, 2))))
    steps = np.arange(SIDE, dtype=float)
    cube = cube.assign_coords(y=("y", -steps, {"axis": "Y"}), x=("x", steps, {"axis": "X"}))
    cube.to_netcdf("in.nc")
    with rasterio.open(write("stack.tif", SEEN[:, 0], nodata=0), "r+") as raster:
        raster.descriptions = list(map(str, FIRST + DAYS))
    for source, target in [
        ("in", "out/"),
        ("in", "dates.zarr"),
        ("stack.tif", "bands.tif"),
        ("in.nc", "files/"),
        ("in.nc", "out.nc"),
    ]:
        said = succeed("clean", source, target, "--every", "1m", *QUICK).err
    assert "single dates: cover" in said
    expected, months = stack("out")[:, 0], np.arange("2024-01", "2024-04", dtype="M8[M]")
    np.testing.assert_array_equal(read("bands.tif"), expected)
    np.testing.assert_array_equal(stack("files")[:, 0], expected)
    lazy = tiledmap.restore_array(cube.red.chunk(time=1), Clean(every="1m", noise="none"))
    with xr.open_dataset("out.nc") as netcdf, xr.open_zarr("dates.zarr") as store:
        for result in (netcdf.red, store.red, lazy):
            np.testing.assert_array_equal(result, expected)
            np.testing.assert_array_equal(result.time, months.astype("M8[ns]"))


def test_a_period_with_one_clear_date_is_as_sharp_as_that_date():
    shifts = np.random.default_rng(0).uniform(-0.7, 0.7, (len(DAYS), 2))
    series = np.float32(
        [ndimage.shift(x, (0, *y), mode="nearest") for x, y in zip(TRUTH, shifts, strict=True)]
    )
    series[[6, 8]] = np.nan
    result = composite(series, NAMES, between="2024-01-30/2024-02-15")
    details = [ndimage.laplace(x[1]) for x in (result, series[7])]
    assert details[0].std() > 0.97 * details[1].std()
    assert np.corrcoef(*map(np.ravel, details))[0, 1] > 0.99


def test_no_seam_shows_where_a_footprint_ends():
    series = TRUTH[:6].astype("f4")
    series[2] += 500
    series[2, :, :, 48:] = np.nan
    errors = (composite(series, NAMES) - TRUTH[:6].mean(axis=0)).mean(axis=(0, 1))
    assert abs(errors[36:44].mean() - errors[52:60].mean()) < 500 / 6 / 10


def test_dates_of_different_extents_make_one_whole_raster():
    folder("in", TRUTH[:2, :, :, :64].astype(np.uint16), DAYS[:2])
    moved = {"transform": TRANSFORM * TRANSFORM.translation(32, 0), "nodata": 0}
    write("in/2024-01-01.tif", TRUTH[0, :, :, 32:].astype(np.uint16), **moved)
    succeed("clean", "in", "out.tif", "--every", "all", *QUICK)
    with rasterio.open("out.tif") as made:
        assert made.transform == TRANSFORM and np.abs(made.read() - TRUTH[0]).max() < 60


def test_uncertainty_grows_in_a_long_gap_and_changes_tell_what_was_seen():
    random, kept = np.random.default_rng(0), (DAYS < 25) | (DAYS > 65)
    walk = np.cumsum(40 * blobs((len(DAYS), 1, SIDE, SIDE), seed=random), axis=0)
    folder("in", ((SEEN + walk) * (SEEN > 0)).clip(0).astype(np.uint16)[kept], DAYS[kept])
    sides = "--uncertainty", "sigma", "--changes", "changes"
    succeed("clean", "in", "out/", "--every", "10d", *sides, *QUICK)
    deviations, changes = stack("sigma").mean(axis=(1, 2, 3)), stack("changes")
    assert stack("out").all() and deviations[4] > 1.5 * deviations[0] > 0
    np.testing.assert_array_equal(changes[0, 0], np.where(HIDDEN[:2].all(axis=0), 2, 1))
    assert (changes[4] == 2).all()

    succeed("clean", "in", "near/", "--every", "10d", "--max-days", 12, "--max-gap", 1, *QUICK)
    assert not stack("near")[4].any() and stack("near")[2].any()


def test_a_speck_that_one_far_date_alone_shows_is_no_hole(monkeypatch):
    monkeypatch.setattr("tiledmap.methods.clean.series_sample._cell_count", lambda bands: 1)
    series = TRUTH.astype("f4")
    series[:-1, :, 70:80, 70:80] = np.nan
    method = Clean(every="all", between="/2024-01-10", max_days=99, max_gap=1, noise="none")
    assert tiledmap.restore_array(dataset(series), method).to_array().notnull().all()


@pytest.mark.parametrize("scale", ["db", "amplitude", "intensity"])
def test_radar_is_averaged_in_power(scale):
    power = np.exp(blobs((6, 1, SIDE, SIDE), size=6) - 3)
    stored = {"db": lambda x: 10 * np.log10(x), "amplitude": np.sqrt, "intensity": np.abs}[scale]
    result = composite(stored(power).astype("f4"), [f"VV {scale}"])
    np.testing.assert_allclose(result, stored(power.mean(axis=0)), rtol=2e-3, atol=1e-3)


def test_classes_are_voted_on_and_a_quality_band_comes_from_a_clear_date():
    classes = np.repeat(10 * np.digitize(blobs((1, 1, SIDE, SIDE), size=6), [-9, -0.5, 0.5]), 5, 0)
    seen = classes.astype(np.uint8)
    seen[2, :, :40] = 70
    np.testing.assert_array_equal(composite(seen, ["land cover"]), classes[0])

    scl = np.where(HIDDEN, 9, 4)[:, None]
    cloudy = np.concatenate([np.where(scl == 9, 8000, TRUTH), scl], axis=1).astype(np.uint16)
    result = composite(cloudy, (*NAMES, "scl"), mask="scl")
    assert (result[2] == 4).all() and np.abs(result[:2] - TRUTH.mean(axis=0)).max() < 80


def test_between_alone_adds_a_date_to_a_folder_at_a_cost_in_proportion():
    days = np.arange(80) * 5
    series = np.resize(SEEN[..., :48, :48], (80, 2, 48, 48))
    folder("in", series, days)
    folder("out", series[:1], days[:1])
    last, words = str(FIRST + days[-1]), ("--fill", *QUICK, "--report", "report.json")
    succeed("clean", "in", "out", "--between", f"{last}/", *words)
    assert names_in("out") == [f"{FIRST}.tif", f"{last}.tif"]
    result, counts = stack("out")[1], json.loads(Path("report.json").read_text())["counts"]
    assert result.all() and counts["dates"] < 20 and counts["dates_written"] == 1
    np.testing.assert_array_equal(result[series[-1] > 0], series[-1][series[-1] > 0])
    assert "already done" in succeed("clean", "in", "out", "--between", f"{last}/", *words).err


def test_between_alone_cuts_cubes_and_stacks_and_their_side_outputs():
    dataset().to_zarr("in.zarr", zarr_format=2)
    with rasterio.open(write("stack.tif", SEEN[:, 0], nodata=0), "r+") as raster:
        raster.descriptions = list(map(str, FIRST + DAYS))
    words = "--between", "2024-01-13/2024-01-23", "--fill", *QUICK
    succeed("clean", "in.zarr", "out.zarr", *words, "--changes", "changes.zarr")
    succeed("clean", "stack.tif", "out.tif", *words, "--changes", "changes.tif")
    with xr.open_zarr("out.zarr") as cube, xr.open_zarr("changes.zarr") as changes:
        np.testing.assert_array_equal(cube.time, (FIRST + DAYS[2:5]).astype("M8[ns]"))
        for values, codes in ((cube.red, changes.red), (read("out.tif"), read("changes.tif"))):
            assert np.abs(values - TRUTH[2:5, 0]).mean() < 3
            np.testing.assert_array_equal(codes, 2 * HIDDEN[2:5])


@pytest.mark.parametrize(
    ("words", "saying"),
    [
        (["--every", "0d"], "days such as 10d"),
        (["--between", "2024-03-01/2024-02-01"], "two days in order"),
        (["--between", "2024-02-30/2024-03-01"], "two days in order"),
        (["--between", "2025-01-01/", "--every", "1m"], "runs from 2024-01-03 to 2024-01-13"),
        (["--every", "1d", "--between", "1900-01-01/9999-12-31"], "too many periods"),
        (["--every", "1m", "--cloud-mask", "sky"], "use --changes"),
    ],
)
def test_what_cannot_be_meant_is_refused(words, saying):
    folder("in", SEEN[:3], DAYS[:3])
    refuse("clean", "in", "out/", *words, saying=saying)
    assert not Path("out").exists()


def test_images_without_dates_are_refused():
    write("in.tif", SEEN[:, 0])
    refuse("clean", "in.tif", "out.tif", "--every", "1m", saying="needs a series with dates")
