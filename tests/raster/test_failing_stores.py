"""A failure is not an absence: one that passes is retried, and one that lasts is an error."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from stores import pixels_of
from support import TRANSFORM, byte_scene, names_in, read, write

from tiledmap import Clean, InputError, TiledmapError, restore, restore_many
from tiledmap.raster.formats.registry import open_source
from tiledmap.raster.storage import gdal_access, retries

COPY = Clean(noise="none")
SCENE = byte_scene((1, 300, 520))
SHOWN = np.indices(SCENE.shape[1:])[0] >= 16


@pytest.fixture
def patient(store, monkeypatch):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "2")
    for module in (retries, gdal_access):
        monkeypatch.setattr(module, "FIRST_PAUSE", 0.01)
    return store


def upload_all(store):
    for file in filter(Path.is_file, Path().rglob("*")):
        store.put(file.as_posix(), file.read_bytes())


def with_side_files():
    """Its mask, its place and its scale are each in a file of their own."""

    def edit(file):
        file.write_mask(SHOWN)
        file.scales = [0.5]

    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        write("a.tif", SCENE, edit, tiled=True, profile="BASELINE", tfw=True)


def address(store, scheme, name):
    return f"{store.root}/{name}" if scheme == "s3" else f"{store.url}/{store.bucket}/{name}"


@pytest.mark.parametrize("scheme", ["s3", "http"])
def test_one_failure_of_any_request_changes_nothing(patient, scheme):
    with_side_files(), upload_all(patient), patient.come_back()
    restore(source := address(patient, scheme, "a.tif"), "out.tif", COPY)
    for turn in range(len(patient.requests())):
        patient.refuse(".", after=turn, times=1)
        restore(source, "out.tif", COPY, overwrite=True, workers=1)
        with rasterio.open("out.tif") as out:
            assert (out.scales, out.transform) == ((0.5,), TRANSFORM), turn
            assert np.array_equal(out.read_masks(1) > 0, SHOWN), turn
            assert np.array_equal(out.read(), SCENE), turn


@pytest.mark.parametrize("scheme", ["s3", "http"])
@pytest.mark.parametrize("side", ["a.tif.msk", "a.tif.aux.xml", "a.tfw"])
def test_a_side_file_that_keeps_failing_is_an_error(store, scheme, side):
    with_side_files(), upload_all(store)
    store.refuse(f"{side}\\?")
    with pytest.raises(InputError, match=side):
        open_source(address(store, scheme, "a.tif"))


def test_a_mask_that_starts_to_fail_later_is_an_error(store):
    with_side_files(), upload_all(store)
    source = open_source(f"{store.root}/a.tif")
    store.refuse("msk")
    with pytest.raises(InputError), source.open() as reader:
        reader(source.info.bounds)


@pytest.mark.parametrize("scheme", ["s3", "http"])
@pytest.mark.parametrize("part", ["band_data/0.1.1", "band_data/.zattrs|.zmetadata"])
def test_a_part_of_a_store_that_fails_is_retried_and_never_read_as_empty(patient, scheme, part):
    restore(write("in.tif", SCENE), "a.zarr", COPY), upload_all(patient)
    patient.refuse(part, times=1)
    assert np.array_equal(pixels_of(address(patient, scheme, "a.zarr")), SCENE)
    patient.refuse(part)
    with pytest.raises(TiledmapError):
        pixels_of(address(patient, scheme, "a.zarr"))


def test_a_folder_whose_requester_pays(store, monkeypatch):
    Path("in").mkdir()
    restore(write("in/a.tif", SCENE), "in/b.zarr", COPY), restore("in/a.tif", "in/c.pgm", COPY)
    upload_all(store)
    store.refuse("(?<!requester)$", 403)
    monkeypatch.setenv("AWS_REQUEST_PAYER", "requester")
    assert not restore_many(f"{store.root}/in", "out", COPY).failed
    assert names_in("out") == ["a.tif", "b.zarr", "c.pgm"]
    assert np.array_equal(read("out/a.tif"), SCENE)
