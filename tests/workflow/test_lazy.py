"""`Clean` on Dask arrays: it reads little, and any part of the result can be computed alone."""

import tempfile

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from damaged_rasters import DAMAGED
from distributed import Client
from support import grainy, names_in, read, terrain, write

from tiledmap import Clean, UsageError, restore, restore_array
from tiledmap.engine.lazy import Chunks
from tiledmap.geometry import Window

NOISY = DAMAGED["gaussian"][0]()


def watched(pixels, chunks):
    """The array, and a list that gains the index of each chunk that is computed."""
    seen = []

    def watch(block, block_id=None):
        seen.append(block_id)
        return block

    return da.from_array(pixels, chunks).map_blocks(watch, meta=pixels[:0]), seen


@pytest.mark.parametrize(
    "name", ["speckle", "labels", "blur", "spectra", "stripes", "dead lines", "enlarged"]
)
def test_the_pixels_are_those_of_a_run_on_a_file(monkeypatch, name):
    make, options, _ = DAMAGED[name]
    pixels = make()
    restore(write("in.tif", pixels), "out.tif", Clean(**options))
    monkeypatch.setattr("tiledmap.engine.layer.Layer.write", None)
    lazy = da.from_array(pixels, (20, 45, 31)[-pixels.ndim :])
    result = restore_array(lazy, Clean(**options), tile=60)
    assert (result.chunks, result.dtype) == (lazy.chunks, lazy.dtype)
    np.testing.assert_array_equal(result.compute(), read("out.tif").reshape(pixels.shape))


def test_a_large_array_is_only_sampled_and_a_corner_needs_four_chunks():
    seen, chunk = [], grainy(terrain(256, 1)[0], 100).astype(np.float32)

    def make(block_id=None):
        seen.append(block_id)
        return chunk

    scene = da.map_blocks(make, chunks=((256,) * 40,) * 2, meta=chunk[:0])
    result = restore_array(scene, Clean(noise="gaussian"))
    assert len(seen) == len(set(seen)) <= 96 + 2 * 40 + 3 * 3
    seen.clear()
    corner = result[:200, :200].compute()
    assert sorted(seen) == [(0, 0), (0, 1), (1, 0), (1, 1)]
    truth = terrain(256, 1)[0, :200, :200]
    assert np.std(corner - truth) < 70


def test_with_a_saved_model_nothing_is_read_even_of_a_cube():
    expected = restore_array(da.from_array(NOISY, 64), Clean(save_model="m")).compute()
    dates, seen = watched(np.stack([NOISY, NOISY[:, ::-1]]), (1, 2, 64, 64))
    result = restore_array(xr.DataArray(dates, dims=("time", "band", "y", "x")), Clean(model="m"))
    assert seen == []
    np.testing.assert_array_equal(result[0], expected)
    assert {index[0] for index in seen} == {0}
    with pytest.raises(UsageError, match="2 bands"):
        restore_array(da.from_array(NOISY[0]), Clean(model="m"))


def test_a_dataset_keeps_its_types_axes_and_other_variables(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    given = xr.Dataset(
        {
            "red": (("y", "x"), NOISY[0] * (NOISY[1] > 900), {"_FillValue": 0}),
            "nir": (("x", "band", "y"), NOISY.transpose(2, 0, 1)[::-1].astype(np.float32)),
            "gain": ("band", [1.5, 2.5]),
        }
    )
    result = restore_array(given.chunk(x=50, y=70), tile=64)
    assert result.red.chunks == ((70, 42), (50, 50, 12))
    assert names_in(tmp_path) == []
    xr.testing.assert_identical(result.compute(), restore_array(given))


def test_what_needs_the_whole_array_is_done_at_once():
    pixels = DAMAGED["holes"][0]()
    for method, options in [(Clean(fill=True), {}), (Clean(), {"report": "report.json"})]:
        lazy, seen = watched(pixels, 64)
        result = restore_array(lazy, method, **options)
        np.testing.assert_array_equal(result.compute(), restore_array(pixels, method))
        assert len(seen) == len(set(seen)) == 4


def test_on_a_cluster_that_holds_the_chunks():
    private = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    private |= {"scheduler_kwargs": {"dashboard": False}}
    with Client(processes=False, n_workers=1, **private) as default:
        result = restore_array(da.from_array(NOISY, 64).persist(), tile=64).compute()
        with Client(default.scheduler.address, set_as_default=False) as other:
            held = restore_array(other.persist(da.from_array(NOISY, 64)), client=other)
    np.testing.assert_array_equal([result, held.compute()], [restore_array(NOISY)] * 2)


@pytest.mark.parametrize("room", [1, 60_000, 1e7])
def test_chunks_give_any_window_however_few_are_kept(room):
    array = da.from_array(NOISY, (2, (5, 30, 7, 70), (20, 20, 72)))
    chunks, random = Chunks(array, lambda x: da.compute(*x), room), np.random.default_rng(0)
    corners = np.sort(random.choice(113, (2, 12, 2), replace=False))
    windows = [Window(a, c, b, d) for (a, b), (c, d) in zip(*corners.tolist(), strict=True)]
    chunks.expect(windows)
    for window in windows:
        np.testing.assert_array_equal(
            chunks.read(window), NOISY[window.inside(Window(0, 0, 112, 112))]
        )
