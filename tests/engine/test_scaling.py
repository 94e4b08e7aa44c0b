"""Clusters whose workers come and go."""

import time

import pytest
from distributed import Client, LocalCluster

from tiledmap import ClusterError
from tiledmap.engine import cluster as engine


@pytest.fixture
def local():
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with (
        LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            **loopback,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield cluster, client


def test_an_adaptive_cluster_starts_from_nothing_and_grows(local):
    cluster, client = local
    cluster.adapt(minimum=0, maximum=3, interval="100ms", target_duration="1s")
    seen = []
    engine.Cluster(client).run(
        time.sleep, [0.1] * 50, lambda _: seen.append(len(cluster.scheduler.workers))
    )
    assert len(seen) == 50
    assert max(seen) > 1


def test_a_result_lost_with_the_last_worker_is_not_awaited_for_ever(local, monkeypatch):
    cluster, client = local
    cluster.scale(1)
    monkeypatch.setattr(engine, "NO_WORKER_SECONDS", 0.5)
    monkeypatch.setattr(engine, "_POLL_SECONDS", 0.2)

    def lose_the_worker(_):
        time.sleep(0.6)  # the second task ends meanwhile
        cluster.sync(cluster.workers[0].close)

    with pytest.raises(ClusterError, match="every worker has gone"):
        engine.Cluster(client).run(time.sleep, [0, 0.3, 1, 1], lose_the_worker)
