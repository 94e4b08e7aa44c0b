"""Clusters that listen on loopback only."""

from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def local_cluster(workers, **options):
    options = {"protocol": "tcp://", "threads_per_worker": 1} | options
    with (
        LocalCluster(
            n_workers=workers,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
