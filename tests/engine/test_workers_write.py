"""Workers in other processes write the outputs, to a folder or to S3, and may be killed at it."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from clusters import Processes
from distributed import Client
from stores import pixels_of, settings_for
from support import names_in, read, write

from tiledmap import Clean, TiledmapError, restore
from tiledmap.engine import stitching, tiff_stitching
from tiledmap.engine.outlets import Store, Upload
from tiledmap.raster.formats.gdal.tiff_plan import Level
from tiledmap.raster.formats.registry import open_source
from tiledmap.raster.formats.zarr.chunks import Chunking

COPY = Clean(noise="none")
SCENE = np.random.default_rng(0).integers(0, 2**16, (3, 1030, 1100), np.uint16)  # 6.8 MB
OUTPUTS = [("a.zarr", {}), ("a.tif", {}), ("a.tif", {"cog": True, "co": ["COMPRESS=ZSTD"]})]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, server):
    with Processes(tmp_path_factory.mktemp("cluster"), **settings_for(server.url)) as processes:
        processes.scheduler()
        processes.workers = [processes.worker(), processes.worker()]
        with Client(processes.address, set_as_default=False) as processes.client:
            processes.client.wait_for_workers(2, timeout=90)
            yield processes


@pytest.fixture
def run(cluster, monkeypatch):
    """Restores on the cluster, with a client that is unable to encode."""
    monkeypatch.delattr(Level, "encode")
    monkeypatch.delattr(Chunking, "encode")
    monkeypatch.delattr(stitching, "_write_alone")
    write("in.tif", SCENE, tiled=True)
    usual = {"client": cluster.client, "tile": 512}
    return lambda output, source="in.tif", **x: restore(source, output, COPY, **usual | x)


def unfinished_uploads(store):
    return store.client.list_multipart_uploads(Bucket=store.bucket).get("Uploads", [])


@pytest.mark.parametrize(("name", "options"), OUTPUTS)
def test_workers_write_to_s3_with_no_draft_on_the_client(run, store, monkeypatch, name, options):
    monkeypatch.setattr(tempfile, "tempdir", str(Path("temporary").absolute()))
    monkeypatch.setattr(tiff_stitching, "_PART_BYTES", 5 * 2**20)
    monkeypatch.delattr(Store, "put")
    monkeypatch.delattr(Upload, "put")
    os.mkdir("temporary")
    drafted = []

    def measure(_):
        drafted.append(sum(file.stat().st_size for file in Path("temporary").rglob("*")))

    run(f"{store.root}/{name}", progress=measure, **options)
    assert 0 < max(drafted) < 100_000
    assert np.array_equal(pixels_of(f"{store.root}/{name}"), SCENE)
    assert {key.split("/")[0] for key in store.contents()} == {name}
    assert not unfinished_uploads(store)


@pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="it needs Linux")
@pytest.mark.parametrize(("name", "options"), OUTPUTS)
def test_workers_need_not_share_the_folder_of_the_output(run, cluster, name, options):
    run(f"/proc/self/cwd/{name}", work_dir="work", **options)  # another folder for each process
    assert np.array_equal(pixels_of(name), SCENE)
    assert names_in(".") == [name, "in.tif"]
    assert not [x for x in names_in(cluster.folder) if name in x]


def test_workers_write_a_cube(run):
    days = np.array(["2020-01-01", "2020-01-06", "2020-02-01"], "M8[ns]")
    cube = xr.Dataset(
        dict.fromkeys("ab", (("time", "y", "x"), SCENE[:, :300, :270])), {"time": days}
    )
    cube.to_netcdf("in.nc")
    run("out.zarr", "in.nc")
    xr.testing.assert_equal(xr.open_zarr("out.zarr").compute(), cube)


@pytest.mark.parametrize(("name", "options"), OUTPUTS[::2])
def test_a_run_that_ends_in_mid_write_leaves_no_output(run, store, name, options):
    def interrupt(event):
        if (event.stage, event.done) == ("writing", 3):
            raise KeyboardInterrupt

    for output in (name, f"{store.root}/{name}"):
        with pytest.raises(KeyboardInterrupt):
            run(output, progress=interrupt, **options)
        with pytest.raises(TiledmapError):
            open_source(output)
        assert run(output, **options).counts["tasks_run"] == 0
        assert np.array_equal(pixels_of(output), SCENE)


def test_an_upload_that_fails_keeps_the_old_output_and_its_parts_are_removed(store):
    output = store.put("a.tif", b"earlier")
    earlier = store.contents()
    store.go_down_at_upload_of("a.tif")
    with pytest.raises(TiledmapError, match=" is up"):
        restore(write("in.tif", SCENE[0]), output, COPY, overwrite=True, work_dir="work")
    store.come_back()
    assert store.contents()["a.tif"] == earlier["a.tif"]
    assert unfinished_uploads(store)
    restore("in.tif", output, COPY, overwrite=True, work_dir="work")
    assert np.array_equal(pixels_of(output), SCENE[:1])
    assert not unfinished_uploads(store)


def test_a_worker_killed_in_mid_write_changes_no_pixel(run, cluster):
    def kill(event):
        if (event.stage, event.done) == ("writing", 2):
            cluster.workers.pop().kill()
            cluster.workers.append(cluster.worker())

    run("a.zarr", progress=kill)
    cluster.client.wait_for_workers(2, timeout=90)
    run("a.tif", "a.zarr", progress=kill, cog=True)
    assert np.array_equal(read("a.tif"), SCENE)


def test_all_parts_but_the_last_have_one_size(store, monkeypatch):
    monkeypatch.setattr(tiff_stitching, "_PART_BYTES", 5 * 2**20)
    pixels = np.tile(SCENE, (1, 2, 1))
    restore(write("in.tif", pixels), f"{store.root}/a.tif", COPY, cog=True)
    parts = sorted((x for x in store.requests() if "partNumber" in x[0]), key=lambda x: -x[1])
    assert len(parts) == 4
    assert len({sent for _, sent, _ in parts[:-1]}) == 1
    assert np.array_equal(pixels_of(f"{store.root}/a.tif"), pixels)
