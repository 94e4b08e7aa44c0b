"""Datasets, and zarr and netCDF cubes. The oracle is the same series as a plain array."""

import functools

import numpy as np
import pytest
import xarray as xr
from support import cloudy_series, read, refuse, succeed

import tiledmap
from tiledmap import Clean
from tiledmap.raster.series.cube import open_cube

TRUTH, CLOUDY = cloudy_series(dates=4, side=48)
HIDDEN = np.broadcast_to(CLOUDY[:, None], TRUTH.shape)
FILL = Clean(noise="none", fill=True, mask="scl")
AXES = ("time", "y", "x")


def dataset():
    seen = np.where(HIDDEN, 9000, TRUTH).astype(np.uint16)
    variables = {
        name: (AXES, seen[:, i], {"nodata": 0}) for i, name in enumerate(("red", "rededge"))
    }
    variables["scl"] = AXES, np.where(CLOUDY, 9, 4).astype(np.uint8)
    variables["height"] = ("y", "x"), np.arange(48 * 48.0).reshape(48, 48)
    coordinates = {
        "time": np.array(["2020-01-01", "2020-01-06", "2020-01-06", "2020-02-01"], "M8[ns]"),
        "y": ("y", 4e6 - 10 * np.arange(48.0), {"axis": "Y"}),
        "x": ("x", 3e5 + 10 * np.arange(48.0), {"axis": "X"}),
        "platform": ("time", ["a", "b", "a", "b"]),
        "spatial_ref": 32612,
    }
    return xr.Dataset(variables, coordinates, {"title": "a cube"})


@functools.cache
def restored():
    return tiledmap.restore_array(dataset(), FILL)


def test_a_dataset_comes_back_whole():
    result, given = restored(), dataset()
    values = np.stack([result.red, result.rededge], 1)
    assert (values == TRUTH)[~HIDDEN].all()
    assert np.abs(values - TRUTH.astype(float))[HIDDEN].mean() < 80
    given.red.values[:], given.rededge.values[:] = result.red, result.rededge
    xr.testing.assert_identical(result, given)
    assert result.dtypes == given.dtypes


def test_a_lazy_dataset_with_its_axes_in_any_order():
    result = tiledmap.restore_array(
        dataset().transpose("x", "time", "y").chunk(x=20), FILL, tile=30
    )
    assert result.red.chunks
    xr.testing.assert_identical(result.compute(), restored().transpose("x", "time", "y"))


def test_four_axes_with_a_choice_of_bands():
    def stacked(cube):
        return cube[["red", "rededge", "scl"]].to_dataarray("band").transpose("time", ...)

    result = tiledmap.restore_array(stacked(dataset()).chunk(time=1), FILL, bands=[1, 2])
    xr.testing.assert_identical(result.compute(), stacked(restored())[:, :2])


@pytest.mark.parametrize(("source", "target"), [("in.zarr", "out.nc"), ("in.nc", "out.zarr")])
def test_cubes_in_files(source, target):
    given = dataset()
    given.to_netcdf(source) if source == "in.nc" else given.to_zarr(source, zarr_format=2)
    succeed("clean", source, target, "--noise", "none", "--fill", "--mask", "scl")
    with xr.open_dataset(target) as result:
        assert result.attrs.pop("TILEDMAP_OPTIONS") and result.attrs.pop("TILEDMAP_VERSION")
        xr.testing.assert_identical(result, restored())
    refuse("clean", source, "out.tif", saying="write a .zarr or a .nc")


@pytest.mark.parametrize("source", ["in.zarr", "in.nc"])
def test_one_variable_is_a_series_in_any_format(source):
    red = dataset().red.where(~CLOUDY).astype("f4").drop_attrs(deep=False)
    given = red.to_dataset()
    given.to_netcdf(source) if source == "in.nc" else given.to_zarr(source, zarr_format=2)
    method = Clean(noise="none", fill=True, max_days=40)
    expected = tiledmap.restore_array(red, method)
    assert np.abs(expected - TRUTH[:, 0]).mean() < 30
    for target in ("out.tif", "out.nc"):
        assert tiledmap.restore(source, target, method).counts["dates"] == 4
    np.testing.assert_array_equal(read("out.tif"), expected)
    xr.testing.assert_identical(xr.load_dataset("out.nc").red, expected)


def test_other_methods_take_a_cube_date_by_date():
    given, method = (
        dataset()[["red", "rededge"]][{"time": [0, 3]}],
        tiledmap.Anneal(sigma=50, sweeps=2),
    )
    alone = tiledmap.restore_array(given.to_dataarray("band")[:, 1].values, method)
    result = tiledmap.restore_array(given, method)
    np.testing.assert_array_equal(result.to_dataarray()[:, 1], alone)


def test_a_cube_in_a_batch_and_in_an_estimate():
    dataset().to_zarr("in.zarr", zarr_format=2)
    assert len(tiledmap.restore_many("in.zarr", "out", FILL).restored) == 1
    assert len(tiledmap.restore_many("in.zarr", "out", FILL).skipped) == 1
    dataset().isel(time=[0, 1]).to_zarr("in.zarr", mode="w", zarr_format=2)
    assert len(tiledmap.restore_many("in.zarr", "out", FILL).failed) == 1
    found = tiledmap.estimate("in.zarr")
    assert [band["is_image"] for band in found["bands"]] == [True, True, False]
    assert found["command"] == "tiledmap clean in.zarr OUT.zarr"


def test_a_stores_variables_are_bands_in_the_order_of_their_names():
    names = [f"b{number}" for number in range(9)]
    xr.Dataset(dict.fromkeys(names[::-1], dataset().red)).to_zarr("in.zarr", zarr_format=2)
    assert [band.description for band in open_cube("in.zarr").info.bands] == names


@pytest.mark.parametrize(("bands", "side"), [(2, 512), (9, 256)])
def test_chunks_are_written_whole_whatever_the_tile(bands, side):
    values = np.random.default_rng(0).integers(0, 9, (2, bands, 20, 530))
    cube = xr.Dataset({"counts": (("time", "band", "y", "x"), values)})
    cube.to_zarr("in.zarr", zarr_format=2)
    succeed("clean", "in.zarr", "out.zarr", "--noise", "none", "--tile", "200")
    result = xr.open_zarr("out.zarr").counts
    assert result.encoding["chunks"] == (1, 1, 20, side)
    np.testing.assert_array_equal(result, values)
