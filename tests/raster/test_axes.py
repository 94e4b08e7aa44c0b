"""Which axis is which, from names, attributes and shape."""

import itertools

import numpy as np
import pytest
import xarray as xr
import zarr
from support import byte_scene, read, refuse, succeed

import tiledmap
from tiledmap.raster.metadata.axes import Axis, raster_order


def order_of(names, shape=(5, 30, 40)):
    return raster_order([Axis(*x) for x in zip(shape, names, strict=False)], "it", "rename")


@pytest.mark.parametrize(
    "names",
    [
        "band y x",
        "Band Y X",
        "bands downtrack crosstrack",
        "wavelength line sample",
        "channel rows cols",
        "time northing easting",
        "plev rlat rlon",
        "TIME Latitude Longitude",
        "sample y x",
        "height lat lon",
        "c height width",
        "Time south_north west_east",
        "nbands ny nx",
        "thing y_10m x_10m",
        "thing YDim:Grid XDim:Grid",
        "wavelengths number_of_lines thing",
        "thing along_track cross_track",
    ],
)
def test_names_settle_the_axes_in_any_order(names):
    for stored in itertools.permutations(names.split()):
        assert [stored[at] for at in order_of(stored)] == names.split()


@pytest.mark.parametrize(
    ("names", "order"),
    [("x y", [1, 0]), ("lon thing", [1, 0]), ("a b", [0, 1]), ("a b time", [2, 0, 1])],
)
def test_what_names_leave_open_stays_as_stored(names, order):
    assert order_of(names.split()) == order


@pytest.mark.parametrize(
    ("y", "x"),
    [
        ({"axis": "Y"}, {"axis": "X"}),
        ({"standard_name": "latitude"}, {"standard_name": "projection_x_coordinate"}),
        ({"units": "degrees_north"}, {"units": "degree_E"}),
    ],
)
def test_attributes_settle_the_axes(y, x):
    assert raster_order([Axis(9, "a", x), Axis(9, "b"), Axis(9, "d", y)], "", "") == [1, 2, 0]


@pytest.mark.parametrize("names", ["time band x", "y a b", "a x b", "y lat x"])
def test_names_that_leave_doubt_are_refused(names):
    with pytest.raises(tiledmap.UsageError, match="cannot tell"):
        order_of(names.split())


@pytest.mark.parametrize("shape", [(224, 64, 64), (3, 3, 90), (13, 500, 4), (200, 145, 100)])
def test_ordinary_shapes_are_bands_first(shape):
    assert order_of([None] * 3, shape) == [0, 1, 2]


@pytest.mark.parametrize(
    "shape", [(99, 80, 3), (128, 128, 6), (64, 64, 224), (610, 340, 103), (50, 60, 1), (90, 4, 80)]
)
def test_doubtful_shapes_are_refused_with_a_remedy(shape):
    with pytest.raises(tiledmap.UsageError, match=r"np\.moveaxis"):
        tiledmap.restore_array(np.zeros(shape, np.uint8))
    zarr.create_array("in.zarr", shape=shape, dtype="u1")
    refuse("clean", "in.zarr", "out.tif", saying="_ARRAY_DIMENSIONS")
    assert order_of(["band", "y", "x"], shape) == [0, 1, 2]


def test_a_cube_with_its_bands_last_is_restored_like_any_other():
    pixels, method = byte_scene((6, 30, 40)), tiledmap.Clean(sigma=9)
    expected = tiledmap.restore_array(pixels, method)
    cube = xr.DataArray(np.moveaxis(pixels, 0, -1), dims=("downtrack", "crosstrack", "bands"))
    assert np.array_equal(tiledmap.restore_array(cube, method), np.moveaxis(expected, 0, -1))
    cube.to_dataset(name="radiance").to_zarr("in.zarr", zarr_format=2)
    succeed("clean", "in.zarr", "out.tif", "--sigma", 9)
    assert np.array_equal(read("out.tif"), expected)
