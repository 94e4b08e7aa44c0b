"""`--bbox`, `--resolution` and `--like` on any raster, against closed forms and PROJ."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import xarray
from products import CORNER, SIDE, UTM, box_of, grid, ground
from rasterio.warp import calculate_default_transform
from support import blobs, names_in, read, refuse, succeed, write

import tiledmap

COPY = tiledmap.Clean(noise="none")


def scene(name="in.tif", pixels=None, **profile):
    return write(
        name,
        ground(0) if pixels is None else pixels,
        **{"crs": UTM, "transform": grid(10)} | profile,
    )


def test_a_box_cuts_whole_pixels_and_is_recorded():
    tiledmap.restore(scene(), "out.tif", COPY, bbox=box_of(20.5, 30.5, 60.5, 70.5))
    with rasterio.open("out.tif") as out:
        left, top = map(round, ~grid(10) @ (out.transform.c, out.transform.f))
        assert out.transform == grid(10, grid(10) @ (left, top)) and (left, top) == (20, 30)
        assert np.array_equal(
            out.read(), ground(0)[:, top : top + out.height, left : left + out.width]
        )
        assert out.shape == (41, 41) and "--bbox 15." in out.tags()["TILEDMAP_OPTIONS"]


@pytest.mark.parametrize(("dtype", "nodata"), [("u2", None), ("u2", 0), ("f4", None)])
def test_what_a_box_has_beyond_the_raster_is_missing(dtype, nodata):
    tiledmap.restore(
        scene(pixels=ground(0).astype(dtype), nodata=nodata),
        "out.tif",
        COPY,
        bbox=box_of(-9.5, 10.5, 30.5, 40.5),
    )
    with rasterio.open("out.tif") as out:
        assert (out.read_masks()[..., :10] == 0).all() and out.read_masks()[..., 10:].all()


def test_coarser_pixels_average_measurements_and_invent_no_class():
    classes = np.choose(np.digitize(blobs((SIDE, SIDE)), [-0.5, 0.5]), [10, 50, 90])
    pixels = np.stack([ground(0)[0], classes]).astype("u2")
    pixels[0, :2, :1] = 0
    succeed(
        "clean", scene(pixels=pixels, nodata=0), "out.tif", "--noise", "none", "--resolution", 30
    )
    means, labels = read("out.tif")
    wanted = np.ma.masked_equal(pixels[0], 0).reshape(32, 3, 32, 3).mean((1, 3))
    assert np.abs(means - wanted).max() <= 0.5 and np.array_equal(labels, classes[1::3, 1::3])


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32634"])
def test_a_warp_takes_the_nearest_pixel_and_no_tile_changes_it(crs):
    with rasterio.open(scene(pixels=np.indices((700, 600), "u2") + 1, nodata=0)) as source:
        transform, width, height = calculate_default_transform(UTM, crs, 600, 700, *source.bounds)
    write("like.tif", np.zeros((height, width), "u1"), crs=crs, transform=transform)
    for tile in (150, 1024):
        tiledmap.restore("in.tif", f"{tile}.tif", COPY, like="like.tif", tile=tile)
    taken = read("150.tif")
    assert np.array_equal(taken, read("1024.tif"))
    centres = transform @ (np.indices((height, width))[::-1] + 0.5)
    places = ~grid(10) @ pyproj.Transformer.from_crs(crs, UTM, always_xy=True).transform(*centres)
    errors = np.abs(taken - 0.5 - places[::-1])[taken > 0]
    # GDAL places pixels to within an eighth of one.
    assert errors.max() < 0.63 and taken[0].astype(bool).mean() > 0.8
    refuse("clean", "in.tif", "like.tif", "--like", "like.tif", "--overwrite", saying="input")


def test_plain_dates_on_different_grids_become_a_cube_in_the_order_of_time():
    Path("in").mkdir()
    scene("in/a_2020-03-11.tif", ground(1), nodata=0)
    scene("in/b_2020-03-01.tif", ground(0)[:, ::2, ::2].copy(), transform=grid(20), nodata=0)
    refuse("clean", "in", "out.zarr", "--series", saying="--like, --bbox or --resolution")
    succeed("clean", "in", "out.zarr", "--series", "--resolution", 10, "--noise", "none")
    cube = xarray.open_zarr("out.zarr")
    assert np.array_equal(
        cube.band_3, [ground(0)[2, ::2, ::2].repeat(2, 0).repeat(2, 1), ground(1)[2]]
    )
    assert cube.x[0] == CORNER[0] + 5 and cube.time.dt.day.values.tolist() == [1, 11]

    copy = "--noise", "none"
    cube.drop_encoding().assign(sun=("time", [30, 34])).to_zarr("cube.zarr")
    succeed(
        "clean",
        "cube.zarr",
        "cut.zarr",
        *copy,
        "--bbox",
        ",".join(map(str, box_of(20.5, 30.5, 60.5, 70.5))),
    )
    cut = xarray.open_zarr("cut.zarr")
    assert np.array_equal(cut.band_1, cube.band_1[:, 30:71, 20:61]) and "sun" in cut
    succeed("clean", "cube.zarr", "coarse.nc", *copy, "--resolution", 20, "--bands", "band_2")
    assert np.array_equal(xarray.open_dataset("coarse.nc").band_2[0], ground(0)[1, ::2, ::2])


def test_bands_are_chosen_by_name_in_files_and_arrays():
    names = "B02", "B03", "B04", "B08"
    write("in.tif", ground(0), lambda x: setattr(x, "descriptions", names))
    tiledmap.restore("in.tif", "out.tif", COPY, bands="nir,b4,1")
    assert np.array_equal(read("out.tif"), ground(0)[[3, 2, 0]])
    array = xarray.DataArray(ground(0), {"band": list(names)}, ("band", "y", "x"))
    assert tiledmap.restore_array(array, COPY, bands=["red"]).identical(array.sel(band=["B04"]))
    refuse("clean", "in.tif", "bad.tif", "--bands", "swir16", saying="choose from B02, B03")


@pytest.mark.parametrize(
    ("words", "saying"),
    [
        (("--bbox", "519960,5139000,520900,5140020"), "degrees"),
        (("--bbox", "15.3,46.5,15.2"), "W,S,E,N"),
        (("--bbox", "46.3,15.2,46.5,15.5"), "no data lies within"),
        (("--bbox", "0,0,40,60"), "far larger"),
        (("--resolution", "5000"), "units of the CRS"),
        (("--resolution", "0"), "above 0"),
        (("--like", "absent.tif"), "does not exist"),
        (("--like", "bare.tif"), "no grid on a map"),
    ],
)
def test_a_grid_that_cannot_be_meant_is_refused(words, saying):
    write("bare.tif", ground(0), crs=None, transform=None)
    refuse("clean", scene(), "out.tif", *words, saying=saying)
    assert names_in(".") == ["bare.tif", "in.tif"]


def test_dates_of_far_apart_places_are_refused():
    scene("2020-01-01.tif")
    scene("2020-01-02.tif", transform=grid(10, (CORNER[0] + 50_000, CORNER[1] + 50_000)))
    dates = "2020-01-01.tif", "2020-01-02.tif"
    refuse("clean", *dates, "out/", "--series", "--resolution", 20, saying="far apart")
