"""Quality layers in each of their forms, and how masks find their dates."""

from pathlib import Path

import dask.array
import netCDF4
import numpy as np
import pytest
import rasterio
import xarray
from products import CLOUD, UTM, grid, ground
from support import names_in, read, refuse, succeed, write

import tiledmap
from tiledmap import Clean

DATES = np.array(["2022-01-05", "2022-01-15", "2022-01-25"], "M8[ns]")
WHERE = CLOUD & (np.arange(3) == 1)[:, None, None]
TRUTH = np.array([ground(date)[2] for date in range(3)])
SEEN = np.where(WHERE, 7000, TRUTH).astype("u2")
AXES = "time", "y", "x"
FILL = "--series", "--fill", "--noise", "none"
# Of each layer, from its vendor's table: codes for ground, snow and water; and for what hides them.
CODES = {
    "SCL": ([4, 5, 6, 11, 2, 7], [3, 8, 9, 10, 1]),
    "QA_PIXEL": ([21824, 21952, 30048, 5440], [22280, 23888, 54596, 21826]),
    "pixel_qa": ([322, 324, 336, 66], [480, 328, 834, 224]),
    "BQA": ([2720, 3744, 672], [2800, 2976, 6816, 752]),
    "Fmask": ([64, 80, 96, 192, 0], [66, 72, 68, 255]),
    "QA60": ([0], [1024, 2048]),
}


def coded(kind):
    clear, hidden = (np.resize(x, (48, 48)).repeat(2, 0).repeat(2, 1) for x in CODES[kind])
    return np.where(WHERE, hidden, clear).astype("u2")


def folder(name, dates, ending="", names=None, metres=10, days=DATES):
    Path(name).mkdir(exist_ok=True)
    for day, pixels in zip(days, dates, strict=True):
        file = f"{name}/{day if isinstance(day, str) else str(day)[:10]}{ending}.tif"
        write(
            file,
            pixels,
            lambda x: names and setattr(x, "descriptions", names),
            crs=UTM,
            transform=grid(metres),
        )


def result(name="out"):
    return np.array([read(f"{name}/{x}")[0] for x in names_in(name)])


def assert_only_the_cloud_went(values):
    assert np.array_equal(np.asarray(values) != SEEN, WHERE)
    assert np.abs(values - 1.0 * TRUTH)[WHERE].mean() < 60


def cleaned(cube, **options):
    return tiledmap.restore_array(cube, Clean(fill=True, noise="none", **options))


@pytest.mark.parametrize("form", ["variable", "band", "file", "coarser file"])
@pytest.mark.parametrize("kind", CODES)
def test_a_quality_layer_is_decoded(kind, form):
    if form == "variable":
        cube = xarray.Dataset({"red": (AXES, SEEN), kind: (AXES, coded(kind))}, {"time": DATES})
        assert_only_the_cloud_went(cleaned(cube, mask=kind.lower()).red.values)
        return
    if form == "band":
        folder("in", np.stack([SEEN, coded(kind)], 1), names=("red", kind))
    else:
        step = 2 if "coarser" in form else 1
        folder("in", SEEN)
        folder("masks", coded(kind)[:, ::step, ::step], f"_{kind}", metres=10 * step)
    succeed("clean", "in", "out", *FILL, "--mask", kind if form == "band" else "masks")
    assert_only_the_cloud_went(result())


def test_collection_1_is_read_by_its_own_bits_when_collection_2_is_asked_for():
    flags = AXES, coded("pixel_qa"), {"long_name": "pixel_qa"}
    cube = xarray.Dataset({"red": (AXES, SEEN), "pixel_qa": flags}, {"time": DATES})
    assert_only_the_cloud_went(cleaned(cube, mask="qa_pixel").red.values)


def test_planets_layers_are_one_mask_as_a_file_and_as_variables():
    names = "clear", "snow", "shadow", "haze_light", "haze_heavy", "cloud", "confidence", "udm1"
    layers, part = np.zeros((3, 8, *CLOUD.shape), "u1"), np.arange(len(CLOUD)) % 4
    layers[:, 0], layers[:, 1, :9], layers[:, 6] = ~WHERE, 1, 90
    for at in range(4):
        layers[:, 2 + at] = WHERE & (part == at)
    folder("in", np.repeat(SEEN[:, None], 8, 1))
    folder("masks", layers, "_3B_udm2")
    succeed("clean", "in", "out", *FILL, "--mask", "masks")
    assert_only_the_cloud_went(result())
    variables = {name: (AXES, layers[:, at]) for at, name in enumerate(names)}
    out = cleaned(xarray.Dataset({"red": (AXES, SEEN)} | variables, {"time": DATES}), mask="udm2")
    assert_only_the_cloud_went(out.red.values)
    assert np.array_equal(out.cloud, layers[:, 5])


def test_other_codes_are_named_by_their_values_or_bits():
    folder("in", SEEN)
    folder("masks", np.where(WHERE, 6, 1).astype("u1"))
    refuse("clean", "in", "out", *FILL, "--mask", "masks", saying="distrusts every pixel")
    assert names_in(".") == ["in", "masks"]
    refuse("clean", "in", "out", *FILL, "--mask-bits", 1, saying="give --mask too")
    for name, codes in (("values", "5,6"), ("bits", "2")):
        succeed("clean", "in", name, *FILL, "--mask", "masks", f"--mask-{name}", codes)
        assert_only_the_cloud_went(result(name))


def test_a_name_that_misleads_is_seen_through_or_refused():
    folder("in", SEEN)
    folder("made", WHERE.astype("u1"), "_SCL")
    succeed("clean", "in", "out", *FILL, "--mask", "made")
    assert_only_the_cloud_went(result())
    folder("classes", np.where(WHERE, 2, 1).astype("u1"), "_fmask")
    refuse("clean", "in", "no", *FILL, "--mask", "classes", saying="--mask-values")


MASK = xarray.DataArray(WHERE, {"time": DATES}, AXES)
MASKS = {
    "a variable": "cloudy",
    "numpy": WHERE,
    "dask": dask.array.from_array(WHERE, 40),
    "coarser": WHERE[:, ::2, ::2],
    "with bands": WHERE[:, None],
    "xarray in another order": MASK[[1, 0, 2]].transpose("x", "time", "y"),
    "xarray in another zone": MASK[[1, 2, 0]].assign_coords(
        time=DATES[[1, 2, 0]] + np.timedelta64(9, "h")
    ),
}


@pytest.mark.parametrize("form", MASKS)
@pytest.mark.parametrize("is_lazy", [False, True])
def test_python_also_takes_an_array_or_a_variable(form, is_lazy):
    cube = xarray.Dataset({"red": (AXES, SEEN), "cloudy": (AXES, WHERE * 1)}, {"time": DATES})
    cube = cube if form == "a variable" else cube[["red"]]
    assert_only_the_cloud_went(
        cleaned(cube.chunk(x=50) if is_lazy else cube, mask=MASKS[form]).red.values
    )


def test_an_array_of_other_dates_is_refused():
    cube = xarray.Dataset({"red": (AXES, SEEN)}, {"time": DATES})
    with pytest.raises(tiledmap.UsageError, match="no masks for"):
        cleaned(cube, mask=MASK.assign_coords(time=DATES + np.timedelta64(3, "D")))


def test_a_band_coordinate_names_a_quality_band():
    scene = xarray.DataArray(
        [SEEN[1], coded("SCL")[1]], {"band": ["B04", "SCL"]}, ("band", "y", "x")
    )
    out = cleaned(scene, mask="scl", max_gap=40)
    assert out[0].max() < 4000 and np.array_equal(out[1], scene[1])


@pytest.mark.parametrize(
    ("images", "masks"),
    [
        ("s_202201{:02}T231000", "local_2022-01-{next:02}"),
        ("s_2022-01-{:02}T20:10:00-05:00", "m_202201{next:02}T011000Z"),
        ("order20211224_s_202201{:02}", "m_2022-01-{:02}"),
        ("s_20220101_20221231_2022-01-{:02}", "v20230501_2022-01-{:02}"),
    ],
)
def test_masks_find_their_dates_among_zones_and_other_dates(images, masks):
    folder("in", SEEN, days=[images.format(day) for day in (5, 15, 25)])
    folder(
        "masks", WHERE.astype("u1"), days=[masks.format(day, next=day + 1) for day in (5, 15, 25)]
    )
    succeed("clean", "in", "out", *FILL, "--mask", "masks", "--max-days", 10)
    assert_only_the_cloud_went(result())


def test_a_date_does_not_take_the_mask_of_the_next():
    days = [f"202201{day}T231000" for day in (10, 11, 12)]
    folder("in", SEEN, days=days)
    folder("masks", WHERE[1:].astype("u1"), days=["m_2022-01-11", "m_2022-01-12"])
    refuse("clean", "in", "out", *FILL, "--mask", "masks", saying="no masks for")


def test_the_start_of_a_data_set_is_not_the_date_of_each_image():
    folder("in", SEEN)
    folder("masks", WHERE.astype("u1"), "_sky")
    for file in Path("in").iterdir():
        with rasterio.open(file, "r+") as raster:
            raster.update_tags(time_coverage_start="2022-01-05T00:00:00Z", date="2023-02-01")
    succeed("clean", "in", "out", *FILL, "--mask", "masks")
    assert_only_the_cloud_went(result())


@pytest.mark.parametrize(
    ("unit", "in_a_day"),
    [("d", 1), ("hr", 24), ("h", 24), ("mins", 1440), ("sec", 86400), ("s", 86400)],
)
def test_cf_spells_time_in_short_and_in_any_zone(unit, in_a_day):
    time = (
        "time",
        np.array([0.0, 10, 20]) * in_a_day,
        {"units": f"{unit} since 2022-01-04 19:00:00-05:00"},
    )
    cube = xarray.Dataset({"red": (AXES, SEEN)}, {"time": time})
    assert_only_the_cloud_went(cleaned(cube, mask=MASK[::-1], max_days=10).red.values)


def test_netcdfs_usual_fill_is_missing_and_groups_are_named():
    with netCDF4.Dataset("in.nc", "w") as file:
        for axis, size in zip(AXES, SEEN.shape, strict=True):
            file.createDimension(axis, size)
        file.createVariable("red", "i2", AXES)[:] = np.ma.array(SEEN.astype("i2"), mask=WHERE)
        file.createGroup("calibration")
    assert "calibration" in succeed("clean", "in.nc", "out.nc", *FILL[1:]).err
    assert np.abs(xarray.open_dataset("out.nc").red - TRUTH).max() < 500
    xarray.open_datatree("in.nc").to_zarr("in.zarr")
    assert "calibration" in succeed("clean", "in.zarr", "zarr.nc", *FILL[2:]).err


@pytest.mark.parametrize(("dtype", "bands"), [("i1", 9), ("u1", 15), ("f4", 2), ("i8", 1)])
def test_each_band_keeps_its_own_holes_beside_the_mask(dtype, bands):
    truth = np.broadcast_to(TRUTH[0] // 64, (3, bands, *CLOUD.shape)).astype(dtype)
    holes = np.zeros(truth.shape, bool)
    for band in range(bands):
        holes[band % 3, band, band, :5] = True
    seen = np.where(holes, 127, np.where(WHERE[:, None], 120, truth))
    method = Clean(series=True, fill=True, noise="none", mask=WHERE)
    filled = tiledmap.restore_array(seen, method, nodata=127)
    np.testing.assert_array_equal(filled != seen, holes | WHERE[:, None])
    np.testing.assert_allclose(filled, truth, atol=2)
