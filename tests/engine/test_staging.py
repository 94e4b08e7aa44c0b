import dask.array
import numpy as np
import pytest
from support import byte_scene, read, restore_with_report, write

from tiledmap import BitPlane, restore, restore_array
from tiledmap.raster.formats.gdal import reading as gdal

METHOD = BitPlane(alpha=1.5)


@pytest.mark.parametrize(
    "layout",
    [{"tiled": True, "blockxsize": 64, "blockysize": 64}, {"blockysize": 4}, {"driver": "PNG"}],
)
def test_each_pixel_is_read_once(tmp_path, monkeypatch, layout):
    pixels, usual = byte_scene((300, 700)), gdal._read
    reads = np.zeros(pixels.shape, int)

    def counting(dataset, info, window):
        reads[window.inside(info.bounds)] += 1
        return usual(dataset, info, window)

    monkeypatch.setattr(gdal, "_read", counting)
    restore(write(tmp_path / "in", pixels, **layout), tmp_path / "out.tif", METHOD, tile=128)
    assert (reads == 1).all()
    assert np.array_equal(read(tmp_path / "out.tif")[0], restore_array(pixels, METHOD))


@pytest.mark.parametrize("wrap", [np.asarray, lambda x: dask.array.from_array(x, 100)])
def test_only_tiles_near_data_are_worked_on(tmp_path, wrap):
    pixels = np.zeros((384, 384), np.uint8)
    pixels[60:70, 120:128] = byte_scene((10, 8))  # it touches the second tile of the first row
    result, report = restore_with_report(wrap(pixels), METHOD, tmp_path, tile=128, nodata=0)
    assert (report.counts["tiles_skipped"], report.counts["valid_samples"]) == (7, 80)
    assert np.array_equal(np.asarray(result), restore_array(pixels, METHOD, nodata=0))
