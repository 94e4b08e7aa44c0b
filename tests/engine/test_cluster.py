"""Against a real scheduler and worker processes, on loopback."""

import numpy as np
import pytest
from clusters import local_cluster
from oracles import bitplane_map
from support import byte_scene, flipped, names_in, read, succeed, write

import tiledmap


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as client:
        yield client


def test_two_worker_processes_give_the_whole_image_cut(client):
    noisy = flipped(byte_scene((150, 130)), 0.1)
    expected = bitplane_map([noisy], np.ones(noisy.shape, bool), 0.7)
    succeed(
        "bitplane",
        write("in.tif", noisy),
        "out.tif",
        "--alpha",
        0.7,
        "--tile",
        48,
        "--scheduler",
        client.scheduler.address,
    )
    assert np.array_equal(read("out.tif")[0], expected)
    assert names_in(".") == ["in.tif", "out.tif"]
    assert np.array_equal(
        tiledmap.restore_array(noisy, tiledmap.BitPlane(alpha=0.7), client=client, tile=64),
        expected,
    )
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert client.status == "running"
