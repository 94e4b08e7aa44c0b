"""Files that stretch what a GeoTIFF or a zarr store can say."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray
from rasterio.crs import CRS
from support import TRANSFORM, byte_scene, names_in, read, refuse, succeed, write

import tiledmap
from tiledmap.raster.formats.gdal import writing as gdal_output

SCENE = byte_scene((3, 40, 50))
ROTATED_POLE = CRS.from_string("+proj=ob_tran +o_proj=longlat +o_lat_p=39 +lon_0=18 +R=6371229")


def copy(*words):
    return succeed("clean", *words, "--noise", "none")


@pytest.mark.parametrize("words", [[], ["--cog"], ["--co", "PROFILE=BASELINE"]])
def test_a_crs_that_geotiff_cannot_express_goes_to_a_side_file(words):
    write("in.tif", SCENE, crs=ROTATED_POLE)
    assert "out.tif.aux.xml" in copy("in.tif", "out.tif", *words).err
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        assert before.crs
        assert (after.crs, after.transform) == (before.crs, before.transform)
    copy(write("in.tif", SCENE), "out.tif", "--overwrite")
    assert names_in(".") == ["in.tif", "out.tif"]


def test_a_world_file_is_published():
    copy(write("in.tif", SCENE), "my.out.tif", "--co", "TFW=YES")
    assert float(Path("my.out.tfw").read_text().split()[0]) == TRANSFORM.a


@pytest.mark.parametrize("maxval", [1, 15, 1023])
def test_a_cog_of_packed_samples(maxval):
    pixels = (SCENE[0].astype(int) * maxval // 200).clip(max=maxval)
    Path("in.pgm").write_text(f"P2 50 40 {maxval} " + " ".join(map(str, pixels.ravel())) + "\n")
    copy("in.pgm", "out.tif", "--cog")
    assert np.array_equal(read("out.tif")[0], pixels)


def test_a_sparse_output():
    pixels = np.pad(SCENE, ((0, 0), (0, 0), (0, 600)))
    copy(write("in.tif", pixels, nodata=0), "out.tif", "--co", "SPARSE_OK=TRUE")
    assert np.array_equal(read("out.tif"), pixels)


def test_blocks_larger_than_the_tile_are_written_whole(monkeypatch):
    windows, usual = [], gdal_output._write
    monkeypatch.setattr(gdal_output, "_write", lambda *x: (windows.append(x[2]), usual(*x)))
    blocks = "--co", "BLOCKXSIZE=512", "--co", "BLOCKYSIZE=48"
    copy(write("in.tif", byte_scene((200, 1100))), "out.tif", "--tile", 64, *blocks)
    assert {(window.top % 48, window.left % 512) for window in windows} == {(0, 0)}
    assert np.array_equal(read("out.tif"), read("in.tif"))


def test_a_collar_of_one_colour_is_no_data():
    pixels = np.pad(SCENE, ((0, 0), (0, 0), (9, 0)))
    write("in.tif", pixels, lambda target: target.update_tags(NODATA_VALUES="0 0 0"))
    report = tiledmap.restore("in.tif", "out.tif", tiledmap.Anneal(sigma=9))
    assert report.counts["valid_samples"] == SCENE.size
    assert not read("out.tif")[:, :, :9].any()


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.sortby("y"),
        lambda x: x.transpose("y", "x", "band"),
        lambda x: x.transpose("x", "band", "y"),
    ],
)
def test_zarr_that_xarray_has_rearranged_keeps_its_place(change):
    copy(write("in.tif", SCENE), "one.zarr")
    changed = change(xarray.open_zarr("one.zarr", decode_coords="all")).load()
    changed.band_data.encoding.pop("chunks")
    changed.to_zarr("two.zarr", zarr_format=2)
    copy("two.zarr", "out.tif")
    with rasterio.open("out.tif") as result:
        for row, column in ((0, 0), (7, 49), (39, 3)):
            place = rasterio.transform.xy(TRANSFORM, row, column)
            assert np.array_equal(next(result.sample([place])), SCENE[:, row, column])


def test_a_folder_whose_name_looks_like_a_chain_of_urls():
    Path("a::b").mkdir()
    copy(write("in.tif", SCENE), "a::b/one.zarr")
    copy("a::b/one.zarr", "a::b/out.tif")
    assert np.array_equal(read(Path("a::b/out.tif").absolute()), SCENE)


def test_observations_in_another_crs_are_refused():
    other = write("other.tif", SCENE, crs="EPSG:32613")
    refuse("bitplane", write("in.tif", SCENE), "out.tif", "--also", other, saying="elsewhere")
