"""The scenes of a batch run side by side, and each comes out as it would alone."""

import json
import subprocess
import sys
import threading
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from clusters import Processes, wait_until
from distributed import Client
from support import grainy, names_in, read, succeed, terrain, write

from tiledmap import Clean, restore, restore_array, restore_many
from tiledmap.engine.cluster import Cluster
from tiledmap.methods.clean.stages import noise
from tiledmap.workflow import pool, restoring

SIDES = (40, 96, 48, 90, 56, 64)
SCENES = [grainy(terrain(side), 30 + side).astype(np.uint16) for side in SIDES]
NAMES = [f"{number}.tif" for number in range(len(SIDES))]


@pytest.fixture(scope="module")
def alone():
    return [restore_array(pixels) for pixels in SCENES]


@pytest.fixture(autouse=True)
def scenes(monkeypatch):
    """Two of them count as large."""
    monkeypatch.setattr(pool, "_SMALL_SAMPLES", SCENES[-1].size)
    monkeypatch.setattr(pool, "_MOST_TILES", 1)
    Path("in").mkdir()
    for name, pixels in zip(NAMES, SCENES, strict=True):
        write(f"in/{name}", pixels)


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("cluster")) as processes:
        processes.scheduler()
        processes.first, _ = processes.worker(), processes.worker()
        with Client(processes.address, set_as_default=False) as processes.client:
            processes.client.wait_for_workers(2, timeout=90)
            yield processes


def assert_as_alone(alone):
    assert names_in("out") == NAMES
    for name, expected in zip(NAMES, alone, strict=True):
        assert np.array_equal(read(f"out/{name}").squeeze(), expected.squeeze())


def test_threads_give_one_bar_one_report_and_the_pixels_of_single_runs(alone):
    events = []
    batch = restore_many(
        "in",
        "out",
        workers=3,
        report="report.json",
        progress=lambda event: events.append((event, threading.get_ident())),
    )
    assert_as_alone(alone)
    assert [Path(label).name for label in batch.restored] == NAMES
    assert [x.counts["workers"] for x in batch.restored.values()] == [1, 3, 1, 3, 1, 1]
    assert json.loads(Path("report.json").read_text()) == {"format_version": 1} | asdict(batch)
    assert {thread for _, thread in events} == {threading.get_ident()}
    bar = [event for event, _ in events if not event.note]
    assert len({(x.stage, x.total) for x in bar}) == 1
    assert [x.done for x in bar] == sorted(x.done for x in bar)
    assert bar[-1].done == bar[-1].total


@pytest.mark.parametrize(("limit", "at_once"), [("2GB", 2), ("600MB", 1)])
def test_as_many_scenes_run_at_once_as_the_memory_holds(monkeypatch, limit, at_once):
    threads, together, real = set(), threading.Barrier(at_once), restoring.restore

    def watched(*arguments):
        threads.add(threading.get_ident())
        together.wait(30)
        return real(*arguments)

    monkeypatch.setattr(restoring, "restore", watched)
    options = {"workers": 2, "memory_limit": limit}
    assert not restore_many(["in/0.tif", "in/2.tif"], "out", Clean(noise="none"), **options).failed
    assert len(threads) == at_once


def test_an_interrupted_batch_leaves_whole_outputs_and_is_finished_by_the_same_call(alone):
    def interrupt(event):
        if event.total and event.done > event.total // 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        restore_many("in", "out", workers=2, progress=interrupt)
    batch = restore_many("in", "out", workers=2)
    assert batch.skipped
    assert batch.restored
    assert_as_alone(alone)


def test_on_a_cluster_the_client_estimates_nothing(processes, alone, monkeypatch):
    monkeypatch.setattr(noise, "diagnose", None)
    Path("in/bad.tif").write_bytes(b"no raster")
    batch = restore_many("in", "out", client=processes.client)
    assert [Path(label).name for label in batch.failed] == ["bad.tif"]
    assert_as_alone(alone)
    assert all("noise" in report.notes[0] for report in batch.restored.values())
    assert len(restore_many("in", "out", client=processes.client).skipped) == len(NAMES)
    restore("in/1.tif", "one.tif", client=processes.client)
    assert np.array_equal(read("one.tif"), read("out/1.tif"))


def test_relative_names_mean_the_same_on_every_worker(processes):
    np.savetxt("blur.txt", [[1, 2, 1]])
    method = Clean(psf="blur.txt", sigma=50, changes="changes")
    batch = restore_many(["in/0.tif", "in/2.tif"], "out", method, client=processes.client)
    assert [report.counts["workers"] for report in batch.restored.values()] == [1, 1]
    assert {"0.tif", "2.tif"} <= set(names_in("changes"))


def test_workers_need_not_share_the_folder_of_the_outputs(processes, alone, monkeypatch):
    real = Cluster.faults

    def faults(cluster, url, *probe):
        return [("a worker", "cannot see it")] if "/out/" in url else real(cluster, url, *probe)

    monkeypatch.setattr(Cluster, "faults", faults)
    batch = restore_many("in", "out", client=processes.client, work_dir="shared")
    assert {report.counts["workers"] for report in batch.restored.values()} == {2}
    assert_as_alone(alone)


def test_the_same_command_finishes_after_a_worker_and_the_client_are_killed(processes, alone):
    words = ["clean", "in", "out", "--scheduler", processes.address]
    with subprocess.Popen([sys.executable, "-m", "tiledmap", *words]) as client:
        wait_until(lambda: any(Path("out").glob("[0-9].tif")))
        processes.first.kill()
        client.kill()
    succeed(*words)
    assert_as_alone(alone)
