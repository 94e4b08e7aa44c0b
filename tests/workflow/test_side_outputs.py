"""`--uncertainty`, `--changes` and `--labels` go wherever the main output goes."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from support import (
    TRANSFORM,
    cloudy_series,
    grainy,
    names_in,
    read,
    refuse,
    succeed,
    terrain,
    write,
)

import tiledmap
from tiledmap import Clean
from tiledmap.raster.formats.registry import open_source

FILL = ("--noise", "none", "--fill")


def with_holes():
    pixels = grainy(terrain(96, 2), 60).clip(1).astype(np.uint16)
    pixels[:, 40:44, 30:50] = pixels[:, :, :5] = 0
    return pixels


def expected_changes(before, after):
    return np.select([after == 0, before == 0, before != after], [3, 2, 1], 0)


def cloudy():
    truth, clouds = cloudy_series(dates=4, side=48)
    return np.where(clouds[:, None], 0, truth).astype(np.uint16)


def labelled(pixels, dims):
    days = np.datetime64("2020-01-01") + np.arange(len(pixels)) * np.timedelta64(10, "D")
    rows, columns = (np.arange(side) + 0.5 for side in pixels.shape[-2:])
    places = {"y": TRANSFORM.f + TRANSFORM.e * rows, "x": TRANSFORM.c + TRANSFORM.a * columns}
    places |= {"time": days} if "time" in dims else {}
    return xr.DataArray(pixels, places, dims, "red", {"_FillValue": 0, "crs": "EPSG:32612"})


def test_they_describe_the_output_and_leave_it_as_it_is(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def scaled(target):
        target.scales, target.offsets, target.units = (0.5, 2), (7, 7), ("K", "m")

    write("in.tif", with_holes(), scaled, nodata=0)
    options = "--noise", "gaussian", "--fill"
    succeed("clean", "in.tif", "plain.tif", *options)
    succeed("clean", "in.tif", "out.tif", *options, "--uncertainty=u.tif", "--changes=c.tif")
    assert (tmp_path / "out.tif").read_bytes() == (tmp_path / "plain.tif").read_bytes()
    changes = read("c.tif")
    assert np.array_equal(changes, expected_changes(read("in.tif"), read("out.tif")))
    assert set(np.unique(changes)) == {0, 1, 2, 3}
    assert np.array_equal(np.isnan(read("u.tif")), changes == 3)
    names = open_source("c.tif").info.bands[1].categories
    assert tuple(names) == ("kept", "restored", "filled", "left missing")
    with rasterio.open("u.tif") as made:
        assert (made.scales, made.offsets, made.units) == ((0.5, 2), (0, 0), ("K", "m"))
        assert made.transform == TRANSFORM


def test_a_batch_has_a_folder_of_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    write("in/a.tif", with_holes(), nodata=0)
    (tmp_path / "in/b.pgm").write_bytes(b"P5 4 3 255 " + bytes(range(12)))
    method = Clean(noise="none", changes="c")
    assert len(tiledmap.restore_many("in", "out", method).restored) == 2
    assert {"a.tif", "b.pgm.tif"} <= set(names_in("c"))
    assert np.array_equal(read("c/a.tif"), 3 * (read("in/a.tif") == 0))
    assert len(tiledmap.restore_many("in", "out", method).skipped) == 2
    late = tiledmap.restore_many("in", "out", Clean(noise="none", uncertainty="u"))
    assert [" does not;" in str(error) for error in late.failed.values()] == [True, True]
    for folder, saying in ("in", "overwrite the input"), ("new", "same name"), ("c.tif", "folder"):
        with pytest.raises(tiledmap.UsageError, match=saying):
            tiledmap.restore_many("in", "new", Clean(changes=folder), overwrite=True)


def test_each_date_of_a_series_has_its_own_on_its_own_grid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    names = [f"2020-0{month}-01.tif" for month in (1, 2, 3, 4)]
    for at, (name, pixels) in enumerate(zip(names, cloudy(), strict=True)):
        moved = TRANSFORM * rasterio.Affine.translation(at, 0)
        write(f"in/{name}", pixels[:, :, at:], nodata=0, transform=moved)
    words = "clean", "in", "out", "--series", *FILL, "--changes", "c", "--uncertainty", "u"
    succeed(*words)
    for name in names:
        changes = expected_changes(read(f"in/{name}"), read(f"out/{name}"))
        assert np.array_equal(read(f"c/{name}"), changes)
        assert np.array_equal(read(f"u/{name}") == 0, changes == 0)
    assert "already done" in succeed(*words).err
    refuse(*words[:-1], "other", status=1, saying="does not; pass --overwrite")


@pytest.mark.parametrize("kind", ["zarr", "nc"])
def test_a_cube_is_described_by_a_cube(tmp_path, kind):
    cube, path = labelled(cloudy(), ("time", "band", "y", "x")), tmp_path / f"changes.{kind}"
    result = tiledmap.restore_array(cube, Clean(noise="none", fill=True, changes=path))
    with xr.open_dataset(path, engine={"nc": "netcdf4"}.get(kind, kind)) as made:
        assert np.array_equal(made.red, expected_changes(cube.values, result.values))
        assert np.array_equal(made.time, cube.time)
        assert made.red.flag_meanings == "kept restored filled left_missing"
    with pytest.raises(tiledmap.UsageError, match=r"write a \.zarr"):
        tiledmap.restore_array(cube, Clean(changes=tmp_path / "changes.tif"))


def test_an_array_of_dates_gives_a_georeferenced_file(tmp_path):
    dates, path = labelled(cloudy()[:, 0], ("time", "y", "x")), tmp_path / "changes.tif"
    result = tiledmap.restore_array(dates, Clean(noise="none", fill=True, changes=path))
    with rasterio.open(path) as made:
        assert (made.transform, made.crs.to_epsg()) == (TRANSFORM, 32612)
        assert np.array_equal(made.read(), expected_changes(dates.values, result.values))


@pytest.mark.parametrize("bands", [1, 2])
def test_labels_are_refused_without_probabilities(tmp_path, bands):
    source = write(tmp_path / "in.tif", with_holes()[:bands])
    words = "clean", source, tmp_path / "out.tif", "--labels", tmp_path / "labels.tif", "--quiet"
    refuse(*words, saying="--labels needs class probabilities")
    assert names_in(tmp_path) == ["in.tif"]
