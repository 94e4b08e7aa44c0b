"""Blocks that tiledmap deflates itself, against GDAL's own and against another reader."""

import numpy as np
import pytest
import rasterio
from PIL import Image
from support import read

from tiledmap.geometry import TileGrid
from tiledmap.raster.formats.gdal import writing as gdal_output
from tiledmap.raster.info import Band, RasterInfo
from tiledmap.raster.sink import Request

TYPES = ["uint8", "int8", "uint16", "int16", "uint32", "int64", "float32", "float64"]


def written(path, pixels, **request):
    count, height, width = pixels.shape
    info = RasterInfo(height, width, pixels.dtype.name, (Band(),) * count)
    with gdal_output.write_geotiff(str(path), info, Request(**request)) as write:
        for tile in TileGrid(info.bounds, 256, 512):
            write(tile.window, pixels[tile.window.inside(info.bounds)])
    return path


def any_bits(shape, dtype):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer(np.random.default_rng(0).bytes(size), dtype).reshape(shape)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 40, 200), (2, 300, 700)])
@pytest.mark.parametrize("dtype", TYPES)
def test_every_bit_comes_back(tmp_path, dtype, shape):
    pixels = any_bits(shape, dtype)
    ours = written(tmp_path / "ours.tif", pixels, threads=2)
    gdals = written(tmp_path / "gdals.tif", pixels, options={"ZLEVEL": "1"})
    assert read(ours).tobytes() == pixels.tobytes()
    with rasterio.open(ours) as one, rasterio.open(gdals) as other:
        assert one.profile == other.profile


@pytest.mark.parametrize("shape", [(1, 9, 9), (2, 300, 700)])
def test_bigtiff(tmp_path, monkeypatch, shape):
    usual = gdal_output._compression
    monkeypatch.setattr(gdal_output, "_compression", lambda *x: usual(*x) | {"BIGTIFF": "YES"})
    pixels = any_bits(shape, "uint16")
    path = written(tmp_path / "big.tif", pixels)
    assert b"+" in path.read_bytes()[2:4]
    assert np.array_equal(read(path), pixels)


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_pillow_reads_it(tmp_path, dtype):
    pixels = np.random.default_rng(0).uniform(0, 999, (1, 300, 700)).astype(dtype)
    with Image.open(written(tmp_path / "out.tif", pixels)) as image:
        assert np.array_equal(image, pixels[0])


def test_threads_change_no_byte(tmp_path):
    pixels = any_bits((2, 600, 600), "uint8") // 16
    one, three = (written(tmp_path / f"{n}.tif", pixels, threads=n) for n in (1, 3))
    assert one.read_bytes() == three.read_bytes()
