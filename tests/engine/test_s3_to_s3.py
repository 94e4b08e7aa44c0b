"""Every kind of input and output from S3 to S3, with no option to help, against a local run."""

import pickle
import threading
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from clusters import Processes
from distributed import Client
from stores import pixels_of, settings_for
from support import cloudy_series, grainy, refuse, terrain, write

from tiledmap import Clean, restore, restore_array, restore_many
from tiledmap.engine import cluster as cluster_module

COPY = Clean(noise="none")
SCENE = grainy(terrain(300, 1), 150).clip(1).astype(np.uint16)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, server):
    with Processes(tmp_path_factory.mktemp("cluster"), **settings_for(server.url)) as processes:
        processes.scheduler()
        processes.worker(), processes.worker()
        with Client(processes.address, set_as_default=False) as processes.client:
            processes.client.wait_for_workers(2, timeout=90)
            yield processes


@pytest.fixture(params=["threads", "cluster"])
def where(request):
    is_remote = request.param == "cluster"
    return {"client": request.getfixturevalue("cluster").client} if is_remote else {}


def uploaded(store, name):
    for file in filter(Path.is_file, [Path(name), *Path(name).rglob("*")]):
        store.put(file.as_posix(), file.read_bytes())
    return f"{store.root}/{name}"


def top_level(store):
    return sorted({key.split("/")[0] for key in store.contents()})


@pytest.mark.parametrize(
    ("source", "target", "options"),
    [
        ("in.tif", "out.tif", {}),
        ("in.zarr", "out.tif", {"cog": True}),
        ("in.pgm", "out.zarr", {}),
        ("in.png", "out.pgm", {}),
        ("in.tif", "out.png", {}),
    ],
)
def test_a_scene(store, where, source, target, options):
    restore(write("scene.tif", SCENE), source, COPY)
    restore(uploaded(store, source), f"{store.root}/{target}", **options, **where)
    restore(source, target, **options)
    assert np.array_equal(pixels_of(f"{store.root}/{target}"), pixels_of(target))
    assert not np.array_equal(pixels_of(target), SCENE)
    assert top_level(store) == [source, target]


def test_a_batch_with_side_outputs_takes_few_requests(store, where):
    Path("in").mkdir()
    for name, side in (("a", 256), ("b", 250), ("c", 200), ("d", 300)):
        write(f"in/{name}.tif", SCENE[:, :side, :side])
    folder = uploaded(store, "in")
    store.come_back()
    assert len(restore_many(folder, f"{store.root}/plain", COPY, **where).restored) == 4
    assert len(store.requests()) <= 30 * 4
    method = Clean(noise="none", changes=f"{store.root}/changes")
    assert len(restore_many(folder, f"{store.root}/out", method, **where).restored) == 4
    assert len(restore_many(folder, f"{store.root}/out", method, **where).skipped) == 4
    assert np.array_equal(pixels_of(f"{store.root}/out/d.tif"), SCENE)
    assert top_level(store) == ["changes", "in", "out", "plain"]
    assert not any("/." in key for key in store.contents())


def test_a_series_of_files_and_a_cube(store, where):
    (truth, clouds), days = cloudy_series(4, 1), np.datetime64("2020-05-01") + 5 * np.arange(4)
    Path("in").mkdir(), Path("masks").mkdir()
    for day, pixels, cloud in zip(days, truth, clouds, strict=True):
        write(f"in/{day}.tif", pixels), write(f"masks/{day}.tif", cloud.astype(np.uint8))
    cube = xr.Dataset({"a": (("time", "y", "x"), truth[:, 0])}, {"time": days.astype("M8[ns]")})
    cube.to_zarr("in.zarr", zarr_format=2)
    for root, located in ((".", str), (store.root, lambda name: uploaded(store, name))):
        method = Clean(series=True, fill=True, mask=located("masks"))
        restore(located("in"), f"{root}/out", method, **where)
        restore(located("in.zarr"), f"{root}/out.zarr", method, **where)
    for name in (*(f"out/{day}.tif" for day in days), "out.zarr"):
        assert np.array_equal(pixels_of(f"{store.root}/{name}"), pixels_of(name))
    assert top_level(store) == ["in", "in.zarr", "masks", "out", "out.zarr"]


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="it needs Linux")
@pytest.mark.parametrize("has_namesake", [False, True])
def test_an_input_that_only_the_client_has_is_staged_by_it(store, cluster, has_namesake):
    source = "/proc/self/cwd/mine.tif"  # another file for each process
    write("mine.tif", SCENE)
    if has_namesake:
        write(cluster.folder / "mine.tif", SCENE[:, :290] // 2)
    report = restore(source, f"{store.root}/out.tif", COPY, client=cluster.client)
    restore_many([source], f"{store.root}/all", COPY, client=cluster.client)
    for name in ("out.tif", "all/mine.tif"):
        assert np.array_equal(pixels_of(f"{store.root}/{name}"), SCENE)
    assert "stages it" in report.notes[0]


def test_a_failure_on_a_worker_is_one_line_with_its_cause(store, cluster):
    content = bytearray(Path(write("in.tif", SCENE, tiled=True, compress="deflate")).read_bytes())
    content[len(content) * 3 // 4 : len(content) * 3 // 4 + 5000] = bytes(5000)
    Path("in.tif").write_bytes(content)
    words = "--scheduler", cluster.address, "--quiet"
    refuse("clean", "in.tif", "out.tif", *words, status=1, saying="Decod")
    store.refuse("PUT .*/tiles/c", 403)
    write("in.tif", SCENE)
    refuse("clean", "in.tif", f"{store.root}/out.tif", *words, status=1, saying="403")


def test_a_worker_without_keys_is_told_so(store, tmp_path_factory):
    write("in.tif", SCENE)
    keyless = {"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": ""}
    with Processes(tmp_path_factory.mktemp("keyless"), **keyless) as own:
        own.scheduler(), own.worker()
        store.refuse("GET .*/probe", 403)
        words = "in.tif", f"{store.root}/out.tif", "--scheduler", own.address
        refuse("clean", *words, status=1, saying="no credentials")


def test_a_stored_task_shows_no_secret_and_cannot_be_altered(store, cluster):
    runner = cluster_module.Cluster(cluster.client)
    runner._work_url = store.root
    shared = runner._share(["https://host/a.tif?sig=hush" * 500].__getitem__)
    stored = store.client.get_object(Bucket=store.bucket, Key="task")["Body"].read()
    assert b"hush" not in stored + repr(shared).encode() + pickle.dumps(shared)
    store.put("task", stored[::-1])
    with pytest.raises(cluster_module.ClusterError, match="altered"):
        cluster_module._load(shared)


def test_a_run_inside_a_task_does_not_wait_for_its_own_thread(cluster):
    def task(_):
        import distributed

        from tiledmap import Clean, restore_array

        pixels = da.ones((40, 40), chunks=20)
        method = Clean(noise="none", fill=True)
        return restore_array(pixels, method, client=distributed.get_client()).shape

    futures = cluster.client.map(task, range(2))  # as many as there are threads
    assert [future.result(90) for future in futures] == [(40, 40)] * 2


@pytest.mark.parametrize("fill", [False, True])
def test_dasks_choice_of_scheduler_holds_for_the_callers_chunks(fill):
    threads = set()

    def watched(block):
        threads.add(threading.current_thread())
        return block

    lazy = da.from_array(SCENE[0, :96, :96], 48).map_blocks(watched, meta=SCENE[0, :0, :0])
    with dask.config.set(scheduler="synchronous"):
        restore_array(lazy, Clean(sigma=150, fill=fill), workers=2).compute()
    assert threads == {threading.current_thread()}


def test_netcdf_is_called_only_under_xarrays_lock(monkeypatch, tmp_path):
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK, NetCDF4DataStore

    from tiledmap.raster.series import cube_output

    days = np.array(["2020-01-01", "2020-01-06"], "M8[ns]")
    variables = {"a": (("time", "y", "x"), SCENE[[0, 0]]), "height": (("y", "x"), SCENE[0])}
    (cube := xr.Dataset(variables, {"time": days})).to_netcdf("in.nc")
    held = []

    def watch(owner, name):
        real = getattr(owner, name)
        note = lambda *x, **k: held.append(NETCDF4_PYTHON_LOCK.locked()) or real(*x, **k)  # noqa: E731
        monkeypatch.setattr(owner, name, note)

    watch(cube_output, "store"), watch(cube_output, "_targets")
    watch(NetCDF4DataStore, "prepare_variable"), watch(NetCDF4DataStore, "get_variables")
    restore("in.nc", "out.nc", COPY)
    monkeypatch.undo()
    assert len(held) > 5
    assert all(held)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), cube)
