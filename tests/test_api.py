import gc
import json
import logging
import tempfile
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from support import TRANSFORM, command, grainy, names_in, read, refuse, succeed, terrain, write

import tiledmap
from tiledmap import Anneal, Clean, UsageError, restore, restore_array, restore_many

NOISY = grainy(terrain(96) + 1000, 100).astype(np.uint16)
NOISY[:, :9, :30] = 0


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("expected")
    restore(write(folder / "in.tif", NOISY, nodata=0), folder / "out.tif")
    return read(folder / "out.tif")


def test_numpy_and_masked_arrays(expected):
    given = NOISY.copy()
    assert np.array_equal(restore_array(given, nodata=0), expected)
    assert np.array_equal(given, NOISY)
    masked = restore_array(np.ma.masked_equal(NOISY, 0))
    assert (masked.fill_value, masked.dtype) == (0, np.uint16)
    assert np.array_equal(masked.filled(), expected)
    assert np.array_equal(masked.mask, NOISY == 0)


@pytest.mark.parametrize("dtype", [bool, "float16", ">i2"])
def test_unusual_types_come_back_as_they_were(dtype):
    pixels = (NOISY[0] // 2000).astype(dtype).T
    result = restore_array(pixels)
    assert (result.dtype, result.shape) == (pixels.dtype, pixels.shape)
    assert (result == pixels).mean() > 0.8


@pytest.mark.parametrize("chunks", [(1, 17, 96), (2, 50, 31)])
@pytest.mark.parametrize("fill", [False, True])  # the nodata is a corner, which is not filled
def test_a_dask_array_is_never_gathered(monkeypatch, tmp_path, expected, chunks, fill):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    computed = []
    lazy = da.from_array(NOISY, chunks).map_blocks(
        lambda x: computed.append(x.size) or x, meta=NOISY[:0]
    )
    monkeypatch.setattr(da.Array, "__array__", None)
    result = restore_array(lazy, Clean(fill=fill), nodata=0, tile=40)
    assert sum(computed) == NOISY.size
    assert result.chunks == lazy.chunks
    derived = result + 0
    del result
    gc.collect()
    assert np.array_equal(derived.compute(), expected)
    del derived
    gc.collect()
    assert names_in(tmp_path) == []


def test_a_masked_dask_array_stays_masked(expected):
    result = restore_array(da.ma.masked_equal(da.from_array(NOISY, 40), 0), tile=64).compute()
    assert np.array_equal(result.mask, NOISY == 0)
    assert np.array_equal(result.data, expected)


@pytest.mark.parametrize("chunks", [None, 40])
def test_xarray_keeps_coordinates_attributes_and_georeferencing(expected, chunks):
    scene = rioxarray.open_rasterio(write("in.tif", NOISY, nodata=0), chunks=chunks)
    scene = scene.assign_attrs(sensor="made up").rename("radiance").transpose("y", "x", "band")
    result = restore_array(scene)
    xr.testing.assert_identical(result, scene.copy(data=expected.transpose(1, 2, 0)))
    assert (result.rio.crs, result.rio.transform(), result.rio.nodata) == (
        "EPSG:32612",
        TRANSFORM,
        0,
    )
    assert (result.chunks is None) == (chunks is None)
    assert restore_array(scene, bands=[3, 1]).band.values.tolist() == [3, 1]


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_xarray_and_gdal_open_the_zarr_output(expected):
    restore(write("in.tif", NOISY, nodata=0), "out.zarr")
    result = xr.open_zarr("out.zarr", decode_coords="all").band_data
    assert (result.rio.crs, result.rio.transform()) == ("EPSG:32612", TRANSFORM)
    assert np.array_equal(result.fillna(0), expected)
    assert np.array_equal(result.isnull(), expected == 0)
    with rasterio.open('ZARR:"out.zarr":/band_data') as source:
        assert (source.crs, source.transform) == ("EPSG:32612", TRANSFORM)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_from_xarray_is_read_with_its_georeferencing(zarr_format):
    scene = rioxarray.open_rasterio(
        write("in.tif", NOISY.astype(np.float32), nodata=0), masked=True
    )
    scene[:, 10:].to_dataset(name="radiance").to_zarr(
        "in.zarr", zarr_format=zarr_format, consolidated=False
    )
    restore("in.zarr", "out.tif", Clean(noise="none"))
    with rasterio.open("out.tif") as out:
        assert (out.crs, out.nodata) == ("EPSG:32612", 0)
        assert out.transform.almost_equals(TRANSFORM * rasterio.Affine.translation(0, 10))
        assert np.array_equal(out.read(), NOISY[:, 10:])


def test_the_library_is_silent_and_leaves_settings_as_they_were(capfd):
    def settings():
        loggers = [logging.getLogger(name) for name in (None, "rasterio", "distributed")]
        return (
            [(x.level, x.handlers[:]) for x in loggers],
            repr(dask.config.config),
            rasterio.env.get_gdal_config("GDAL_CACHEMAX"),
            np.geterr(),
        )

    source, events = write("in.tif", NOISY), []
    before = settings()
    report = restore(
        source, "out.tif", progress=events.append, tile=48, report="report.json", co={"ZLEVEL": 3}
    )
    assert settings() == before
    assert capfd.readouterr() == ("", "")
    assert tiledmap.Progress("restoring", 4, 4) in events
    assert report.notes[0] in [event.note for event in events]
    stored = json.loads(Path("report.json").read_text())
    assert stored == json.loads(report.to_json())
    assert (stored["format_version"], stored["counts"]["tiles"]) == (1, 4)
    assert stored["estimates"]["sigma"] == stored["parameters"]["sigma"]
    assert stored["timings"]["total"] > stored["timings"]["restoring"] > 0


@pytest.mark.parametrize(
    "call",
    [
        lambda: restore_array(NOISY[0, 0]),
        lambda: restore_array(NOISY[:, :0]),
        lambda: restore_array(np.array([["a"]])),
        lambda: restore_array(NOISY, Clean),
        lambda: restore_array(NOISY, sigma=3),
        lambda: restore_array(NOISY, cog=True),
        lambda: restore_array(NOISY, client="tcp://127.0.0.1:1"),
        lambda: restore_array(NOISY, progress=True),
        lambda: restore_array([[1, 2], [3]]),
        lambda: restore(NOISY, "out.tif"),
        lambda: Clean(sigma="some"),
        lambda: Anneal(cooling=1),
    ],
)
def test_wrong_calls_raise_usage_errors(call):
    with pytest.raises(UsageError):
        call()


def test_a_batch_skips_what_is_done_and_goes_on_past_a_bad_scene(expected):
    Path("scenes").mkdir()
    Path("scenes/a_bad.tif").write_text("not a raster")
    Path("scenes/notes.txt").write_text("not meant")
    for name in ("b.tif", "c.TIF"):
        write(f"scenes/{name}", NOISY, nodata=0)
    run = command("clean", "scenes", "done", "--quiet")
    assert (run.status, run.err.count("\n")) == (1, 1)
    assert "a_bad.tif" in run.err
    assert names_in("done") == ["b.tif", "c.tif"]
    assert np.array_equal(read("done/c.tif"), expected)
    Path("done/b.tif").unlink()
    batch = restore_many(["scenes/b.tif", "scenes/c.TIF"], "done", report="batch.json")
    assert [
        [Path(x).name for x in part] for part in (batch.restored, batch.skipped, batch.failed)
    ] == [["b.tif"], ["c.TIF"], []]
    assert len(json.loads(Path("batch.json").read_text())["restored"]) == 1
    assert "skipped 2" in succeed("clean", "scenes/b.tif", "scenes/c.TIF", "done").err
    refuse(
        "clean",
        "scenes/b.tif",
        "scenes/c.TIF",
        "--overwrite",
        "scenes",
        saying="overwrite the input",
    )
    refuse("clean", "scenes", "one.tif", saying="folder")
    refuse("sample", "scenes", "other", "--uncertainty", "doubt.tif", saying="one scene")
