"""Rasters far beyond real use are refused at once, and those within it are not."""

from pathlib import Path

import numpy as np
import pytest
import zarr
from support import names_in, read, refuse, succeed, write

import tiledmap
from tiledmap.raster.formats.registry import open_source


def empty_vrt(width, height, count):
    bands = '<VRTRasterBand dataType="Byte"/>' * count
    Path("in.vrt").write_text(
        f'<VRTDataset rasterXSize="{width}" rasterYSize="{height}">{bands}</VRTDataset>'
    )
    return "in.vrt"


def empty_zarr(width, height, count):
    axes = ["band", "y", "x"]
    shape = count, height, width
    zarr.create_array("in.zarr", shape=shape, chunks=(1, 9, 9), dtype="u1", dimension_names=axes)
    return "in.zarr"


@pytest.mark.parametrize("make", [empty_vrt, empty_zarr])
@pytest.mark.parametrize("size", [(2 * 10**9, 2 * 10**9, 1), (2 * 10**9, 1, 1), (9, 9, 20_001)])
def test_every_command_refuses_what_is_beyond_the_limits(make, size):
    source = make(*size)
    for words in (["clean", source, "out.tif"], ["estimate", source], ["compare", source, source]):
        refuse(*words, saying="the limit is")
    assert names_in(".") == [source]


def test_arrays_and_netpbm_have_the_same_limits():
    with pytest.raises(tiledmap.UsageError, match="the limit is"):
        tiledmap.restore_array(np.broadcast_to(np.uint8(0), (2 * 10**9, 2 * 10**9)))
    Path("in.pbm").write_bytes(b"P4 16000000 1 " + bytes(2_000_000))
    refuse("clean", "in.pbm", "out.tif", saying="the limit is")


def test_a_mosaic_of_the_globe_is_within_them():
    assert open_source(empty_vrt(4_010_000, 2_010_000, 13)).info.width == 4_010_000


def test_five_thousand_bands_come_through():
    pixels = np.random.default_rng(0).integers(90, 110, (5000, 4, 4), "uint8")
    succeed("clean", write("in.tif", pixels), "out.tif", "--noise", "none")
    assert np.array_equal(read("out.tif"), pixels)


def test_a_raster_within_them_that_no_disk_here_holds_is_refused_before_the_work():
    source = empty_vrt(10_000_000, 10_000_000, 13)
    refuse("clean", source, "out.tif", status=1, saying="make room")
    assert names_in(".") == [source]
